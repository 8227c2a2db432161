"""Simulation, and studies of an estimator's error."""
