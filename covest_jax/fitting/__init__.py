"""Learning parameters by gradient descent through an estimator."""
