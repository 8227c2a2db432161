"""One function over many trials, laid out to suit the cache.

`vmap` of a loop turns the samples time-major and the results back, which takes longer than
the filter does. `map_trials` does that in small chunks, or avoids it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Trials in one chunk stay in the cache while they are turned time-major and back.
_CHUNK = 64
_FEWEST_ABREAST = 16


def on_cpu() -> bool:
    """An accelerator wants all trials at once."""
    return jax.default_backend() == "cpu"


def map_trials(
    function: Callable[[Any], Any], y: Float[Array, "*trials N m"], abreast: bool = True
) -> Any:
    """Trials run `abreast` if a step is small. A larger one vectorizes by itself."""
    leading = y.shape[:-2]
    if not leading:
        return function(y)
    flat = y.reshape(-1, *y.shape[-2:])
    if on_cpu() and (not abreast or len(flat) < _FEWEST_ABREAST):
        results = jax.lax.map(lambda row: function(row.reshape(y.shape[-2:])), as_rows(flat))
    elif on_cpu() and len(flat) > 8 * _CHUNK:
        results = _in_chunks(function, flat)
    else:
        results = jax.vmap(function)(flat)
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), results)


def _in_chunks(function: Callable[[Any], Any], y: Float[Array, "trials N m"]) -> Any:
    """Written in place, with a last chunk that overlaps; `lax.map` would copy and compile twice."""
    batched = jax.jit(jax.vmap(lambda row: function(row.reshape(y.shape[1:]))))
    rows = as_rows(y)

    def fill(results: Any, start: Any) -> tuple[Any, None]:
        chunk = batched(jax.lax.dynamic_slice_in_dim(rows, start, _CHUNK))
        place = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, results, chunk), None

    shapes = jax.eval_shape(batched, rows[:_CHUNK])
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y), *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.scan(fill, blank, np.arange(0, len(y), _CHUNK, dtype=np.uint32))[0]


def as_rows(y: Float[Array, "trials N m"]) -> Float[Array, "trials values"]:
    # On its way into a loop, XLA would copy an array with a last axis of 1.
    return y.reshape(len(y), -1)


def held_to(present: Bool[Array, "..."], y: Float[Array, "..."], gap: float = jnp.nan) -> Array:
    """The samples, which spoil the estimate if their gaps are not those that the gains assume."""
    missing = jnp.isnan(y)
    return jnp.where(missing == present, jnp.inf, jnp.where(missing, gap, y))
