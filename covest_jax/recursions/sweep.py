"""The filter's means for many trials that share their gains, in one pass along their rows.

A few steps of the filter are one matrix, from their samples and the state before them to
their means and the state after. Its products vectorize, where single steps do not.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt

from covest_jax.algebra import Dense, Matrix, select, take
from covest_jax.algebra.matrices import contract, multiply
from covest_jax.recursions.forward import Gains, run_forward
from covest_jax.recursions.layout import as_rows, held_to, map_trials

Carry = TypeVar("Carry")
# The means, and each trial's sum of its last state, which shows any fault.
Swept = tuple[Float[Array, "trials N d"], Float[Array, " trials"]]


def _stride(gains: Gains, channels: int) -> int:
    """How many steps make one matrix.

    Their samples are at least as many as the states, and at least five. Together the two
    fill whole vectors of four.
    """
    together = 4 * math.ceil((gains.size + max(gains.size, 5)) / 4)
    return math.ceil((together - gains.size) / max(channels, gains.output.shape[0]))


def worth_sweeping(gains: Gains, y: Float[Array, "trials N m"]) -> bool:
    """Each row of the matrices costs as much as one trial does."""
    trials, length, channels = y.shape
    stride = _stride(gains, channels)
    return length >= stride and trials >= stride * channels + gains.size


def _repeat(count: int, body: Callable[[UInt[Array, ""], Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` with one unsigned counter, which leaves XLA the least to compile."""
    return jax.lax.while_loop(
        lambda both: both[0] < count,
        lambda both: (both[0] + 1, body(*both)),
        (jnp.uint32(0), start),
    )[1]


def _first_time(number: UInt[Array, ""], stride: int, length: int) -> UInt[Array, ""]:
    """Of a stride. The first one is short, where the length leaves a remainder."""
    missing = -length % stride
    return jnp.maximum(number * stride, missing) - missing


def _matrices(gains: Gains, length: int, channels: int) -> Float[Array, "strides inputs results"]:
    """For each stride: from its centred samples, the state and a 1, to its means and the state."""
    form, size, stride = gains.form, gains.size, _stride(gains, channels)
    outputs, links = gains.output.shape[0], gains.links._replace(offset=form.zeros(channels, 1))
    row = np.arange(stride * channels + size + 1)[:, None, None]
    unit_state = form(Dense((row == stride * channels + np.arange(size)[:, None]) * 1.0))

    def step(time: Array, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        link, output, mean = take((links, gains.output, gains.mean), time)
        number = (time + -length % stride) // stride
        place, zero = time - _first_time(number, stride, length), np.uint32(0)
        unit_sample = jnp.where(row == place * channels + np.arange(channels)[:, None], 1.0, 0.0)
        state = link.advance(select(place == 0, unit_state, carry[0]), form(Dense(unit_sample)))[0]
        means = (output @ state).array() + jnp.where(row == row[-1], mean.array(), 0)
        matrices = carry[1]
        for part, column in (means, place * outputs), (state.array(), np.uint32(stride * outputs)):
            matrices = jax.lax.dynamic_update_slice(
                matrices, part[None, ..., 0], (number, zero, column)
            )
        return state.carried(), matrices

    # A short stride hands back the samples that it does not reach.
    blank = jnp.eye(len(row), stride * outputs + size)
    blank = jnp.broadcast_to(blank, (math.ceil(length / stride), *blank.shape))
    return _repeat(length, step, (unit_state.carried(), blank))[1]


@eqx.filter_custom_jvp
def sweep(gains: Gains, y: Float[Array, "trials N m"], present: Bool[Array, "N m"]) -> Swept:
    """A few trials at a time take their strides along their own rows."""
    (trials, length, channels), outputs, size = y.shape, gains.output.shape[0], gains.size
    matrices, stride = _matrices(gains, length, channels), _stride(gains, channels)
    offset = jnp.broadcast_to(gains.links.offset.array()[..., 0], present.shape)
    samples = held_to(present.ravel(), as_rows(y) - offset.ravel(), 0)
    # Writing the means over the samples halves the memory that the loop visits.
    in_place, width = outputs == channels, stride * channels

    def along_rows(row: Any, rows: int, swept: Swept) -> Swept:
        def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (before, means), matrix = carry, matrices[number]
            time, source = _first_time(number, stride, length), means if in_place else samples
            read = jax.lax.dynamic_slice(source, (row, time * channels), (rows, width))
            # If XLA repeated this product, it would copy all the samples in each step.
            after = contract(read, matrix[:width])
            after += multiply(before[:, -size:], matrix[width:-1]) + matrix[-1]
            return after, jax.lax.dynamic_update_slice(
                means, after[:, :-size], (row, time * outputs)
            )

        last, means = _repeat(len(matrices), step, (jnp.zeros((rows, matrices.shape[2])), swept[0]))
        return means, jax.lax.dynamic_update_slice(swept[1], last[:, -size:].sum(1), (row,))

    # As many rows as the prefetcher can follow, or enough for a fast matrix product.
    rows = min(trials, 8 if math.prod(matrices.shape[1:]) <= 300 else 128)
    swept = samples if in_place else jnp.zeros((trials, length * outputs)), jnp.zeros(trials)
    swept = _repeat(trials // rows, lambda tile, done: along_rows(tile * rows, rows, done), swept)
    if rest := trials % rows:
        swept = along_rows(np.uint32(trials - rest), rest, swept)
    return swept[0].reshape(trials, length, outputs), swept[1]


@sweep.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Swept, Swept]:
    # In reverse mode, each step of a loop that writes in place would copy all the results.
    gains, y, present = primals

    def by_vmap(gains: Gains, y: Float[Array, "trials N m"]) -> Swept:
        def one(samples: Float[Array, "N m"]) -> tuple[Array, Array]:
            filtered = run_forward(gains, held_to(present, samples))[0]
            return filtered.mean.array()[..., 0], filtered.last.sum()

        return map_trials(one, y)

    return eqx.filter_jvp(by_vmap, (gains, y), tuple(tangents[:2]))
