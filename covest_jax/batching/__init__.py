"""The fast ways to run many trials. `estimators/paths.py` chooses among them."""
