"""A model on given times, as the matrices that the recursions take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covest_jax.algebra import (
    Dense,
    Entries,
    Form,
    Matrix,
    form_for,
    side_by_side,
    take,
    varies,
)
from covest_jax.core.arrays import Values, epsilon
from covest_jax.core.faults import Check, Status
from covest_jax.core.times import Clock, Timeline
from covest_jax.kernels.base import all_time_checks
from covest_jax.kernels.block import Block, merged
from covest_jax.model.correlation import correlated_block
from covest_jax.model.model import Model
from covest_jax.model.noise import Correlated


class Sampling(NamedTuple):
    """How each sample is taken."""

    p: Values
    observation: Matrix  # H
    noise: Matrix  # the white noise's variance
    span: Values  # Δ


class Resumption(NamedTuple):
    """Where a stream left off. If it is `fresh`, the recursion starts as usual."""

    riccati: Float[Array, "n n"]
    state: Float[Array, " n"]
    fresh: Bool[Array, ""]


class Schedule(NamedTuple):
    """The times to step through. Where `sampled` is false, there is only a query."""

    clock: Clock
    steps: Values
    sampling: Sampling
    sampled: Bool[Array, " N"] | None = None
    resumption: Resumption | None = None
    #: What an estimator has worked out for these times, whatever the gaps.
    coefficients: Any = None

    @property
    def length(self) -> int:
        return len(self.clock.elapsed)


class System(NamedTuple):
    """y = offset + H state + noise, and x = mean + C state."""

    transition: Matrix  # Φ
    process_noise: Matrix  # Q
    initial_variance: Matrix  # P at the first time
    observation: Matrix  # H
    cross: Matrix | None  # M, for y
    noise: Matrix  # R
    offset: Matrix
    output: Matrix  # C
    output_cross: Matrix | None  # M, for x
    mean: Matrix

    @property
    def form(self) -> Form:
        return Form(isinstance(self.transition, Entries))

    @property
    def size(self) -> int:
        return self.transition.shape[0]


def column(values: Values, rows: int) -> Matrix:
    return Dense(jnp.broadcast_to(values, (rows,))[:, None])


def _selection(rows: int, columns: int, first: int) -> Matrix:
    small = form_for(min(rows, columns)).unrolled
    return (
        Entries(np.eye(rows, columns, first).tolist())
        if small
        else Dense(jnp.eye(rows, columns, first))
    )


def schedule_of(model: Model, timeline: Timeline) -> Schedule:
    level, m = jnp.asarray(model.noise.level), model.channels
    noise: Matrix
    if not model.sample_shape or not level.ndim:
        noise = Entries([[level]]) if m == 1 else Dense(level * jnp.eye(m))
    else:
        noise = Dense(level if level.ndim > 1 else jnp.diag(level))
    if model.noise.intensity is not None:
        noise = noise.scaled(1 / timeline.steps)
    H = _selection(m, m, 0) if model.observation is None else Dense(model.observation)
    sampling = Sampling(jnp.asarray(model.p), H, noise, timeline.steps)
    return Schedule(timeline.clock, timeline.steps, sampling)


def timeline_checks(model: Model, timeline: Timeline) -> list[Check]:
    checks = timeline.checks()
    if model.noise.intensity is not None:
        message = (
            "Noise given as an intensity has infinite variance at repeated times. "
            "Use White(variance=...), or average the repeated samples."
        )
        checks.append(Check((timeline.steps == 0).any(), Status.BAD_TIMES, message))
    lone = len(timeline) == 1 and timeline.given_steps is None  # and so without a step
    return checks + all_time_checks(model, timeline.clock, timeline.steps * (not lone))


def contradiction_checks(
    timeline: Timeline, sampling: Sampling, y: Float[Array, "*trials N m"]
) -> list[Check]:
    """Two different values at one time, from a channel that has no noise."""
    if timeline.elapsed is None or any(varies(sampling.observation)):
        return []
    exact = (sampling.noise.diagonal().array()[..., 0] == 0) & (sampling.p == 1)[..., None]

    def contradicts() -> Bool[Array, "*trials"]:
        known = jnp.broadcast_to(exact, (len(timeline), exact.shape[-1]))
        before, after = y[..., :-1, : exact.shape[-1]], y[..., 1:, : exact.shape[-1]]
        repeated = jnp.broadcast_to(timeline.steps, len(timeline))[1:, None] == 0
        differ = abs(after - before) > np.sqrt(epsilon()) * (abs(after) + abs(before))
        return (known[1:] & known[:-1] & repeated & differ).any((-2, -1))

    failed = jax.lax.cond(exact.any(), contradicts, lambda: jnp.zeros(y.shape[:-2], bool))
    message = "Two samples at one time differ, which is impossible without noise. Add some noise."
    return [Check(failed, Status.BAD_SAMPLE, message)]


def joint_blocks(model: Model, clock: Clock, step: Values) -> list[Block]:
    """The blocks of the signal stacked on the colored noise, if there is any."""
    n, m = model.outputs, model.channels
    if isinstance(model.colored, Correlated):
        return [correlated_block(model.signal, model.colored, clock, step)]
    signal = model.signal.blocks(clock, step)
    if model.colored is None:
        return signal
    colored = model.colored.blocks(clock, step)
    width = m if model.colored.shape else 1
    return [block.mixed(_selection(n, n + m, 0).T) for block in signal] + [
        block.mixed(_selection(width, n + m, n + channel).T)
        for channel in range(0, m, width)
        for block in colored
    ]


def joint_block(model: Model, clock: Clock, step: Values) -> Block:
    blocks = joint_blocks(model, clock, step)
    size = sum(block.size for block in blocks)
    return merged(blocks, form_for(size, model.channels, model.outputs))


def has_few_states(model: Model, schedule: Schedule) -> bool:
    blocks = jax.eval_shape(lambda: joint_blocks(model, schedule.clock, schedule.steps))
    return sum(block.size for block in blocks) <= 3


def _form_of(joint: Block) -> Form:
    return Form(isinstance(joint.transition, Entries))


def _signal_part(model: Model, joint: Block) -> Block:
    n, width = model.outputs, joint.output.shape[0]
    return joint if width == n else joint.mixed(_form_of(joint)(_selection(n, width, 0)))


def signal_power(model: Model, joint: Block) -> Matrix:
    """E[x xᵀ], mean included."""
    signal, mean = _signal_part(model, joint), _form_of(joint)(column(model.mean, model.outputs))
    return signal.output @ signal.state_with_output + mean @ mean.T


def dropout_power(model: Model, joint: Block) -> Matrix:
    """The covariance of (U - p)·x, over p(1 - p)."""
    power = signal_power(model, joint)
    return power.diagonal().as_diagonal() if model.dropout == "point" else power


def dropout_variance(model: Model, joint: Block, sampling: Sampling) -> Matrix:
    """The spread of U about p acts as white noise of this variance."""
    p, H = sampling.p, _form_of(joint)(sampling.observation)
    # The power of an unstable signal may overflow, which is harmless at p = 1.
    power = dropout_power(model, joint)
    power = power.map(lambda v: jnp.where((p == 1).all() & ~jnp.isfinite(v), 0, v))
    return H.sandwich(power).scaled(p * (1 - p))


def system_of(
    model: Model,
    joint: Block,
    sampling: Sampling,
    *,
    of_samples: bool = False,
    dropout_noise: bool = True,
) -> System:
    """Observe a joint block. With `of_samples`, the output is y without its white noise."""
    form = _form_of(joint)
    H, p, mean = form(sampling.observation), sampling.p, form(column(model.mean, model.outputs))
    weights = H.scaled(p)
    if model.colored is not None:
        weights = side_by_side([weights, form.identity(model.channels)])
    seen, offset, noise = joint.mixed(weights), (H @ mean).scaled(p), form(sampling.noise)
    if dropout_noise:
        noise = noise + dropout_variance(model, joint, sampling)
    target, centre = (seen, offset) if of_samples else (_signal_part(model, joint), mean)
    return System(
        joint.transition,
        joint.process_noise,
        take(joint.variance, 0),
        seen.output,
        seen.cross,
        noise,
        offset,
        target.output,
        target.cross,
        centre,
    )


def discrete_system(model: Model, schedule: Schedule, *, of_samples: bool = False) -> System:
    joint = joint_block(model, schedule.clock, schedule.steps)
    return system_of(model, joint, schedule.sampling, of_samples=of_samples)
