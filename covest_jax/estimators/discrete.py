"""The least-squares estimator from samples."""

import equinox as eqx

from covest_jax.estimators.base import Estimator


class Discrete(Estimator):
    """The best linear estimate of the signal from its samples.

    It solves the Wiener-Hopf equation of the model in O(N). At p = 1 it is the Kalman
    filter and the Gaussian-process posterior.

    With `parallel`, `filter`, `smooth`, `predict` and `log_likelihood` run as
    `lax.associative_scan`. That suits one long series on a GPU, and is slower on a CPU.
    """

    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def _parallel(self) -> bool:
        return self.parallel
