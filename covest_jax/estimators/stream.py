"""Filtering as the samples arrive."""

import contextlib
import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from covest_jax.core.arrays import Numbers, Scalar, Values, as_floats, namespace
from covest_jax.core.errors import Faults, raise_or_fill
from covest_jax.core.jit import compiled
from covest_jax.core.parameters import Parameterized, parameter
from covest_jax.core.times import Grid, Timeline, Times, as_timeline, coarseness_check
from covest_jax.core.unstable import is_top_level
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.detector import Detector
from covest_jax.estimators.estimate import Estimate
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.precision import narrowed_if_possible, with_enough_digits
from covest_jax.estimators.recursive import Recursive
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.trials import run_trials
from covest_jax.estimators.verbs import Filter, Result
from covest_jax.kalman.checked import Checked
from covest_jax.kalman.diffuse import Augmented
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.step import State
from covest_jax.kalman.system import Unknowns
from covest_jax.linalg import Dense, Factor, Fixed, take
from covest_jax.model.dropouts import prior_moments
from covest_jax.model.given import as_initial, layout_of
from covest_jax.model.model import Model
from covest_jax.model.record import Record, as_record
from covest_jax.model.schedule import Schedule, schedule_of
from covest_jax.model.system import joint_block


class Stream(Parameterized):
    """A filter and all that it remembers of the samples so far. Its size never grows.

    Make one with `Stream.of(estimator)`. Its estimates equal those of `filter`. It passes through
    `jit`, `scan`, `vmap` and `save`.

    Examples:
        >>> model = cj.Model(cj.kernels.Constant(variance=1.0), cj.White(variance=1.0))
        >>> stream, first = cj.Stream.of(cj.Discrete(model)).update(2.0)
        >>> stream, second = stream.update(4.0)
        >>> print(first.mean.round(3), second.mean.round(3))
        1.0 2.0
    """

    estimator: Estimator
    state: Values = parameter(scalar=False)
    riccati: Values = parameter(scalar=False)
    time: Values = parameter(scalar=False)  # The last sample's, as three terms of a sum.
    step: Scalar = parameter("positive")
    started: Scalar = parameter("probability")
    #: A diffuse start adds what is known of its unknowns, and the number of samples so far.
    basis: Values | None = parameter(scalar=False, default=None, kw_only=True)
    triangle: Values | None = parameter(scalar=False, default=None, kw_only=True)
    count: Scalar | None = parameter(default=None, kw_only=True)
    #: A `LinearSystem` adds its last input, and its state's covariance beside its mean before
    #: any sample is used, on which the noise of dropouts depends.
    inputs: Values | None = parameter(scalar=False, default=None, kw_only=True)
    prior: Values | None = parameter(scalar=False, default=None, kw_only=True)
    #: A `Detector` of bursts adds how far the last sample's presence exceeded p.
    excess: Values | None = parameter(scalar=False, default=None, kw_only=True)
    #: This holds L on C, where `riccati` is L C Lᵀ, and so keeps the digits that the product loses.
    factor: Values | None = parameter(scalar=False, default=None, kw_only=True)
    #: The memory of a `Recursive`'s update.
    memory: PyTree = eqx.field(default=None, kw_only=True)
    #: The covariance of the first state, beside its mean, if `of` was given one.
    initial: Values | None = parameter(scalar=False, default=None, kw_only=True)

    @staticmethod
    def of(
        estimator: Estimator,
        step: float | None = None,
        *,
        initial: Gaussian | None = None,
        inputs: Numbers | None = None,
    ) -> "Stream":
        """Start a stream that has seen no sample.

        Args:
            estimator: the estimator whose filter runs.
            step: the time between samples that come without times. By default it is 1, or the
                `step` of an autoregression or a `LinearSystem` in the model.
            initial: the state at the first sample, as for `filter`.
            inputs: any one row of the inputs, to show their shape. It is needed only if the shape
                of the stream depends on it, and an error then says so.
        """
        step = (estimator.model.lattice or 1.0) if step is None else step
        rows, start = None if inputs is None else as_floats(inputs, "inputs")[None], None
        if initial is not None:
            mean, covariance = as_initial(estimator.model, initial, ())
            start = namespace(mean, covariance).column_stack([covariance, mean])
        blank = _blank_memory(estimator.bound(rows, lambda _: ((), 1)), start is not None)
        return Stream(estimator, step=step, started=0.0, initial=start, **blank)

    def validate(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError(f"A Stream holds an estimator, got {self.estimator!r:.60}.")
        shapes = self.state.ndim, self.riccati.shape, self.time.shape
        if shapes != (1, 2 * self.state.shape, (3,)):
            raise ValueError("The Stream's arrays have the wrong shapes. Use Stream.of(estimator).")

    def update(
        self,
        y: Numbers,
        t: Times = None,
        *,
        errors: Numbers | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
        throw: bool | None = None,
    ) -> tuple["Stream", Estimate]:
        """Take in one sample, or a block of them.

        Args:
            y: the sample, or the block with time as its first axis.
            t: their times. With `None` or a `Grid`, they go on from the last at even steps.
            errors: their known error bars, in place of those of the model's `White`.
            inputs: their known inputs, each of which drives the step to the next sample.
            initial: the state at the first sample. A stream that has seen a sample ignores it.
            throw: whether a bad value raises an error. By default the estimator decides. If not,
                a block that fails holds NaN, and the stream goes on as if it were missing.

        Returns:
            The next stream, and the filter's `Estimate` at these samples.
        """
        y = as_floats(y, "y")
        bound = eqx.tree_at(lambda own: own.estimator, self, _bound(self.estimator, y, t, inputs))
        model = bound.estimator.model
        if initial is None and self.initial is not None:
            initial = Gaussian(self.initial[:, -1], self.initial[:, :-1])
        extra = y.ndim - len(model.sample_shape)
        if extra > 1:
            raise ValueError(
                f"A Stream follows one trial, but y has shape {y.shape}. Use jax.vmap."
            )
        block = y if extra else y[None]
        if t is None:
            t = Grid(self.step, len(block))
        elif not extra and not isinstance(t, Grid):
            t = t[None] if hasattr(t, "shape") else [t]  # type: ignore[index, assignment]
        if errors is not None:
            errors = namespace(errors).broadcast_to(as_floats(errors, "errors"), block.shape)
            model = model.with_errors(None)
        if inputs is not None and not extra:
            inputs = as_floats(inputs, "inputs")[None]
        # The timeline is replaced, because the model's own would forget where even times begin.
        record, timeline = as_record(model, block, t, inputs, initial), model.counted(t)
        record = record.replace(timeline=as_timeline(timeline), same_gaps=False, errors=errors)
        run = _on_host if is_top_level() else _update
        fields, memory, faults, *_ = run(bound, record, not extra)
        if record.timeline.elapsed is None and not self.estimator._throws(throw):
            # Samples with no times of their own must still take their steps, as missing ones.
            blank = record.replace(y=np.full(block.shape, np.nan))
            skipped = lambda: run(bound, blank, not extra).shared  # noqa: E731
            if faults.known:
                memory = skipped() if faults.any() else memory
            else:
                memory = jax.lax.cond(faults.index > 0, skipped, lambda: memory)
        stream = copy.copy(self)  # Building one would check every parameter again.
        vars(stream).update(memory)
        estimate = Estimate.sharing({}, **fields)
        if self.estimator._throws(throw):
            return raise_or_fill((stream, estimate), faults, throw=True)
        return stream, raise_or_fill(estimate, faults, throw=False)


def _bound(estimator: Estimator, y: Values, t: Any, inputs: Numbers | None) -> Estimator:
    """Read the inputs as those of a block if they fit one, and else as those of one sample."""
    if inputs is None or not estimator._reads_inputs:
        return estimator
    rows = as_floats(inputs, "inputs")
    is_one_time = not (t is None or isinstance(t, Grid) or np.ndim(t))
    if y.ndim and rows.shape[:1] == y.shape[:1] and not is_one_time:
        with contextlib.suppress(TypeError, ValueError):
            found = estimator.bound(rows, layout_of(y.shape))
            if found.model.sample_shape == y.shape[1:]:
                return found
    return estimator.bound(rows[None], layout_of((1, *y.shape)))


class _Resume(Filter):
    """The filter from where a stream left off. Its result also holds the state at its end."""

    stream: Stream

    def schedule(self, record: Schedule) -> Schedule:
        own, inputs = self.stream, record.inputs
        if inputs and own.inputs is not None:
            inputs = Dense(inputs.array().at[0, :, 0].set(own.inputs))
        spread = Dense(own.riccati) if own.factor is None else Factor(*map(Dense, own.factor))
        kept = own.memory if own.excess is None else own.excess
        memory = None if kept is None else Fixed(kept)
        state = State(Dense(own.state[:, None]), spread, own.started == 0, memory)
        record = record._replace(resumed=state, inputs=inputs)
        if own.basis is not None:
            unknowns = Unknowns(Dense(own.basis), Dense(own.triangle))
            record = record._replace(resumed_unknowns=unknowns)
        if own.prior is None:
            return record
        moments = Dense(own.prior[:, -1:]), Dense(own.prior[:, :-1])
        return record._replace(resumed_prior=State(*moments, None))

    def __call__(self, filtered: Filtered, model: Model) -> Result:
        size, last = len(self.stream.state), filtered.last
        state, riccati = last.mean.array()[:size, 0], last.covariance.matrix().array()[:size, :size]
        parts = last.covariance if filtered.gains.weights else map(Dense, (jnp.eye(size), riccati))
        factor = jnp.stack([own.array() for own in parts])
        kept = {"state": state, "riccati": riccati, "factor": factor, "memory": last.memory}
        kept |= {"excess": last.memory, "started": jnp.ones(())}
        if filtered.gains.unknowns:
            basis, triangle, _ = Augmented.of(filtered).last_unknowns()
            kept |= {"basis": basis.array()[:size], "triangle": triangle.array()}
        result = super().__call__(filtered, model)
        return result._replace(own=result.own | {"kept": kept})


def _blank_memory(estimator: Estimator, has_initial: bool = False) -> dict[str, PyTree]:
    """List what a stream of this estimator remembers, as it is before the first sample."""
    model, (size, unknowns) = estimator.model, estimator._state_sizes()
    shapes: dict[str, tuple[int, ...]] = {"state": (size,), "riccati": (size, size), "time": (3,)}
    if not estimator.continuous:
        shapes["factor"] = 2, size, size
    if unknowns and not has_initial:
        shapes |= {"basis": (size, unknowns), "triangle": (unknowns, unknowns + 1)}
    if unknowns or model.linear_systems:
        shapes["count"] = ()
    # A sample's input drives the step to the next, by a B or by an update's own prediction.
    if model.input_count and (model._controls or estimator._has_own_prediction):
        shapes["inputs"] = (model.input_count,)
    if (model.linear_systems or has_initial) and estimator.linear:
        clock = as_timeline(None, 1).clock
        own = eqx.filter_eval_shape(joint_block, model, clock, jnp.ones(())).size
        shapes["prior"] = own, own + 1
    if model.persistence is not None and isinstance(estimator, Detector):
        shapes["excess"] = (model.channels if model.dropout == "channel" else 1,)
    blank = {name: np.zeros(shape) for name, shape in shapes.items()}
    return blank | {"memory": blank_update_memory(estimator)}


def blank_update_memory(estimator: Estimator) -> PyTree:
    if not isinstance(estimator, Recursive):
        return None
    prior = Gaussian(np.zeros(estimator.state_size), 1.0)
    first = eqx.filter_eval_shape(Checked(Fixed(estimator.update)).init, prior)
    return jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), first)


def _continued(stream: Stream, given: Timeline) -> Timeline:
    (high, low, last), length = stream.time, len(given)
    if given.elapsed is None:
        # The time so far goes into two floats, so that an endless stream does not drift.
        total = jax.lax.optimization_barrier(high + (low + last))
        rest = jax.lax.optimization_barrier(high - total) + (low + last)
        return Timeline(total, rest, given.steps * jnp.arange(1, length + 1), given.steps, length)
    clock = given.clock
    between_origins = jax.lax.optimization_barrier(clock.high - high) + (clock.low - low)
    gap = between_origins + (clock.elapsed[0] - last)
    first = jnp.where(stream.started > 0, gap, given.steps[0] if length > 1 else stream.step)
    steps = jnp.concatenate([first[None], given.steps[1:]])
    return Timeline(clock.high, clock.low, clock.elapsed, steps, length, given.resolution)


def _on_host(stream: Stream, record: Record, single: bool) -> Outcome:
    def run(_: Stages, stream: Stream, record: Record) -> Outcome:
        return _update(stream, record, single)

    return with_enough_digits(run, stream.estimator, stream, record, _with_wide_memory)


def _with_wide_memory(outcome: Outcome, estimator: Stages) -> Outcome:
    """Narrow the estimate alone. What float32 loses of a state, no later call could get back."""
    fields, memory, faults, *_ = outcome
    # The next update may run under `jit`, so the time's first term must be exact in float32.
    high, low, last = memory["time"]
    exact = np.float64(np.float32(high))
    time: Values = np.array([exact, high - exact + low, last])
    return Outcome(narrowed_if_possible(fields, estimator)(fields), memory | {"time": time}, faults)


@compiled
def _update(stream: Stream, record: Record, single: bool) -> Outcome:
    """Return the estimate's fields as the own ones, and the next memory as the shared ones."""
    model = stream.estimator.model.with_initial(record.initial)
    blank = _blank_memory(stream.estimator, stream.initial is not None)
    for name, own in blank.items():
        found, is_old = getattr(stream, name), name == "factor" and stream.factor is None
        if not is_old and jax.tree.map(np.shape, found) != jax.tree.map(np.shape, own):
            remedy = f"Stream.of(estimator{', inputs=row' * (name == 'inputs')})"
            raise ValueError(f"The stream's state does not fit its estimator. Use {remedy}.")
    lacks_room = stream.basis is not None or (stream.estimator.linear and stream.prior is None)
    if record.initial and stream.initial is None and lacks_room:
        raise ValueError("With this model, give `initial` to Stream.of, as it sets what is kept.")
    timeline = dataclasses.replace(_continued(stream, record.timeline), earlier=stream.count)
    verb = _Resume(stream)
    fields, _, faults, lost = run_trials(stream.estimator, verb, record.replace(timeline=timeline))
    rounding = stream.started * timeline.resolution * abs(timeline.clock.elapsed[0])
    coarse = coarseness_check(rounding * (len(timeline) == 1), timeline.steps.ravel()[0])
    faults = Faults.of([coarse]).then(faults)

    new = fields.pop("kept")
    new["time"] = jnp.stack([timeline.high, timeline.low, timeline.clock.elapsed[-1]])
    if stream.count is not None:
        new["count"] = stream.count + len(timeline)
    if record.inputs is not None:
        new["inputs"] = record.inputs[-1]
    if stream.prior is not None:
        schedule = verb.schedule(schedule_of(model.with_errors(None), timeline, record.inputs))
        joint = joint_block(model, schedule.clock, schedule.steps)
        last = take(prior_moments(joint, schedule)[0], -1)
        new["prior"] = jnp.hstack([last.covariance.array(), last.mean.array()])
    # A block that fails is passed over.
    before = {n: old for n in new if new[n] is not None and (old := getattr(stream, n)) is not None}
    new = {name: new[name] for name in before}
    kept = jax.tree.map(lambda a, b: jnp.where(faults.index > 0, a, b), before, new)
    del fields["status"]
    fields = jax.tree.map(lambda leaf: leaf[0], fields) if single else fields
    return Outcome(fields | {"status": faults.status}, kept, faults, lost)
