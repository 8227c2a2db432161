"""Estimates of a field at any points (Nakamori and others 2001)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from covest_jax.algebra import Dense
from covest_jax.core.arrays import Values, is_traced
from covest_jax.core.faults import Check, Status
from covest_jax.core.parameters import parameter
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.modes import Modes, mode_system
from covest_jax.estimators.trials import Finish, Plan, Presence, Presences, Samples
from covest_jax.kernels import Kernel, Product, Scaled, Separable, Sum
from covest_jax.model.record import Record
from covest_jax.model.system import Schedule, System, discrete_system
from covest_jax.recursions.forward import Gains, run_forward
from covest_jax.recursions.likelihood import log_density
from covest_jax.recursions.riccati import kalman_gains

# Up to this many points, work that grows with their square is cheap.
_FEW_POINTS = 64


def _with_points(kernel: Kernel, targets: Values) -> Kernel:
    if isinstance(kernel, Separable):
        if targets.shape[1:] != kernel.points.shape[1:] or not targets.ndim:
            raise ValueError(
                f"The points have shape {kernel.points.shape}, but targets {targets.shape}."
            )
        return dataclasses.replace(kernel, points=jnp.concatenate([kernel.points, targets]))
    if isinstance(kernel, Sum | Product):
        return type(kernel)(tuple(_with_points(part, targets) for part in kernel.parts))
    if isinstance(kernel, Scaled):
        return Scaled(_with_points(kernel.kernel, targets), kernel.factor)
    if kernel.shape:
        raise ValueError("With targets, the signal must be made of kernels.Separable.")
    return kernel


class Field(Estimator):
    """The best linear estimate of a field whose signal is made of `kernels.Separable`.

    `y` has one channel for each point, or for each row of the model's H.

    Args:
        targets: the points at which to estimate; by default, those observed.
        split: whether to solve one scalar problem for each spatial eigenvector, in place of
            a joint one. By default it does so whenever that is exact.
        full_covariance: whether estimates have `.covariance`; by default, up to 64 targets.
    """

    targets: Values | None = parameter("real", "setting", scalar=False, default=None)
    split: bool | None = eqx.field(static=True, default=None, kw_only=True)
    full_covariance: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def validate(self) -> None:
        super().validate()
        if not self.model.signal.shape:
            raise ValueError("Field needs a signal at several points: use kernels.Separable.")
        if self.targets is not None:
            _with_points(self.model.signal, self.targets)
            if self.model.mean.ndim:
                raise ValueError("With targets, the mean must be one number.")
        if self.split and not self._separates:
            raise ValueError(
                "split=True needs one Separable with a scalar temporal kernel, one number for "
                "the noise and the mean, and no H or colored noise."
            )

    @property
    def output_shape(self) -> tuple[int, ...]:
        if self.targets is None:
            return self.model.signal.shape
        return (_with_points(self.model.signal, self.targets).shape[0] - self.model.outputs,)

    @property
    def _separates(self) -> bool:
        model, signal = self.model, self.model.signal
        plain = model.observation is None and model.colored is None
        uniform = not (model.noise.level.ndim or model.mean.ndim)
        return isinstance(signal, Separable) and not signal.temporal.shape and plain and uniform

    def _couples_modes(self, xp: Any, missing: Any) -> Any:
        """Gaps at some points only, or one U that carries a mean at all of them."""
        model = self.model
        shared_mean = (model.dropout != "point") & (model.mean != 0) & xp.any(model.p < 1)
        return shared_mean | xp.any(xp.any(missing, -1) & ~xp.all(missing, -1))

    def _suited_to(self, record: Record) -> tuple[Estimator, Record]:
        if self.split is not None or not self._separates:
            return self, record
        if is_traced((record.y, self.model.mean, self.model.p)):
            # It cannot be known yet. A large field is split, and that is checked when it runs.
            split = self.model.outputs > _FEW_POINTS
        else:
            split = not self._couples_modes(np, np.isnan(np.asarray(record.y)))
        return dataclasses.replace(self, split=split), record

    def _suited_to_all(self, records: list[Record]) -> Estimator:
        joint = (e for e, _ in map(self._suited_to, records) if getattr(e, "split", None) is False)
        return next(joint, self)

    @property
    def _keeps_covariance(self) -> bool:
        few = self.output_shape[0] <= _FEW_POINTS
        return few if self.full_covariance is None else self.full_covariance

    def _runs_abreast(self, schedule: Schedule) -> bool:
        return False

    def _coefficients(
        self, schedule: Schedule, verb: verbs.Verb, present: Presences
    ) -> System | None:
        return None if self.split else self._joint_system(schedule, verb)

    def _gains(
        self, schedule: Schedule, present: Presence, verb: verbs.Verb
    ) -> tuple[Gains, list[Check]]:
        system = schedule.coefficients or self._joint_system(schedule, verb)
        return kalman_gains(system, present, schedule.resumption)

    def _joint_system(self, schedule: Schedule, verb: verbs.Verb) -> System:
        model = self.model
        if self.targets is None or verb.of_samples:
            return discrete_system(model, schedule, of_samples=verb.of_samples)
        # The targets join the state as points that H does not see.
        size, count = model.outputs, self.output_shape[0]
        H = schedule.sampling.observation @ Dense(jnp.eye(size, size + count))
        signal = _with_points(model.signal, self.targets)
        wider = dataclasses.replace(model, signal=signal, observation=np.zeros(H.shape))
        system = discrete_system(
            wider, schedule._replace(sampling=schedule.sampling._replace(observation=H))
        )
        pick, cross = system.form(Dense(jnp.eye(count, size + count, size))), system.output_cross
        return system._replace(
            output=pick @ system.output,
            output_cross=None if cross is None else cross @ pick.T,
            mean=pick @ system.mean,
        )

    def _by_modes(
        self, schedule: Schedule, targets: Values | None, read: Any, combine: Any
    ) -> Plan:
        kernel: Any = self.model.signal
        modes, offset = (
            Modes.of(kernel, targets),
            (schedule.sampling.p * self.model.mean)[..., None],
        )
        message = (
            "This field does not split into scalar problems: some times miss only some points, "
            "or one U per step carries a non-zero mean. Pass split=False to Field."
        )

        def plan(present: Presence) -> Finish:
            coupled = Check(self._couples_modes(jnp, ~present), Status.BAD_SAMPLE, message)

            def one_mode(strength: Values, y: Values) -> tuple[Any, Any]:
                system = mode_system(self.model, kernel, schedule, strength)
                gains, checks = kalman_gains(system, present[:, :1])
                filtered, more = run_forward(gains, y[:, None])
                kinds[:] = checks + more
                return read(filtered), [check.failed for check in kinds]

            def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
                analysed = (jnp.where(jnp.isnan(y), 0, y) - offset) @ modes.analysis
                analysed = jnp.where(jnp.isinf(y).any(), jnp.inf, analysed)
                results, failed = jax.vmap(one_mode, (0, 1), (-1, 0))(modes.strengths, analysed)
                checks = [
                    check._replace(failed=f.any()) for check, f in zip(kinds, failed, strict=True)
                ]
                own, common = combine(modes, results)
                return own, common, [coupled, *checks]

            kinds: list[Check] = []
            return finish

        return plan

    def _plan(self, schedule: Schedule, verb: verbs.Verb, entries: int) -> Plan:
        if not self.split:
            return super()._plan(schedule, verb, entries)
        share = schedule.sampling.p[..., None] if verb.of_samples else 1.0

        def read(filtered: Any) -> Any:
            return [
                jnp.broadcast_to(matrix.array()[..., 0, 0], entries) for matrix in verb(filtered)
            ]

        def combine(modes: Modes, results: Any) -> tuple[Any, Any]:
            mean, variances = results[0][:, :-1] @ modes.loadings.T, share**2 * results[1]
            covariance = modes.covariance(variances) if self._keeps_covariance else None
            errors = {"variance": modes.variance(variances), "covariance": covariance}
            return {"mean": share * (mean + self.model.mean)}, errors

        return self._by_modes(schedule, None if verb.of_samples else self.targets, read, combine)

    def _likelihood_plan(self, schedule: Schedule, record: Record) -> Plan:
        if not self.split:
            return super()._likelihood_plan(schedule, record)

        def read(filtered: Any) -> Any:
            return log_density(filtered.gains.links.precision, filtered.residuals).sum()

        return self._by_modes(schedule, None, read, lambda _, terms: (terms[:-1].sum(), None))
