"""Running one trial's computation over many, with gains computed once where possible."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Trials in one chunk stay in the cache while they are turned time-major and back.
_CHUNK = 256


def _chunk_size(trials: int) -> int:
    """Prefer a divisor: a remainder would compile the whole computation again."""
    sizes = range(_CHUNK, _CHUNK // 4, -1)
    return next((size for size in sizes if trials % size == 0), _CHUNK)


def map_trials(function: Callable[[Any], Any], y: Float[Array, "*trials N m"]) -> Any:
    leading = y.shape[:-2]
    if not leading:
        return function(y)
    flat = y.reshape(-1, *y.shape[-2:])
    if len(flat) <= 2 * _CHUNK:
        results = jax.vmap(function)(flat)
    else:
        results = jax.lax.map(function, flat, batch_size=_chunk_size(len(flat)))
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), results)


def _first_and_all_alike(masks: Bool[Array, "trials N m"]) -> tuple[Array, Array]:
    return masks[0], (masks == masks[0]).all()


@jax.custom_batching.custom_vmap
def _across_vmap(mask: Bool[Array, "N m"], alike: Bool[Array, ""]) -> tuple[Array, Array]:
    return mask, alike


@_across_vmap.def_vmap
def _(_size: int, batched: list[bool], mask: Array, alike: Array) -> Any:
    """Under `vmap` the results have no batch axis, so `lax.cond` on them is a real branch."""
    alike = jnp.all(alike)
    if batched[0]:
        mask, same = _first_and_all_alike(mask)
        alike = alike & same
    return _across_vmap(mask, alike), (False, False)


def common_presence(y: Float[Array, "*trials N m"]) -> tuple[Bool[Array, "N m"], Bool[Array, ""]]:
    """Which samples the first trial has, and whether all trials have the same ones."""
    present = ~jnp.isnan(y)
    if y.ndim == 2:
        return _across_vmap(present, jnp.asarray(True))
    return _across_vmap(*_first_and_all_alike(present.reshape(-1, *y.shape[-2:])))
