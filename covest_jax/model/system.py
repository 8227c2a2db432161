"""A model on given times, as the matrices that the recursions take."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.core.arrays import Values
from covest_jax.core.times import Clock
from covest_jax.kalman.rounding import has_full_rank
from covest_jax.kalman.system import Columns, System, Unknowns
from covest_jax.kernels.block import Block, merged
from covest_jax.linalg import Dense, Matrix, form_for, form_of, selection, side_by_side, take, where
from covest_jax.model.correlation import correlated_block
from covest_jax.model.dropouts import burst_blocks, dropout_variance, signal_part, weighted
from covest_jax.model.model import Model
from covest_jax.model.noise import Correlated
from covest_jax.model.schedule import Readout, Sampling, Schedule, drive_of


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
    return [block.mixed(selection(n, n + m, 0).T) for block in signal] + [
        block.mixed(selection(width, n + m, n + channel).T)
        for channel in range(0, m, width)
        for block in colored
    ]


def _merged(model: Model, blocks: list[Block]) -> Block:
    size = sum(block.size for block in blocks)
    return merged(blocks, form_for(size, model.channels, model.outputs))


def joint_block(model: Model, clock: Clock, step: Values) -> Block:
    return _merged(model, joint_blocks(model, clock, step))


def with_dropout_noise(
    model: Model, blocks: list[Block], schedule: Schedule
) -> tuple[list[Block], Sampling]:
    """Add (U - p)·H·x to the white noise, or with persistence to the colored noise."""
    sampling, n, m = schedule.sampling, model.outputs, model.channels
    if model.is_certain:
        return blocks, sampling
    joint = _merged(model, blocks)
    if model.persistence is None:
        added = dropout_variance(model, joint, schedule)
        return blocks, sampling._replace(noise=form_of(added)(sampling.noise) + added)
    if model.colored is None:
        blocks = [block.mixed(selection(n, n + m, 0).T) for block in blocks]
    bursts = burst_blocks(model, joint, schedule)
    return blocks + [block.mixed(selection(m, n + m, n).T) for block in bursts], sampling


def _widened(rows: Matrix, width: int) -> Matrix:
    """The states of bursts come last, and no readout weighs them."""
    missing = width - rows.shape[1]
    return side_by_side([rows, form_of(rows).zeros(rows.shape[0], missing)]) if missing else rows


def has_colored_noise(model: Model, joint: Block) -> Bool[Array, ""] | None:
    """Whether every channel has a colored noise of its own, which starts unknown and is renewed."""
    n, m = model.outputs, model.channels
    if joint.output.shape[0] == n:
        return None
    noise = jax.lax.stop_gradient(joint.mixed(selection(m, n + m, n)))
    first = take(noise.output, 0).sandwich(take(noise.variance, 0))
    gained = noise.output.sandwich(noise.process_noise).array().reshape(-1, m, m).sum(0)
    found = has_full_rank(first) & has_full_rank(Dense(gained))
    if isinstance(model.colored, Correlated):
        return found & (abs(model.colored.correlation) < 1)
    return found


def system_of(model: Model, joint: Block, sampling: Sampling, of_samples: bool = False) -> System:
    """Observe a joint block. With `of_samples`, the output is y without its white noise."""
    form = form_of(joint.transition)
    H, mean = weighted(sampling.p, form(sampling.observation)), form(sampling.mean)
    is_colored = joint.output.shape[0] > model.outputs
    seen = joint.mixed(side_by_side([H, form.identity(model.channels)]) if is_colored else H)
    output, cross, centre = sampling.readout or Readout(None, None, mean)
    if of_samples:
        output, cross, centre = seen.output, seen.cross, H @ form(centre)
    elif output is None:
        output, cross = signal_part(model, joint)[3:5]
    return System(
        joint.transition,
        joint.process_noise,
        take(joint.variance, 0),
        seen.output,
        seen.cross,
        form(sampling.noise),
        H @ mean,
        form(_widened(output, joint.size)),
        cross and form(_widened(cross.T, joint.size).T),
        form(centre),
    )


def _is_rounded(matrix: Matrix) -> Values:
    """Small whole numbers are exact in any float, and so are their products."""
    leaves = jax.lax.stop_gradient(jax.tree.leaves(matrix))
    return sum(((own != jnp.round(own)) | (abs(own) > 4096)).any() for own in leaves) > 0


def _columns(blocks: list[Block], schedule: Schedule) -> Columns:
    diffuse = [block for block in blocks if block.basis is not None]
    widths = np.array([block.basis.shape[1] for block in diffuse])  # type: ignore[union-attr]
    turns = [_is_rounded(block.transition) for block in diffuse]
    rounded = [_is_rounded(block.output) for block in diffuse]
    clock, step = schedule.clock, jnp.max(schedule.steps)
    jitter = (
        16 * clock.resolution * abs(clock.high + clock.elapsed).max() / jnp.where(step > 0, step, 1)
    )
    earlier = jnp.maximum(clock.numbers[0], 0)  # type: ignore[index]
    each = (
        jnp.broadcast_to(jnp.asarray(own, float), len(widths))
        for own in (turns, rounded, jitter, earlier)
    )
    return Columns(
        *(Dense(jax.lax.stop_gradient(jnp.repeat(own, widths))[:, None]) for own in each)
    )


def discrete_system(model: Model, schedule: Schedule, *, of_samples: bool = False) -> System:
    """Build the system that has the second moments of the model's samples."""
    if callable(model.observation):
        raise TypeError(
            "This estimator's observation must be a matrix. For a function, use Extended."
        )
    blocks = joint_blocks(model, schedule.clock, schedule.steps)
    blocks, sampling = with_dropout_noise(model, blocks, schedule)
    joint = _merged(model, blocks)
    system = system_of(model, joint, sampling, of_samples)
    unknowns = None
    if joint.basis is not None:
        count = joint.basis.shape[1]
        unknowns = Unknowns(joint.basis.dense(), Dense(jnp.zeros((count, count + 1))))
        if schedule.resumed and schedule.resumed_unknowns:
            is_first = jnp.asarray(schedule.resumed.is_first)
            unknowns = where(is_first, unknowns, schedule.resumed_unknowns)
        unknowns = unknowns._replace(columns=_columns(blocks, schedule))
    return system._replace(
        resumed=schedule.resumed,
        unknowns=unknowns,
        drive=drive_of(joint, schedule),
        has_colored_noise=None if of_samples else has_colored_noise(model, joint),
    )
