"""Estimators from a signal that is observed continuously."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.algebra import Dense, Form, take, varies, whiten
from covest_jax.continuous.constant import MOST_CHANNELS, Steps, constant_gains, constant_steps
from covest_jax.continuous.equations import Equations, least_squares, with_certain_gains
from covest_jax.continuous.gains import Interval, continuous_gains
from covest_jax.continuous.intervals import Integration
from covest_jax.core.arrays import Scalar, Values, float_type, is_traced, namespace
from covest_jax.core.compiling import compiled
from covest_jax.core.faults import Check, Status, raise_known
from covest_jax.core.times import Clock, Grid, Timeline, as_timeline, clock_of
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.trials import Presence, Presences
from covest_jax.kernels.base import all_time_checks
from covest_jax.kernels.block import Block, merged
from covest_jax.kernels.rates import rates_of
from covest_jax.model.model import Model
from covest_jax.model.system import (
    Sampling,
    Schedule,
    dropout_power,
    dropout_variance,
    joint_block,
    joint_blocks,
    schedule_of,
    system_of,
)
from covest_jax.recursions.forward import Gains

_NO_NOISE = (
    "A continuous estimator needs white noise of positive intensity in every channel, because "
    "its gain is proportional to R⁻¹; a variance at a repeated time has none. Use Discrete."
)


@compiled  # traced once for all paths
def _rates(model: Model, clock: Clock) -> Block:
    return rates_of(lambda step: merged(joint_blocks(model, clock, step), Form(False)))


def _setting(**options: Any) -> Any:
    return eqx.field(static=True, kw_only=True, **options)


class ContinuousTime(Estimator):
    """`y[k]` is held over (t_(k-1), t_k], and the record starts one step before t_0.

    Args:
        dropout_noise: whether U, drawn once per sample, counts as white noise of intensity
            p(1-p)·E[x²]·Δ. The papers take the limit Δ → 0, where it vanishes.
        solver, stepsize_controller: diffrax's, for each step of the record, whose time is
            scaled to [0, 1]. By default `Tsit5`, adaptive; but where all steps have the same
            least-squares equations, their closed form.
        adjoint: diffrax's. The default allows every kind of derivative.
            With many states, `RecursiveCheckpointAdjoint` gives gradients faster.
    """

    dropout_noise: bool = _setting(default=True)
    solver: diffrax.AbstractSolver | None = _setting(default=None)
    stepsize_controller: diffrax.AbstractStepSizeController | None = _setting(default=None)
    adjoint: diffrax.AbstractAdjoint | None = _setting(default=None)

    @abc.abstractmethod
    def _equations(
        self, rates: Block, sampling: Sampling, present: Bool[Array, " inputs"], of_samples: bool
    ) -> Equations: ...

    @property
    def _gamma(self) -> Scalar | None:
        return None

    def validate(self) -> None:
        super().validate()
        if self.model.lattice:
            raise ValueError("An Autoregressive kernel exists at whole steps only. Use Discrete.")
        level = self.model.noise.level
        if not is_traced(level):
            own = level if level.ndim < 2 else np.linalg.eigvalsh(level)
            raise_known([Check(np.any(own <= 0), Status.BAD_PARAMETER, _NO_NOISE)])

    def equations(self, t: Scalar, p: Any = None, artificial: bool = False) -> Equations:
        """The coefficients at one time, for the terms. There is no step, so no dropout noise."""
        model = self.model
        if model.noise.intensity is None or set(model.per_sample()) - {
            "p" if p is not None else ""
        }:
            raise ValueError(
                "The terms need White(intensity=...) and no per-sample arrays. "
                "Pass a varying p to the term, as a function of time."
            )
        sampling = schedule_of(model, as_timeline(Grid(1.0, 1))).sampling
        sampling = sampling if p is None else sampling._replace(p=p)
        present = jnp.ones(model.channels + artificial * self._artificial_size, bool)
        rates = _rates(self.model, clock_of(jnp.asarray(t, float_type())))
        return self._equations(rates, sampling, present, False)

    @property
    def _artificial_size(self) -> int:
        return 0

    def _least_squares(
        self, rates: Block, sampling: Sampling, present: Array, of_samples: bool
    ) -> Equations:
        sampling = sampling._replace(noise=sampling.noise.scaled(sampling.span))
        system = system_of(self.model, rates, sampling, of_samples=of_samples, dropout_noise=False)
        return least_squares(system, present[: self.model.channels])

    def _schedule(self, timeline: Timeline) -> tuple[Schedule, list[Check]]:
        schedule, checks = super()._schedule(timeline)
        sampling, model = schedule.sampling, self.model
        precision = whiten(sampling.noise.scaled(sampling.span).dense())[1].array()
        checks.append(Check(~(precision > 0).all(), Status.BAD_PARAMETER, _NO_NOISE))
        start = schedule.clock.at(schedule.clock.elapsed - schedule.steps)
        checks += [
            check._replace(message=f"The record starts one step before t[0]. {check.message}")
            for check in all_time_checks(model, start, schedule.steps)
        ]
        if self.dropout_noise:
            joint = joint_block(model, schedule.clock, schedule.steps)
            sampling = sampling._replace(
                noise=sampling.noise + dropout_variance(model, joint, sampling)
            )
        return schedule._replace(sampling=sampling), checks

    def _extra_times(self, timeline: Timeline, queries: Values) -> Values:
        return namespace(timeline, queries).append(timeline.start, queries)

    def _with_queries(self, schedule: Schedule, verb: verbs.Predict) -> tuple[Schedule, Array]:
        """A query splits the step that it falls in. The record's start is the first extra time."""
        is_sample, positions = verb.order < schedule.length, jnp.arange(len(verb.order))
        source = jnp.cumsum(is_sample) - is_sample
        sampled = (source < schedule.length) & (positions > verb.places[schedule.length])
        source = jnp.minimum(source, schedule.length - 1)
        steps = jnp.where(positions > 0, verb.joint.steps, 0)
        return Schedule(verb.joint.clock, steps, take(schedule.sampling, source), sampled), source

    def _runs_abreast(self, schedule: Schedule) -> bool:
        return False

    def _first_rates(self, schedule: Schedule) -> tuple[Block, bool]:
        """The rates where the record starts, and whether they stay the same."""
        clock = schedule.clock
        rates = _rates(self.model, clock.at((clock.elapsed - schedule.steps)[:1]))
        steady = not any(varies(rates._replace(variance=None)))  # type: ignore[arg-type]
        return take(rates, 0), steady

    def _coefficients(
        self, schedule: Schedule, verb: verbs.Verb, present: Presences
    ) -> Steps | None:
        """Those of the closed form, if there is one."""
        if not self._has_closed_form(schedule):
            return None
        rates, steady = self._first_rates(schedule)
        if not steady or rates.cross is not None:
            return None
        return constant_steps(
            lambda seen: self._equations(rates, schedule.sampling, seen, verb.of_samples),
            schedule.steps,
            self.model.channels,
            present,
        )

    def _gains(
        self, schedule: Schedule, present: Presence, verb: verbs.Verb
    ) -> tuple[Gains, list[Check]]:
        if closed_form := schedule.coefficients or self._coefficients(schedule, verb, present):
            return constant_gains(closed_form, present, schedule.resumption)
        clock, steps = schedule.clock, schedule.steps
        first_rates, steady = self._first_rates(schedule)

        def equations(data: Any) -> Callable[[Scalar], Equations]:
            end, duration, sampling, present = data
            present = present.array()[:, 0] > 0
            if steady:
                held = self._equations(first_rates, sampling, present, verb.of_samples)
                return lambda _: held
            return lambda fraction: self._equations(
                _rates(self.model, clock.at(end - (1 - fraction) * duration)),
                sampling,
                present,
                verb.of_samples,
            )

        first = self._equations(first_rates, take(schedule.sampling, 0), present[0], False)
        start, resumption = first.variance, schedule.resumption
        if resumption is not None:
            start = jnp.where(resumption.fresh, start, resumption.riccati)
        coasting = None
        if schedule.sampled is not None:
            coasting = joint_block(self.model, clock, steps)[:2]
        data = clock.elapsed, steps, schedule.sampling, Dense(present[..., None].astype(float))
        intervals, ends = Interval(steps, data, schedule.sampled, coasting), clock.since(0.0)
        solve = functools.partial(
            continuous_gains, equations, intervals, start, ends, gamma=self._gamma
        )
        integration = Integration(self.solver, self.stepsize_controller, self.adjoint)
        gains, checks = solve(integration, smoothing=not isinstance(verb, verbs.Filter))
        if self._gamma is not None and (self.solver or self.stepsize_controller) is not None:
            # The user's solver may step across a pole, so the default one looks for it.
            checks = solve(Integration(), smoothing=False)[1] + checks
        return gains, checks

    @property
    def _is_least_squares(self) -> bool:
        return False

    def _has_closed_form(self, schedule: Schedule) -> bool:
        """Whether the steps differ in their gaps alone, and the user has chosen no solver."""
        chosen = self.solver, self.stepsize_controller, self.adjoint
        return (
            self._is_least_squares
            and all(option is None for option in chosen)
            and not any(varies((schedule.steps, schedule.sampling)))
            and self.model.channels <= MOST_CHANNELS
        )

    def _response_unit(self, timeline: Timeline) -> Values:
        return timeline.steps


class Continuous(ContinuousTime):
    """The best linear estimate from continuous observation (Nakamori 1988 and 1994).

    Args:
        method: "optimal", or "theorem2" for Theorem 2 of 1994, which is worse when p < 1.
            Its `.variance` is then the one for p = 1; `expected_mse` gives its true error.
        estimand: "signal" for x, or "received" for U·x, as in Theorem 1 of 1994.

    `ContinuousTime` describes the other options.
    """

    method: Literal["optimal", "theorem2"] = _setting(default="optimal")
    estimand: Literal["signal", "received"] = _setting(default="signal")

    def validate(self) -> None:
        super().validate()
        if self.method not in ("optimal", "theorem2"):
            raise ValueError(f"method must be 'optimal' or 'theorem2', got {self.method!r}.")
        if self.estimand not in ("signal", "received"):
            raise ValueError(f"estimand must be 'signal' or 'received', got {self.estimand!r}.")
        if (self.method, self.estimand) == ("theorem2", "received"):
            raise ValueError("Theorem 2 estimates the signal. For U·x, use method='optimal'.")

    @property
    def estimates_received(self) -> bool:
        return self.estimand == "received"

    @property
    def _is_least_squares(self) -> bool:
        return self.method == "optimal"

    def equations(self, t: Scalar, p: Any = None, artificial: bool = False) -> Equations:
        if artificial or self.estimand != "signal":
            raise ValueError("Continuous gives terms for the signal, with no artificial input.")
        return super().equations(t, p)

    def _equations(
        self, rates: Block, sampling: Sampling, present: Bool[Array, " m"], of_samples: bool
    ) -> Equations:
        plain = self._least_squares(rates, sampling, present, of_samples)
        if self.method == "optimal" or of_samples:
            return plain
        certain = self._least_squares(rates, sampling._replace(p=jnp.ones(())), present, False)
        return with_certain_gains(plain, certain)

    def _gains(
        self, schedule: Schedule, present: Presence, verb: verbs.Verb
    ) -> tuple[Gains, list[Check]]:
        gains, checks = super()._gains(schedule, present, verb)
        if self.estimand == "signal" or verb.of_samples:
            return gains, checks
        # At one instant the samples say nothing of U, so its spread stays in the error.
        p, joint = schedule.sampling.p, joint_block(self.model, schedule.clock, schedule.steps)
        scaled = {
            name: getattr(gains, name).scaled(p) for name in ("error_cross", "output", "mean")
        }
        unknown = gains.form(dropout_power(self.model, joint).scaled(p * (1 - p)))
        return gains._replace(**scaled, unknown=unknown), checks
