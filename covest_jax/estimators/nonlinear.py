"""What the estimators share whose update depends on the samples' values."""

import abc
from collections.abc import Callable
from typing import ClassVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import float_type
from covest_jax.core.errors import Check
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.linearization import TimedUpdate, checked_filter
from covest_jax.estimators.verbs import Estimation, Innovations, Result, Verb
from covest_jax.kalman.diffuse import Covariances, Means
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.gaussian_sum import EvidenceStep, as_linearized, with_own_matrices
from covest_jax.kalman.hypotheses import Hypotheses, Presence
from covest_jax.kalman.system import System
from covest_jax.kernels.base import refuse_diffuse
from covest_jax.linalg import Dense, Matrix, form_of, selection, side_by_side, take
from covest_jax.model.dropouts import signal_part, spread
from covest_jax.model.schedule import Readout, Schedule, drive_of, mean_at
from covest_jax.model.system import has_colored_noise, joint_block


class NonlinearEstimator(Estimator):
    """An estimator that runs `MixtureUpdate`. A subclass says which hypotheses that weighs."""

    linear: ClassVar[bool] = False
    scale_free: ClassVar[bool] = False

    @abc.abstractmethod
    def _update(self, schedule: Schedule) -> tuple[Hypotheses, Matrix, int]:
        """Return the hypotheses, the noise that all of them have, and the number of iterations."""

    def validate(self) -> None:
        super().validate()
        refuse_diffuse(self.model, type(self).__name__)

    def _observation_function(self) -> Callable[[Array], Array] | None:
        h, shape = self.model.observation, self.model.signal.shape
        if not callable(h):
            return None
        return lambda x: jnp.asarray(h(x.reshape(shape)), float_type()).reshape(-1)

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        model, (hypotheses, noise, iterations) = self.model, self._update(schedule)
        joint = joint_block(model, schedule.clock, schedule.steps)
        form = form_of(joint.transition)
        H, mean = form(schedule.sampling.observation), form(mean_at(model, schedule.clock))
        weights, rows, m = H, H.shape[0], model.channels
        if model.colored is not None:
            # It stays apart from H x, which alone U switches off.
            above = form(selection(rows, rows + m, 0).T) @ H
            weights = side_by_side([above, form(selection(m, rows + m, rows).T)])
        seen = joint.mixed(weights)
        output, cross, centre = schedule.sampling.readout or Readout(None, None, mean)
        if output is None:
            output, cross = signal_part(model, joint)[3:5]
        times = schedule.clock.since(0.0)
        system = System(
            joint.transition,
            joint.process_noise,
            take(joint.variance, 0),
            seen.output,
            seen.cross,
            form(noise),
            H @ mean,
            form(output),
            cross and form(cross),
            form(centre),
            schedule.resumed,
            TimedUpdate(hypotheses, self._observation_function(), iterations, times=times),
            drive=drive_of(joint, schedule),
            has_colored_noise=has_colored_noise(model, joint),
        )
        if hypotheses.memory is not None and schedule.resumed is None:
            nothing = Dense(jnp.zeros((hypotheses.chains, 1)))
            system = system._replace(resumed=system.initial_state._replace(memory=nothing))
        return system, []

    def _gains(self, system: System, observed: Bool[Array, "N m"]) -> tuple[PyTree, list[Check]]:
        return system, []

    def _result(self, gains: System, y: Float[Array, "N m"], verb: Verb) -> Result:
        predicts_samples = isinstance(verb, Estimation) and verb.of_samples
        filtered = checked_filter(gains, y, skips_missing=not predicts_samples)
        system = as_linearized(gains, filtered.details)
        filtered = with_own_matrices(filtered, system)
        if isinstance(verb, Innovations):
            scores = filtered.details.scores.reshape(-1, *self.model.sample_shape)
            return Result({"value": scores}, {}, filtered.checks).losing(
                filtered.rounding.of_likelihood()
            )
        if not isinstance(verb, Estimation):
            return verb(filtered, self.model)
        return self._estimate(system, y, filtered, verb)

    def _estimate(
        self,
        system: System,
        y: Float[Array, "N m"],
        filtered: Filtered,
        verb: Estimation,
        presence: Presence | None = None,
    ) -> Result:
        """`presence` is the probability of U at each entry, which an estimate of samples needs."""
        if not verb.of_samples:
            return verb(filtered, self.model)
        steps, m = cast(EvidenceStep, filtered.gains.steps), self.model.channels
        belief = filtered.details.belief
        pick = system.form(selection(m, system.observation.shape[0], 0))
        of_z = filtered._replace(
            gains=filtered.gains._replace(
                output=system.observation,
                error_cross=steps.link - steps.link @ (steps.curvature @ belief.covariance),
            ),
            mean=belief.mean + belief.covariance @ filtered.residuals + pick.T @ system.offset,
        )
        z, covariance, _ = verb.arrays(of_z._replace(gains=of_z.gains._replace(rounding=None)))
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
