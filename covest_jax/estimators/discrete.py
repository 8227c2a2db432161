"""The least-squares estimator from samples."""

from typing import Literal

import equinox as eqx

from covest_jax.core.errors import Check
from covest_jax.estimators.base import Estimator, LinearEstimator
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.system import System
from covest_jax.model.schedule import Schedule
from covest_jax.model.system import discrete_system


class Discrete(LinearEstimator):
    """The best linear estimate from samples: the Kalman filter and its smoothers.

    At p = 1 it is the exact posterior of the Gaussian process, at a cost linear in the number of
    samples. It treats dropouts and outliers as further noise.

    Args:
        model: the `Model` of the signal and the noise.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
        parallel: whether `filter`, `smooth`, `predict` and `log_likelihood` run as
            `lax.associative_scan`. That is meant for one long series on a GPU, and is slower on a
            CPU.
        transform: "log" if the model describes the logarithm of y. Estimates and the likelihood are
            still of y itself. `components` stay on the log scale, where they add up.

    Examples:
        >>> model = cj.Model(cj.kernels.LocalLevel(intensity=1.0), cj.White(variance=1e-6))
        >>> estimate = cj.Discrete(model).smooth([1.0, np.nan, 3.0])
        >>> print(estimate.mean.round(2), estimate.variance.round(2))
        [1. 2. 3.] [0.  0.5 0. ]
    """

    parallel: bool = eqx.field(static=True, default=False, kw_only=True)
    transform: Literal["log"] | None = eqx.field(static=True, default=None, kw_only=True)

    def validate(self) -> None:
        super().validate()
        if self.transform not in ("log", None):
            raise ValueError(f"transform must be 'log' or None, got {self.transform!r}.")

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        return discrete_system(self.model, schedule, of_samples=verb.of_samples), []


type(Estimator).default = Discrete  # type: ignore[attr-defined]
