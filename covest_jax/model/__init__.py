"""The observation model, its state-space form, and draws from it."""
