"""Estimators from a signal that is observed continuously."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from covest_jax.continuous import closed_form
from covest_jax.continuous.equations import Equations, least_squares, with_certain_gains
from covest_jax.continuous.gains import Interval, continuous_gains
from covest_jax.continuous.options import Integration, check_options
from covest_jax.core.arrays import Scalar, float_type, is_traced
from covest_jax.core.errors import Check, Faults, Status, raise_known
from covest_jax.core.jit import compiled
from covest_jax.core.parameters import parameter_checks
from covest_jax.core.times import Clock, Grid, as_timeline, clock_of
from covest_jax.estimators.base import LinearEstimator
from covest_jax.estimators.discrete import Discrete
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.extremes import Extremes, Seen, terms_of
from covest_jax.kalman.forward import Gains
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.system import System
from covest_jax.kernels.base import all_time_checks, refuse_diffuse
from covest_jax.kernels.block import Block, merged, rates_of
from covest_jax.linalg import (
    Dense,
    Form,
    Matrix,
    map_matrices,
    rowwise,
    take,
    varies,
    where,
    whiten,
)
from covest_jax.model.dropouts import dropout_power, dropout_variance, signal_part, signal_power
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.schedule import Sampling, Schedule, mean_at, schedule_of
from covest_jax.model.system import joint_block, joint_blocks, observed_blocks, system_of

_NO_NOISE = (
    "A continuous estimator needs white noise of positive intensity in every channel, because "
    "its gain is proportional to R⁻¹; a variance at a repeated time has none. Use Discrete."
)


@compiled  # All paths then share one trace.
def _rates(model: Model, clock: Clock) -> Block:
    return rates_of(lambda step: merged(joint_blocks(model, clock, step), Form(False)))


class ContinuousSystem(NamedTuple):
    """What a continuous estimator knows of a record before its gaps."""

    schedule: Schedule
    verb: Verb
    initial_variance: Matrix
    #: The kernel's rates, if they are the same at all times.
    constant_rates: Block | None
    solution: closed_form.Solution | None
    #: The rates and the samples' matrices at the start, by which rounding is judged.
    first: System

    @property
    def size(self) -> int:
        return self.initial_variance.shape[0]


def _rounding(first: System, gains: Gains, start: Matrix, variances: Matrix) -> Rounding:
    """Tell the guard what the discrete step would: each step shrinks the D of the one before."""
    after = abs(variances.array())
    before = jnp.concatenate([abs(start.array())[None], after[:-1]])
    crossed = rowwise(gains.output.map(abs), gains.error_cross.map(abs))
    terms = terms_of(gains.output, Dense(before)) + crossed
    explained = terms_of(first.observation, Dense(after[:, : first.size]))
    precision = (explained + first.noise.diagonal()).map(jnp.reciprocal)
    none, offset = explained.scaled(0.0), gains.passages.offset[: precision.shape[0]].dense()
    ones, share = none.map(jnp.ones_like), explained * precision
    seen = Seen(ones, explained, precision, share, offset, none, none)
    each = Extremes.of(seen, terms, gains.covariance.diagonal(), gains.mean, terms.scaled(0.0))
    each = map_matrices(
        lambda own: Dense(jnp.broadcast_to(own.array(), (len(after), *own.shape))), each
    )
    return Rounding(first, each.over_times(), len(after), terms, None, Dense(after))


class ContinuousTime(LinearEstimator):
    """The base of the estimators that hold each sample over the step before it."""

    dropout_noise: bool = eqx.field(static=True, default=True, kw_only=True)
    solver: diffrax.AbstractSolver | None = eqx.field(static=True, default=None, kw_only=True)
    stepsize_controller: diffrax.AbstractStepSizeController | None = eqx.field(
        static=True, default=None, kw_only=True
    )
    adjoint: diffrax.AbstractAdjoint | None = eqx.field(static=True, default=None, kw_only=True)

    continuous: ClassVar[bool] = True

    @abc.abstractmethod
    def _equations(
        self, rates: Block, sampling: Sampling, observed: Bool[Array, " inputs"], of_samples: bool
    ) -> Equations:
        """Give the coefficients at one time, for the inputs that are `observed` then."""

    @property
    def _gamma(self) -> Scalar | None:
        return None

    def validate(self) -> None:
        super().validate()
        refuse_diffuse(self.model, type(self).__name__)
        if self.model.lattice:
            raise ValueError(
                "An Autoregressive, ARMA or LinearSystem kernel exists at whole steps only. Use "
                "Discrete or DiscreteHInfinity."
            )
        if self.model.persistence is not None:
            raise ValueError(
                "persistence counts samples, so it has no meaning in continuous time. Use Discrete."
            )
        check_options(self.solver, self.stepsize_controller, self.adjoint)
        level = self.model.noise.level
        if not (is_traced(level) or callable(level)) and self.model.noise.errors is None:
            own = level if level.ndim < 2 else np.linalg.eigvalsh(level)
            raise_known([Check(np.any(own <= 0), Status.BAD_PARAMETER, _NO_NOISE)])

    def equations(self, t: Scalar, p: Scalar | None = None, artificial: bool = False) -> Equations:
        """Give the terms their coefficients. With no step, there is no dropout noise."""
        model = self.model
        varying = set(model.per_sample()) - {"p" if p is not None else ""}
        is_plain = not (model.outliers or varying or callable(model.noise.level))
        if model.noise.intensity is None or model.noise.errors is not None or not is_plain:
            raise ValueError(
                "The terms need White(intensity=...) with no outliers and no per-sample arrays. "
                "Pass a varying p to the term, as a function of time."
            )
        sampling = schedule_of(model, as_timeline(Grid(1.0, 1))).sampling
        sampling = sampling if p is None else sampling._replace(p=p)
        observed = jnp.ones(model.channels + artificial * self._artificial_size, bool)
        t = jnp.asarray(t, float_type())
        sampling = sampling._replace(mean=take(mean_at(model, clock_of(t[None])), 0))
        return self._equations(_rates(model, clock_of(t)), sampling, observed, False)

    @property
    def _artificial_size(self) -> int:
        return 0

    def _least_squares(
        self, rates: Block, sampling: Sampling, observed: Array, of_samples: bool
    ) -> Equations:
        sampling = sampling._replace(noise=sampling.noise.scaled(sampling.span))
        system = system_of(self.model, rates, sampling, of_samples)
        crosses = [own.cross for own in observed_blocks(self.model, rates, sampling, of_samples)]
        return least_squares(system, crosses, observed[: self.model.channels])

    def _delegate(self, verb: Verb, record: Record) -> Stages:
        # The likelihood and the innovations are of the samples, whatever holds between them.
        return Discrete(self.model) if verb.scores else self

    def _sampling(self, schedule: Schedule) -> tuple[Sampling, list[Check]]:
        """Add the dropout noise, which belongs to the record's own steps."""
        record, model = schedule.queries.record if schedule.queries else schedule, self.model
        sampling, clock, steps = record.sampling, record.clock, record.steps
        precision = whiten(sampling.noise.scaled(sampling.span).dense())[1].array()
        checks = [Check(~(precision > 0).all(), Status.BAD_PARAMETER, _NO_NOISE)] + [
            check._replace(message=f"The record starts one step before t[0]. {check.message}")
            for check in all_time_checks(model, clock.at(clock.elapsed - steps), steps)
        ]
        if self.dropout_noise and not model.is_certain:
            added = dropout_variance(model, joint_block(model, clock, steps), record)
            sampling = sampling._replace(noise=sampling.noise + added)
        if schedule.queries:
            sampling = take(sampling, schedule.queries.source)
        return sampling._replace(readout=schedule.sampling.readout), checks

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[ContinuousSystem, list[Check]]:
        if self.model._initial is not None:
            raise ValueError(
                "A continuous record starts one step before its first sample, so it takes no "
                "`initial`. Give the StateSpace an initial_variance, or use Discrete."
            )
        sampling, checks = self._sampling(schedule)
        schedule, clock = schedule._replace(sampling=sampling), schedule.clock
        rates = _rates(self.model, clock.at((clock.elapsed - schedule.steps)[:1]))
        constant = not any(varies((rates.transition, rates.process_noise, *rates[3:])))
        rates, observed = take(rates, 0), jnp.asarray(schedule.observed)
        seen = system_of(self.model, rates, take(sampling, 0))
        if constant and rates.cross is None and self._has_closed_form(schedule):
            solution = closed_form.solve(
                lambda seen: self._equations(rates, sampling, seen, verb.of_samples),
                schedule.steps,
                observed,
            )
            start = solution.variance
            return ContinuousSystem(schedule, verb, start, rates, solution, seen), checks
        first = self._equations(rates, take(sampling, 0), jnp.ones(observed.shape[-1], bool), False)
        # A model that will be refused may be unstable, and NaN spares the solver its steps.
        is_refused = Faults.of(parameter_checks(self) + checks).index > 0
        start = Dense(jnp.where(is_refused, jnp.nan, first.variance))
        constant_rates = rates if constant else None
        return ContinuousSystem(schedule, verb, start, constant_rates, None, seen), checks

    def _gains(
        self, system: ContinuousSystem, observed: Bool[Array, "N m"]
    ) -> tuple[Gains, list[Check]]:
        start, resumed = system.initial_variance, system.schedule.resumed
        if resumed:
            start = where(resumed.is_first, start.dense(), resumed.covariance.matrix())
        if system.solution:
            gains, variances, checks = closed_form.gains(system.solution, start, observed)
        else:
            gains, variances, checks = self._integrated(system, start, observed)
        rounding = _rounding(system.first, gains, start.diagonal(), variances)
        return gains._replace(resumed_mean=resumed and resumed.mean, rounding=rounding), checks

    def _integrated(
        self, system: ContinuousSystem, start: Matrix, observed: Bool[Array, "N m"]
    ) -> tuple[Gains, Matrix, list[Check]]:
        (clock, steps, sampling, queries, *_), of_samples = system.schedule, system.verb.of_samples

        def equations(data: PyTree) -> Callable[[Scalar], Equations]:
            end, duration, sampling, mask = data
            seen = mask.array()[:, 0] > 0
            if system.constant_rates:
                held = self._equations(system.constant_rates, sampling, seen, of_samples)
                return lambda _: held

            def at(fraction: Scalar) -> Equations:
                rates = _rates(self.model, clock.at(end - (1 - fraction) * duration))
                return self._equations(rates, sampling, seen, of_samples)

            return at

        data = clock.elapsed, steps, sampling, Dense(observed[..., None].astype(float))
        intervals = Interval(steps, data)
        if queries:
            coasting = joint_block(self.model, clock, steps)[:2]
            intervals = Interval(steps, data, system.schedule.is_sample, coasting)
        problem = equations, intervals, start.array(), clock.since(0.0)
        solve = functools.partial(continuous_gains, *problem, gamma=self._gamma)
        integration = Integration(self.solver, self.stepsize_controller, self.adjoint)
        gains, variances, checks = solve(integration, smoothing=system.verb.smooths)
        if self._gamma is not None and (self.solver or self.stepsize_controller) is not None:
            # The user's solver may step across a pole, so the default one looks for it.
            checks = solve(Integration(), smoothing=False)[2] + checks
        return gains, variances, checks

    def _has_closed_form(self, schedule: Schedule) -> bool:
        return False


class Continuous(ContinuousTime):
    """The best linear estimate from continuous observation: the Kalman-Bucy filter and its
    smoothers.

    `y[k]` is held over (t_(k-1), t_k], and the record starts one step before t_0. `variance` is
    that of an estimate from y observed at every instant. It is the error on samples only if the
    steps are short beside the filter's response. `expected_mse` gives that error exactly.

    Args:
        model: a `Model` whose white noise is positive.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
        dropout_noise: whether U, drawn once per sample, counts as white noise of intensity
            p(1-p)·E[x²]·Δ. The papers take the limit Δ → 0, where it vanishes.
        solver: a diffrax solver, for each step of the record with its time scaled to [0, 1]. By
            default it is `Tsit5`, or a closed form where all steps have the same equations.
        stepsize_controller: a diffrax controller. By default the steps are adaptive.
        adjoint: a diffrax adjoint. The default allows every kind of derivative. With many states,
            `RecursiveCheckpointAdjoint` gives gradients faster.
        method: "optimal", or "theorem2" for Theorem 2 of Nakamori (1994), which is worse when p <
            1. Its `variance` is the one for p = 1.
        estimand: "signal" to estimate x, or "received" to estimate U·x, as Theorem 1 there does.
    """

    method: Literal["optimal", "theorem2"] = eqx.field(static=True, default="optimal", kw_only=True)
    estimand: Literal["signal", "received"] = eqx.field(static=True, default="signal", kw_only=True)

    def validate(self) -> None:
        super().validate()
        if self.method not in ("optimal", "theorem2"):
            raise ValueError(f"method must be 'optimal' or 'theorem2', got {self.method!r}.")
        if self.estimand not in ("signal", "received"):
            raise ValueError(f"estimand must be 'signal' or 'received', got {self.estimand!r}.")
        if self.estimates_received and self.model.dropout == "channel":
            raise ValueError(
                "U·x needs one U for x, but dropout='channel' has one for each channel."
            )
        if (self.method, self.estimand) == ("theorem2", "received"):
            raise ValueError("Theorem 2 estimates the signal. For U·x, use method='optimal'.")

    @property
    def estimates_received(self) -> bool:
        return self.estimand == "received"

    def _has_closed_form(self, schedule: Schedule) -> bool:
        """Whether the steps differ in their gaps alone, and the user has chosen no solver."""
        chosen = self.solver, self.stepsize_controller, self.adjoint
        return (
            self.method == "optimal"
            and all(option is None for option in chosen)
            and not any(varies((schedule.steps, schedule.sampling)))
            and self.model.channels <= closed_form.MOST_CHANNELS
        )

    def equations(self, t: Scalar, p: Scalar | None = None, artificial: bool = False) -> Equations:
        if artificial:
            raise ValueError("Continuous takes no artificial input. Use HInfinity.")
        now = super().equations(t, p)
        if self.estimand == "signal":
            return now
        p = jnp.asarray(self.model.p if p is None else p)
        rates = _rates(self.model, clock_of(jnp.asarray(t, float_type())))
        power = signal_power(signal_part(self.model, rates), Dense(now.mean[:, None]))
        power = power.diagonal().as_diagonal() if self.model.dropout == "point" else power
        cross = None if now.output_cross is None else p * now.output_cross
        irreducible = p * (1 - p) * power.array()
        return now._replace(
            output=p * now.output, output_cross=cross, mean=p * now.mean, irreducible=irreducible
        )

    def _equations(
        self, rates: Block, sampling: Sampling, observed: Bool[Array, " m"], of_samples: bool
    ) -> Equations:
        plain = self._least_squares(rates, sampling, observed, of_samples)
        if self.method == "optimal" or of_samples:
            return plain
        certain = self._least_squares(rates, sampling._replace(p=jnp.ones(())), observed, False)
        return with_certain_gains(plain, certain)

    def _gains(
        self, system: ContinuousSystem, observed: Bool[Array, "N m"]
    ) -> tuple[Gains, list[Check]]:
        (gains, checks), schedule = super()._gains(system, observed), system.schedule
        if self.estimand == "signal" or system.verb.of_samples:
            return gains, checks
        if system.verb.estimand != "signal":
            raise ValueError("With estimand='received' there are no components and no slope.")
        # At one instant the samples say nothing of U, so its spread stays in the error.
        p = jnp.asarray(schedule.sampling.p)
        joint = joint_block(self.model, schedule.clock, schedule.steps)
        scaled = {own: getattr(gains, own).scaled(p) for own in ("error_cross", "output", "mean")}
        spread = gains.form(dropout_power(self.model, joint, schedule).scaled(p * (1 - p)))
        covariance = gains.covariance.scaled(p * p) + spread
        return gains._replace(**scaled, covariance=covariance, irreducible=spread), checks
