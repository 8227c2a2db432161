"""The `covest` command."""
