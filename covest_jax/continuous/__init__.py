"""The continuous-time equations, and their solution over the steps of a record."""
