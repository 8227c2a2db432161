"""The least-squares estimator from samples."""

from covest_jax.estimators.base import Estimator


class Discrete(Estimator):
    """The best linear estimate of the signal from its samples.

    It solves the Wiener-Hopf equation of the model in O(N). At p = 1 it is the Kalman
    filter and the Gaussian-process posterior.
    """
