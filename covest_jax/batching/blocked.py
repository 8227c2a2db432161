"""The filter's means for many trials that share their gains, a block of steps at a time.

A few steps of the filter are one matrix, from their samples and the state before them to
their means and the state after. Its products vectorize, where single steps do not.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt

from covest_jax.batching.chunks import as_rows
from covest_jax.batching.gaps import enforce_mask
from covest_jax.core.arrays import Indices, Tree
from covest_jax.kalman.extremes import reciprocal_of
from covest_jax.kalman.forward import Gains
from covest_jax.linalg import Dense, Matrix, larger, take, where
from covest_jax.linalg.matrix import contract, multiply

# The means come with two numbers for each trial: the sum of its last state, which shows any fault,
# and the size of its largest mean, for the guard.
Means = tuple[Float[Array, "trials N d"], Float[Array, "trials 2"]]


def block_length(states: int, channels: int, outputs: int) -> int:
    """Choose how many steps make one matrix.

    Their samples are at least as many as the states, and at least five. The samples and the
    states then fill whole vectors of four.
    """
    width = 4 * math.ceil((states + max(states, 5)) / 4)
    return math.ceil((width - states) / max(channels, outputs))


def _repeat(count: int, body: Callable[[UInt[Array, ""], Tree], Tree], start: Tree) -> Tree:
    """Run `lax.fori_loop` with one unsigned counter, which leaves XLA the least to compile."""
    return jax.lax.while_loop(
        lambda both: both[0] < count,
        lambda both: (both[0] + 1, body(*both)),
        (jnp.uint32(0), start),
    )[1]


def _first_time(block: UInt[Array, ""], steps: int, length: int) -> UInt[Array, ""]:
    """Find where a block starts. The first block is short if the length leaves a remainder."""
    missing = -length % steps
    return jnp.maximum(block * steps, missing) - missing


def _matrices(
    gains: Gains, length: int, channels: int, steps: int
) -> Float[Array, "blocks inputs results"]:
    """Each matrix maps a block's centred samples, the state and a 1 to its means and the state."""
    form, size, outputs = gains.form, gains.size, gains.output.shape[0]
    row = np.arange(steps * channels + size + 1)[:, None, None]
    unit_state = form(Dense((row == steps * channels + np.arange(size)[:, None]) * 1.0))

    def add_step(time: Array, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        step, output, mean = take((gains.passages, gains.output, gains.mean), time)
        step = step.centred(form(Dense((row == row[-1]) * 1.0)))
        block = (time + -length % steps) // steps
        place, zero = time - _first_time(block, steps, length), np.uint32(0)
        unit_sample = jnp.where(row == place * channels + np.arange(channels)[:, None], 1.0, 0.0)
        state = step.advance(where(place == 0, unit_state, carry[0]), form(Dense(unit_sample)))[0]
        means = (output @ state).array() + jnp.where(row == row[-1], mean.array(), 0)
        matrices = carry[1]
        for part, column in (means, place * outputs), (state.array(), np.uint32(steps * outputs)):
            corner = block, zero, column
            matrices = jax.lax.dynamic_update_slice(matrices, part[None, ..., 0], corner)
        return state.carried(), matrices

    # A short block hands back the samples that it does not reach.
    blank = jnp.eye(len(row), steps * outputs + size)
    blank = jnp.broadcast_to(blank, (math.ceil(length / steps), *blank.shape))
    return _repeat(length, add_step, (unit_state.carried(), blank))[1]


def _largest(swings: Float[Array, "... values"], gains: Gains) -> Float[Array, "..."]:
    """Find the largest in a row of centred means, in deviations of the last estimate."""
    sureness = reciprocal_of(take(gains.covariance, -1).diagonal()).array()[:, 0]
    sizes = abs(swings).reshape(*swings.shape[:-1], -1, len(sureness))
    return (sizes * jnp.sqrt(sureness)).max((-2, -1))


def blocked_filter(
    gains: Gains, y: Float[Array, "trials N m"], observed: Bool[Array, "N m"]
) -> Means:
    """Pass a few trials at a time through the blocks. It writes in place, so it has no gradient."""
    (trials, length, channels), outputs, size = y.shape, gains.output.shape[0], gains.size
    steps = block_length(size, channels, outputs)
    matrices = _matrices(gains, length, channels, steps)
    offset = jnp.broadcast_to(gains.passages.offset.array()[..., 0], observed.shape)
    samples = enforce_mask(observed.ravel(), as_rows(y) - offset.ravel(), 0)
    # Writing the means over the samples halves the memory that the loop visits.
    in_place, width = outputs == channels, steps * channels

    def along_rows(row: Indices, rows: int, done: Means) -> Means:
        def through(block: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (before, means, swing), matrix = carry, matrices[block]
            time, source = _first_time(block, steps, length), means if in_place else samples
            read = jax.lax.dynamic_slice(source, (row, time * channels), (rows, width))
            # If XLA repeated this product, it would copy all the samples in each step.
            after = contract(read, matrix[:width])
            after += multiply(before[:, -size:], matrix[width:-1]) + matrix[-1]
            corner = row, time * outputs
            swing = larger(swing, abs(after - matrix[-1]))
            return after, jax.lax.dynamic_update_slice(means, after[:, :-size], corner), swing

        nothing = jnp.zeros((rows, matrices.shape[2]))
        start = nothing, done[0], nothing
        last, means, swing = _repeat(len(matrices), through, start)
        found = jnp.stack([last[:, -size:].sum(1), _largest(swing[:, :-size], gains)], 1)
        return means, jax.lax.dynamic_update_slice(done[1], found, (row, np.uint32(0)))

    # The prefetcher can follow eight rows, but a large matrix product needs more to be fast.
    rows = min(trials, 8 if math.prod(matrices.shape[1:]) <= 300 else 128)
    done = samples if in_place else jnp.zeros((trials, length * outputs)), jnp.zeros((trials, 2))
    done = _repeat(trials // rows, lambda tile, done: along_rows(tile * rows, rows, done), done)
    if rest := trials % rows:
        done = along_rows(np.uint32(trials - rest), rest, done)
    return done[0].reshape(trials, length, outputs), done[1]


def lost_by_size(
    judge: Callable[[Array], Array], gains: Gains, y: Array, found: Float[Array, "trials 2"]
) -> Float[Array, "trials 4"]:
    """Judge two series in full: the model's mean, and the largest trial. The others lie between."""
    sizes = jnp.where(jnp.isfinite(found[:, 0]), found[:, 1], 0)
    offset = jnp.broadcast_to(gains.passages.offset.array()[..., 0], y.shape[1:])
    # Indexing `y` itself would make XLA copy all of it.
    largest = as_rows(y)[sizes.argmax()].reshape(offset.shape)
    least, most = jax.vmap(judge)(jnp.stack([offset, largest]))
    shares = (sizes / sizes.max())[:, None]
    return jnp.maximum(least, jnp.where(shares > 0, shares * most, 0))
