"""Mapping a function over trials, in a layout that suits the cache.

`vmap` of a loop turns the samples time-major and the results back, which takes longer than
the filter does. The other layouts do that in small chunks, or avoid it.
"""

import enum
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Tree

#: This many trials stay in the cache while they are turned time-major and back.
CHUNK = 64


class Layout(enum.StrEnum):
    IN_TURN = enum.auto()
    CHUNKED = enum.auto()
    VMAPPED = enum.auto()


def choose_layout(trials: int, is_step_small: bool) -> Layout:
    """Choose for a CPU, on which a large step vectorizes by itself."""
    if trials < 16 or not is_step_small:
        return Layout.IN_TURN
    return Layout.CHUNKED if trials > 8 * CHUNK else Layout.VMAPPED


def map_trials(
    function: Callable[[Float[Array, "N m"]], Tree], y: Float[Array, "trials N m"], layout: Layout
) -> Tree:
    def of_row(row: Float[Array, " values"]) -> Tree:
        return function(row.reshape(y.shape[1:]))

    if layout is Layout.VMAPPED:
        return jax.vmap(function)(y)
    if layout is Layout.IN_TURN:
        return jax.lax.map(of_row, as_rows(y))
    # Results are written in place, and the last chunk overlaps the one before it.
    # `lax.map` would copy them, and compile the function again for the remainder.
    rows = as_rows(y)

    @jax.jit
    @jax.checkpoint  # A gradient then stores nothing of a chunk but where it starts.
    def batched(start: Array) -> Tree:
        return jax.vmap(of_row)(jax.lax.dynamic_slice_in_dim(rows, start, CHUNK))

    def fill(results: Tree, start: Array) -> tuple[Tree, None]:
        place = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, results, batched(start)), None

    shapes = jax.eval_shape(batched, np.uint32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y), *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.scan(fill, blank, jnp.arange(0, len(y), CHUNK, dtype=np.uint32))[0]


def as_rows(y: Float[Array, "trials N m"]) -> Float[Array, "trials values"]:
    # On its way into a loop, XLA would copy an array with a last axis of 1.
    return y.reshape(len(y), -1)
