"""Scripts that produce the figures and tables in the docs."""
