"""The recursions: gains, the forward pass, and what is built on its links."""
