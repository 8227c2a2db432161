"""The estimators, and the verbs that they share."""
