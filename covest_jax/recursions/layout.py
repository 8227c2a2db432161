"""Passes over many trials, laid out to suit the cache.

`vmap` of a loop turns the samples time-major and the results back, which takes longer than
the filter does. `map_trials` does that in small chunks, and `sweep` avoids it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.algebra import SLOW_TURNS, Dense, Matrix, scan
from covest_jax.recursions.forward import Gains, run_forward

# Enough to hide the cost of a loop's turn, and few enough for the prefetcher to follow.
_MOST_ROWS = 128 if SLOW_TURNS else 16
# Trials in one chunk stay in the cache while they are turned time-major and back.
_CHUNK = 64

# The means, and each trial's sum of its last state, which shows any fault.
Swept = tuple[Float[Array, "trials N d"], Float[Array, " trials"]]


def on_cpu() -> bool:
    """An accelerator wants all trials at once."""
    return jax.default_backend() == "cpu"


def map_trials(function: Callable[[Any], Any], y: Float[Array, "*trials N m"]) -> Any:
    leading = y.shape[:-2]
    if not leading:
        return function(y)
    flat = y.reshape(-1, *y.shape[-2:])
    chunked = len(flat) > 8 * _CHUNK and on_cpu()
    results = _in_chunks(function, flat) if chunked else jax.vmap(function)(flat)
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), results)


def _in_chunks(function: Callable[[Any], Any], y: Float[Array, "trials N m"]) -> Any:
    """Written in place, with a last chunk that overlaps; `lax.map` would copy and compile twice."""
    batched = jax.jit(jax.vmap(lambda row: function(row.reshape(y.shape[1:]))))
    rows = _as_rows(y)

    def fill(results: Any, start: Array) -> tuple[Any, None]:
        chunk = batched(jax.lax.dynamic_slice_in_dim(rows, start, _CHUNK))
        place = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, results, chunk), None

    shapes = jax.eval_shape(batched, rows[:_CHUNK])
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y), *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.scan(fill, blank, jnp.arange(0, len(y), _CHUNK))[0]


def _as_rows(y: Float[Array, "trials N m"]) -> Float[Array, "trials values"]:
    # On its way into a loop, XLA would copy an array with a last axis of 1.
    return y.reshape(len(y), -1)


def held_to(present: Bool[Array, "..."], y: Float[Array, "..."], gap: float = jnp.nan) -> Array:
    """The samples, which spoil the estimate if their gaps are not those that the gains assume."""
    missing = jnp.isnan(y)
    return jnp.where(missing == present, jnp.inf, jnp.where(missing, gap, y))


@eqx.filter_custom_jvp
def sweep(gains: Gains, y: Float[Array, "trials N m"], present: Bool[Array, "N m"]) -> Swept:
    """The filter's means, for which a few trials at a time step along their own rows."""
    (trials, length, channels), form = y.shape, gains.form
    rows = math.ceil(trials / math.ceil(trials / _MOST_ROWS))
    outputs, times = gains.output.shape[0], jnp.arange(length, dtype=jnp.uint32)
    y = _as_rows(y)

    def along_rows(results: Swept, row: Array) -> tuple[Swept, None]:
        def step(carry: tuple[Matrix, Array], inputs: Any) -> tuple[Any, None]:
            (state, means), (time, link, output, mean, exists) = carry, inputs
            samples = jax.lax.dynamic_slice(y, (row, time * channels), (rows, channels))
            known = held_to(exists.array()[0], samples, 0)
            state = link.advance(state, form(Dense(known[..., None])))[0]
            new = jnp.broadcast_to((output @ state + mean).array()[..., 0], (rows, outputs))
            return (state, jax.lax.dynamic_update_slice(means, new, (row, time * outputs))), None

        start = form(Dense(jnp.zeros((rows, gains.size, 1))))
        inputs = times, gains.links, gains.output, gains.mean, Dense(present[:, None])
        (last, means), _ = scan(step, (start, results[0]), inputs)
        return (means, jax.lax.dynamic_update_slice(results[1], last.sum(), (row,))), None

    # A slice that would pass the end moves back, so the last rows overlap those before.
    blank = jnp.zeros((trials, length * outputs)), jnp.zeros(trials)
    means, last = jax.lax.scan(along_rows, blank, jnp.arange(0, trials, rows, jnp.uint32))[0]
    return means.reshape(trials, length, outputs), last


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
