"""The times that a recursion steps through, and how each is sampled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covest_jax.core.arrays import Flags, Values, epsilon, float_type
from covest_jax.core.errors import Check, Status
from covest_jax.core.parameters import arity, call_with_some, covariance_check
from covest_jax.core.times import Clock, Timeline, rounded_times_check
from covest_jax.kalman.step import State
from covest_jax.kalman.system import Unknowns
from covest_jax.kernels.base import all_time_checks, parts_of
from covest_jax.kernels.block import Block
from covest_jax.linalg import Dense, Matrix, Unrolled, form_of, selection, varies
from covest_jax.model.model import Model


class Readout(NamedTuple):
    """The estimate is mean + output state. With no `output`, that is the signal's own."""

    output: Matrix | None
    cross: Matrix | None
    mean: Matrix


class Sampling(NamedTuple):
    """How each sample is taken."""

    p: Values | Matrix  # It is a column if each channel has a U of its own.
    observation: Matrix  # H. An observation function leaves the identity here.
    noise: Matrix  # The variance of the white noise, outliers included.
    span: Values  # Δ
    mean: Matrix  # That of the signal.
    readout: Readout | None = None
    nominal_noise: Matrix | None = None  # If there are outliers, this is the noise without them.


class Queries(NamedTuple):
    """How a schedule with further times, at which `predict` estimates, relates to the record's."""

    record: "Schedule"
    source: Int[Array, " N"]  # The sample that each time uses, if it uses any.


class Schedule(NamedTuple):
    """The times to step through, with all that is known of them before any value is read."""

    clock: Clock
    steps: Values
    sampling: Sampling
    queries: Queries | None = None
    #: This is false at the times that `predict` or padding adds, if there are any.
    is_sample: Flags = None
    #: The state in which a stream left off.
    resumed: State | None = None
    resumed_unknowns: Unknowns | None = None
    #: Which samples exist, for every trial that has gaps of its own.
    observed: Bool[Array, "*trials N m"] | None = None
    #: The known input during the step that ends at each time.
    inputs: Matrix | None = None
    #: The known input at each time, which an observation function or an update reads.
    present_inputs: Matrix | None = None
    #: The inputs as they were given, a row for each sample and maybe for later steps.
    given_inputs: Float[Array, "rows k"] | None = None
    #: The moments, before any sample is used, of the state in which a stream left off.
    resumed_prior: State | None = None

    @property
    def is_first(self) -> Bool[Array, " N"]:
        """Mark the time of the first sample. A stream has passed it after its first block."""
        fresh: Flags = self.resumed.is_first if self.resumed else True
        return (jnp.arange(self.length) == 0) & fresh

    @property
    def length(self) -> int:
        return len(self.clock.elapsed)


def mean_at(model: Model, clock: Clock) -> Matrix:
    def column(mean: Values) -> Array:
        values = jnp.squeeze(jnp.asarray(mean, float_type()))
        return jnp.broadcast_to(values, model.outputs)[:, None]

    if callable(model.mean):
        return Dense(jax.vmap(lambda time: column(model.mean(time)))(clock.since(0.0)))
    return Dense(column(model.mean))


def _error_variances(model: Model, length: int) -> Matrix:
    errors, shape = jnp.asarray(model.noise.errors), (length, *model.sample_shape)
    if errors.ndim and errors.shape != shape:
        raise ValueError(
            f"White's errors have shape {errors.shape}, but one trial has shape {shape}. "
            "Here all trials must share them; for errors of their own, use jax.vmap."
        )
    squares = jnp.broadcast_to(jnp.where(jnp.isnan(errors), 0, errors) ** 2, shape)
    return Dense(squares.reshape(length, -1, 1)).as_diagonal()


def channel_variance(model: Model, level: Values) -> Matrix:
    """Make a matrix of a variance that is given as a number, a diagonal or a matrix."""
    level, m = jnp.asarray(level), model.channels
    if not model.sample_shape or not level.ndim:
        return Unrolled([[level]]) if m == 1 else Dense(level * jnp.eye(m))
    return Dense(level if level.ndim > 1 else jnp.diag(level))


def white_level(model: Model, times: Values, inputs: Matrix | None) -> Matrix:
    """Give the white noise's variance or intensity as a matrix, at each time if it varies."""
    level, m = model.noise.level, model.channels
    if not callable(level):
        return channel_variance(model, level)

    def at(time: Values, row: Values | None) -> Array:
        try:
            found = jnp.asarray(call_with_some(level, time, model.as_given(row)), float_type())
        except (TypeError, AttributeError) as error:
            if row is None and arity(level) > 1:
                error.add_note("White's function reads u, so the call needs `inputs`.")
            raise
        if found.shape not in ((), (m,), (m, m)):
            raise ValueError(
                f"White's function must give one number, or shape ({m},) or ({m}, {m}), since a "
                f"sample has {m} channels; got {found.shape}."
            )
        return found if found.ndim == 2 else jnp.where(np.eye(m, dtype=bool), found, 0)

    return Dense(jax.vmap(at)(times, inputs and inputs.array()[..., 0]))


def with_other_noises(
    model: Model, white: Matrix, span: Values, length: int
) -> tuple[Matrix, Matrix | None]:
    """Give a sample's whole noise. If that counts outliers, also give it without them."""
    noise = white if model.noise.intensity is None else white.scaled(1 / span)
    noise = noise if model.noise.errors is None else noise + _error_variances(model, length)
    if not (outliers := model.outliers):
        return noise, None
    return noise + channel_variance(model, outliers.variance).scaled(outliers.probability), noise


def white_checks(model: Model, schedule: Schedule) -> list[Check]:
    if not callable(model.noise.level):
        return []
    inputs, times = schedule.present_inputs, schedule.clock.since(0.0)
    noise = jax.lax.stop_gradient(white_level(model, times, inputs))
    variances = noise.diagonal().array()
    is_bad = ~((variances >= 0) & (variances < jnp.inf)).all((1, 2))
    message = "White's function gives a variance that is negative or not finite, at t = {}."
    checks = [Check(is_bad.any(), Status.BAD_PARAMETER, message, times[is_bad.argmax()])]
    checks += [covariance_check(noise.array(), "White's result")] if model.channels > 1 else []
    # A function of u alone takes t too, so rounding counts only if it changes the noise.
    later = white_level(model, times * (1 + 2 * epsilon()), inputs)
    coarse = rounded_times_check(times, schedule.steps, "White's function")
    return [coarse._replace(failed=coarse.failed & (later.array() != noise.array()).any()), *checks]


def probabilities(p: Values | Matrix) -> Matrix:
    """Give p as a column, with one entry for each independent U of a sample."""
    return p if isinstance(p, Matrix) else Unrolled([[p]])


def schedule_of(
    model: Model, timeline: Timeline, inputs: Float[Array, "rows k"] | None = None
) -> Schedule:
    present = None if inputs is None else Dense(jnp.asarray(inputs)[: len(timeline), :, None])
    white = white_level(model, timeline.clock.since(0.0), present)
    noise, nominal = with_other_noises(model, white, timeline.steps, len(timeline))
    n, is_matrix = model.outputs, model.observation is not None and not callable(model.observation)
    H = Dense(model.observation) if is_matrix else selection(n, n, 0)
    p = model.p if model.is_certain else jnp.asarray(model.p)
    if model.dropout == "channel" and not model.is_certain:
        p = Dense((p * jnp.ones(model.channels))[..., None])
    sampling = Sampling(p, H, noise, timeline.steps, mean_at(model, timeline.clock), None, nominal)
    # The input of each sample drives the step to the next one.
    earlier = present and Dense(jnp.roll(present.array(), 1, 0))
    is_sample = None if timeline.real is None else jnp.arange(len(timeline)) < timeline.real
    schedule = Schedule(timeline.clock, timeline.steps, sampling, is_sample=is_sample)
    return schedule._replace(inputs=earlier, present_inputs=present, given_inputs=inputs)


def part_starts(model: Model, schedule: Schedule) -> list[int]:
    """Find the first state of each part of the signal, and last that of the colored noise."""
    parts = parts_of(model.signal)
    blocks = jax.eval_shape(lambda: [part.blocks(schedule.clock, schedule.steps) for part in parts])
    return np.cumsum([0] + [sum(block.size for block in own) for own in blocks]).tolist()


def drive_of(joint: Block, schedule: Schedule) -> Matrix | None:
    """Find what each step adds to the state's mean. The first step sets it to the initial mean."""
    if joint.mean is None:
        return None
    first = schedule.is_first.astype(float_type())
    drive = joint.mean.scaled(first)
    if joint.control and schedule.inputs:
        drive = drive + (joint.control @ form_of(drive)(schedule.inputs)).scaled(1 - first)
    return drive


def timeline_checks(model: Model, timeline: Timeline) -> list[Check]:
    checks = timeline.checks()
    if model.noise.intensity is not None:
        message = (
            "Noise given as an intensity has infinite variance at repeated times. "
            "Use White(variance=...), or average the repeated samples."
        )
        checks.append(Check((timeline.steps == 0).any(), Status.BAD_TIMES, message))
    if callable(model.mean):
        finite = jnp.isfinite(mean_at(model, timeline.clock).array()).all()
        checks.append(Check(~finite, Status.BAD_PARAMETER, "The mean function is not finite."))
    has_steps = len(timeline) > 1 or timeline.given_steps is not None  # One time alone has none.
    return checks + all_time_checks(model, timeline.clock, timeline.steps * has_steps)


def sample_checks(
    model: Model, timeline: Timeline, schedule: Schedule, y: Float[Array, "*trials N m"]
) -> list[Check]:
    """Check the samples, and what is given with them."""
    checks = _contradiction_checks(timeline, schedule.sampling, y)
    if (errors := model.noise.errors) is not None:
        unknown = jnp.isnan(errors if model.sample_shape else errors[..., None])
        failed = (unknown & ~jnp.isnan(y[..., : model.channels])).any((-2, -1))
        text = "White's errors are NaN where y has a value. Give an error bar, or make y NaN too."
        checks.append(Check(failed, Status.BAD_SAMPLE, text))
    return checks + input_checks(schedule.given_inputs) + white_checks(model, schedule)


def input_checks(inputs: Float[Array, "rows k"] | None) -> list[Check]:
    text = "inputs must be finite. They are known, so none may be missing."
    return [] if inputs is None else [Check(~jnp.isfinite(inputs).all(), Status.BAD_SAMPLE, text)]


def _contradiction_checks(timeline: Timeline, sampling: Sampling, y: Array) -> list[Check]:
    """Refuse two different values at one time from a channel that has no noise."""
    if timeline.elapsed is None or any(varies(sampling.observation)):
        return []
    noiseless = sampling.noise.diagonal().array()[..., 0] == 0
    exact = noiseless & (probabilities(sampling.p).array()[..., 0] == 1)

    def contradicts() -> Bool[Array, "*trials"]:
        known = jnp.broadcast_to(exact, (len(timeline), exact.shape[-1]))
        before, after = y[..., :-1, : exact.shape[-1]], y[..., 1:, : exact.shape[-1]]
        repeated = jnp.broadcast_to(timeline.steps, len(timeline))[1:, None] == 0
        differ = abs(after - before) > np.sqrt(epsilon()) * (abs(after) + abs(before))
        return (known[1:] & known[:-1] & repeated & differ).any((-2, -1))

    failed = jax.lax.cond(exact.any(), contradicts, lambda: jnp.zeros(y.shape[:-2], bool))
    message = "Two samples at one time differ, which is impossible without noise. Add some noise."
    return [Check(failed, Status.BAD_SAMPLE, message)]
