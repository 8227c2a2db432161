"""What the estimators share whose update depends on the samples' values."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.errors import Check
from covest_jax.core.times import as_timeline
from covest_jax.detection.hypotheses import Presence
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.linearization import Tangents, function_checks, tangents_of
from covest_jax.estimators.verbs import Estimation, Result, Verb
from covest_jax.kalman.diffuse import Covariances, Means
from covest_jax.kalman.forward import Filtered, run_filter
from covest_jax.kalman.step import Update
from covest_jax.kalman.system import System
from covest_jax.kernels.base import refuse_diffuse
from covest_jax.linalg import Dense, Matrix
from covest_jax.model.dropouts import spread
from covest_jax.model.schedule import Schedule
from covest_jax.model.system import joint_blocks, recursive_system


class NonlinearEstimator(Estimator):
    """An estimator that runs an `Update` over each trial. A subclass says which."""

    linear: ClassVar[bool] = False

    @abc.abstractmethod
    def _update(self, schedule: Schedule) -> tuple[Update, Matrix]:
        """Return the update, and the white noise that it is told of."""

    def validate(self) -> None:
        super().validate()
        refuse_diffuse(self.model, type(self).__name__)

    def _state_sizes(self) -> tuple[int, int]:
        """This needs no inputs, for which an observation function may be waiting."""
        clock = as_timeline(None, 1).clock
        blocks = eqx.filter_eval_shape(joint_blocks, self.model, clock, jnp.ones(()))
        return sum(block.size for block in blocks), 0

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        return recursive_system(self.model, schedule, *self._update(schedule)), []

    def _gains(self, system: System, observed: Bool[Array, "N m"]) -> tuple[PyTree, list[Check]]:
        return system, []

    def _result(self, gains: System, y: Float[Array, "N m"], verb: PyTree) -> Result:
        filtered = run_filter(gains, y)
        tangents = tangents_of(gains, y, filtered, everywhere=verb.of_samples and verb.estimates)
        checks = function_checks(gains, y, filtered, tangents) if gains.traits.has_function else []
        checks += [filtered.checks[0], *self._update_checks(gains, filtered, verb)]
        filtered = filtered._replace(checks=checks + filtered.checks[1:])
        if not verb.estimates:
            return verb(filtered, self.model)
        result = self._estimate(gains, y, filtered, tangents, verb)
        report = {name: own[verb.sample_rows] for name, own in filtered.outputs.report.items()}
        return result._replace(own=result.own | ({"report": report} if report else {}))

    def _update_checks(self, system: System, filtered: Filtered, verb: Verb) -> list[Check]:
        return []

    def _estimate(
        self,
        system: System,
        y: Float[Array, "N m"],
        filtered: Filtered,
        tangents: Tangents,
        verb: Estimation,
        presence: Presence | None = None,
    ) -> Result:
        """`presence` is the probability of U at each entry, which an estimate of samples needs."""
        if not verb.of_samples:
            return verb(filtered, self.model)
        z, covariance, _ = verb.arrays(filtered.of(*tangents))
        mean, covariance = self._as_samples(z, covariance, presence)
        return verb.result(mean, covariance, verb.arrays(filtered)[2], self.model, filtered.checks)

    def _as_samples(
        self, z: Means, covariance: Covariances, presence: Presence | None
    ) -> tuple[Means, Covariances]:
        """A sample is U times the signal part of z, plus its colored noise if z has any."""
        m, chances = self.model.channels, jnp.ones((1, 1)) if presence is None else presence.array()
        shares = jnp.broadcast_to(chances, (len(z), m, 1)) * jnp.eye(m, z.shape[1])
        mixing = Dense(shares + jnp.eye(m, z.shape[1], m))
        power = Dense(covariance[:, :m, :m] + z[:, :m, None] * z[:, None, :m])
        p = Dense(chances) if chances.shape[-2] > 1 else chances[..., 0, 0]
        covariance = (mixing.sandwich(Dense(covariance)) + spread(p, power)).array()
        return (mixing @ Dense(z[..., None])).array()[..., 0], covariance
