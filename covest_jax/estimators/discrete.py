"""The least-squares estimator from samples."""

from typing import Any

import equinox as eqx

from covest_jax.core.faults import Check
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.trials import Finish, Samples
from covest_jax.model.system import Schedule
from covest_jax.recursions.riccati import filter_alone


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

    def _lone_finish(self, schedule: Schedule, verb: verbs.Verb) -> Finish | None:
        system = schedule.coefficients
        if self.parallel or not system.form.unrolled or not isinstance(verb, verbs.Filter):
            return None

        def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
            moments, checks = filter_alone(system, y)
            return *self._moments(verb, moments, len(y)), checks

        return finish
