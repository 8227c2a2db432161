"""The least-squares estimator from samples."""

from covest_jax.core.faults import Check
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.trials import Presence
from covest_jax.estimators.verbs import Verb
from covest_jax.model.system import Schedule, discrete_system
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.riccati import kalman_gains


class Discrete(Estimator):
    """The best linear estimate of the signal from its samples.

    It solves the Wiener-Hopf equation of the model in O(N). At p = 1 it is the Kalman
    filter and the Gaussian-process posterior.
    """

    def _gains(
        self, schedule: Schedule, present: Presence, verb: Verb
    ) -> tuple[Gains, list[Check]]:
        return kalman_gains(
            discrete_system(self.model, schedule, of_samples=verb.of_samples), present
        )
