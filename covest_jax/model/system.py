"""A model on given times, as the matrices that the recursions take."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.algebra import (
    Dense,
    Entries,
    Form,
    Matrix,
    block_diagonal,
    form_for,
    side_by_side,
    take,
)
from covest_jax.core.arrays import Values
from covest_jax.core.faults import Check, Status
from covest_jax.core.times import Clock, Timeline
from covest_jax.kernels.base import all_time_checks
from covest_jax.kernels.block import Block
from covest_jax.model.model import Model


class Sampling(NamedTuple):
    """How each sample is taken."""

    p: Values
    observation: Matrix  # H
    noise: Matrix  # the white noise's variance
    span: Values  # Δ


class Schedule(NamedTuple):
    """The times to step through. Where `sampled` is false, there is only a query."""

    clock: Clock
    steps: Values
    sampling: Sampling
    sampled: Bool[Array, " N"] | None = None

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
    return Entries(np.eye(rows, columns, first).tolist())


def schedule_of(model: Model, timeline: Timeline) -> Schedule:
    level, m = jnp.asarray(model.noise.level), model.channels
    noise: Matrix
    if not model.sample_shape or not level.ndim:
        noise = Entries([[level]] * m).as_diagonal()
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
    return checks + all_time_checks(model, timeline.clock, timeline.steps)


def joint_blocks(model: Model, clock: Clock, step: Values) -> list[Block]:
    """The blocks of the signal stacked on the colored noise, if there is any."""
    n, m = model.outputs, model.channels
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


def merged(blocks: Sequence[Block], form: Form) -> Block:
    """The one block of a sum of blocks."""
    cross = None
    if any(block.cross is not None for block in blocks):
        pieces = [form.zeros(*b.output.shape) if b.cross is None else b.cross.T for b in blocks]
        cross = form(side_by_side(pieces).T)
    return Block(
        block_diagonal([block.transition for block in blocks], form),
        block_diagonal([block.process_noise for block in blocks], form),
        block_diagonal([block.variance for block in blocks], form),
        form(side_by_side([block.output for block in blocks])),
        cross,
    )


def joint_block(model: Model, clock: Clock, step: Values) -> Block:
    blocks = joint_blocks(model, clock, step)
    size = sum(block.size for block in blocks)
    return merged(blocks, form_for(size, model.channels, model.outputs))


def system_of(
    model: Model,
    joint: Block,
    sampling: Sampling,
    *,
    of_samples: bool = False,
    dropout_noise: bool = True,
) -> System:
    """Observe a joint block. U has mean p, and its spread acts as more white noise.

    With `of_samples`, the output is y without its white noise, in place of x.
    """
    form = Form(isinstance(joint.transition, Entries))
    n, m, width = model.outputs, model.channels, joint.output.shape[0]
    signal = joint if width == n else joint.mixed(form(_selection(n, width, 0)))
    H, p, mean = form(sampling.observation), sampling.p, form(column(model.mean, n))
    weights = H.scaled(p)
    if model.colored is not None:
        weights = side_by_side([weights, form.identity(m)])
    seen, offset, noise = joint.mixed(weights), (H @ mean).scaled(p), form(sampling.noise)
    if dropout_noise:
        power = signal.output @ signal.state_with_output + mean @ mean.T
        # The power of an unstable signal may overflow, which is harmless at p = 1.
        power = power.map(lambda v: jnp.where((p == 1).all() & ~jnp.isfinite(v), 0, v))
        noise = noise + H.sandwich(power).scaled(p * (1 - p))
    target, centre = (seen, offset) if of_samples else (signal, mean)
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
