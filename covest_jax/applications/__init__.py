"""Whole tasks on audio and images."""
