"""The H-infinity filter of samples."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.core.arrays import Scalar, Values
from covest_jax.core.errors import Check, Status
from covest_jax.core.parameters import parameter
from covest_jax.estimators.base import LinearEstimator
from covest_jax.estimators.discrete import Discrete
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.bounded import Bound
from covest_jax.kalman.forward import Gains
from covest_jax.kalman.system import System
from covest_jax.kernels.base import refuse_diffuse
from covest_jax.linalg import Dense, padded
from covest_jax.model.record import Record
from covest_jax.model.schedule import Schedule
from covest_jax.model.system import discrete_system


def check_target(target: Values, outputs: int) -> None:
    if target.ndim > 2 or target.shape[-1:] not in ((), (outputs,)):
        raise ValueError(
            f"target must be a number or have shape (k, {outputs}), got {target.shape}."
        )


def target_matrix(target: Values, outputs: int) -> Array:
    return jnp.atleast_2d(jnp.asarray(target)) if target.ndim else target * jnp.eye(outputs)


class DiscreteHInfinity(LinearEstimator):
    """The H-infinity filter from samples, which bounds the error in the worst case.

    It keeps Σ‖target·(x̂_k - x_k)‖² below γ² times the energy of the disturbances, where x̂_k is
    the filter's estimate. The disturbances are the start, the driving noise and the sample noise,
    each divided by its standard deviation, and they may follow any law or none. The bound covers
    every sample time, also those whose sample is missing.

    `.variance` is the Riccati solution, which exceeds the error variance under the model unless
    `gamma` is infinite. The smoothers are those of the same equations, and have no bound of their
    own. `log_likelihood` and `innovations` are those of `Discrete`.

    Args:
        model: the `Model` of the signal and the noise.
        gamma: γ. Infinity gives `Discrete`. A value below `smallest_gamma` raises an error.
        target: the L whose L·x the bound is on: a number, or a matrix of shape `(k, n)`.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
    """

    gamma: Scalar = parameter("level")
    target: Values = parameter("real", "setting", scalar=False, default=1.0)

    def validate(self) -> None:
        super().validate()
        refuse_diffuse(self.model, type(self).__name__)
        check_target(self.target, self.model.outputs)

    def _delegate(self, verb: Verb, record: Record) -> Stages:
        return Discrete(self.model) if verb.scores else self

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        system = discrete_system(self.model, schedule, of_samples=verb.of_samples)
        of_signal = schedule.sampling._replace(readout=None)
        signal = discrete_system(self.model, schedule._replace(sampling=of_signal))
        L = system.form(Dense(target_matrix(self.target, self.model.outputs) / self.gamma))
        if schedule.is_sample is not None:  # Added times must not change the filter.
            L = L.scaled(schedule.is_sample.astype(float))
        target = padded(L @ signal.output, L.shape[0], system.size)
        return system._replace(update=Bound(system.form(target), schedule.clock.since(0.0))), []

    def _gains(self, system: System, observed: Bool[Array, "N m"]) -> tuple[Gains, list[Check]]:
        gains, checks = super()._gains(system, observed)
        message = (
            "gamma = {} is too small: no filter keeps the bound at t = {}. Raise gamma (γ); "
            "`smallest_gamma(model, t, discrete=True)` gives the limit."
        )
        first = gains.last.memory
        failed = Check(first < jnp.inf, Status.GAMMA_TOO_SMALL, message, (self.gamma, first))
        return gains, [failed, *checks]
