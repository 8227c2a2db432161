"""Running one trial's computation over many, with gains computed once where possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.core.faults import Check, Faults

Samples: TypeAlias = Float[Array, "N m"]
Presence: TypeAlias = Bool[Array, "N m"]
# Given which samples exist, a plan does all it can without their values. It returns the
# function that finishes one trial: a result of its own, one that such trials share, checks.
Finish: TypeAlias = Callable[[Samples], tuple[Any, Any, list[Check]]]
Screen: TypeAlias = Callable[[Samples], list[Check]]  # the checks that precede a plan's own
Plan: TypeAlias = Callable[[Presence], Finish]

# Trials in one chunk stay in the cache while they are turned time-major and back.
_CHUNK = 125


def map_trials(function: Callable[[Any], Any], y: Float[Array, "*trials N m"]) -> Any:
    leading = y.shape[:-2]
    if not leading:
        return function(y)
    flat = y.reshape(-1, *y.shape[-2:])
    results = jax.vmap(function)(flat) if len(flat) <= 4 * _CHUNK else _in_chunks(function, flat)
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), results)


def _in_chunks(function: Callable[[Any], Any], y: Float[Array, "trials N m"]) -> Any:
    """Written in place, with a last chunk that overlaps; `lax.map` would copy and compile twice."""
    batched = jax.jit(jax.vmap(function))

    def fill(results: Any, start: Array) -> tuple[Any, None]:
        chunk = batched(jax.lax.dynamic_slice_in_dim(y, start, _CHUNK))
        place = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, results, chunk), None

    shapes = jax.eval_shape(batched, y[:_CHUNK])
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y), *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.scan(fill, blank, jnp.arange(0, len(y), _CHUNK))[0]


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


def _common_presence(y: Float[Array, "*trials N m"]) -> tuple[Bool[Array, "N m"], Bool[Array, ""]]:
    """Which samples the first trial has, and whether all trials have the same ones."""
    if y.ndim == 2:
        return _across_vmap(~jnp.isnan(y), jnp.asarray(True))
    trials = jax.lax.stop_gradient(y).reshape(-1, *y.shape[-2:])
    # A sum finds out that nothing is missing faster than comparing masks does.
    alike = jax.lax.cond(
        eqxi.unvmap_any(jnp.isnan(trials.sum())),
        lambda: _first_and_all_alike(~jnp.isnan(trials))[1],
        lambda: jnp.asarray(True),
    )
    return _across_vmap(~jnp.isnan(trials[0]), alike)


def run_plan(
    plan: Plan, y: Float[Array, "*trials N m"], same_gaps: bool | None, screen: Screen
) -> tuple[Any, Any, Faults]:
    """Carry out a plan for every trial."""

    def reported(finish: Finish, samples: Samples) -> tuple[Any, Any, Faults]:
        own, common, later_checks = finish(samples)
        return own, common, Faults.of(screen(samples) + later_checks)

    def spread(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, y.shape[:-2] + leaf.shape)

    def together(present: Presence) -> tuple[Any, Any, Faults]:
        finish = plan(present)
        if y.ndim == 2:
            return reported(finish, y)
        own, faults = map_trials(lambda samples: reported(finish, samples)[::2], y)
        return own, jax.tree.map(spread, finish(jnp.zeros(y.shape[-2:]))[1]), faults

    def apart() -> tuple[Any, Any, Faults]:
        return map_trials(lambda samples: reported(plan(~jnp.isnan(samples)), samples), y)

    if same_gaps is False:
        return apart()
    if same_gaps:
        return together(~jnp.isnan(y.reshape(-1, *y.shape[-2:])[0]))
    present, alike = _common_presence(y)
    # Without the checkpoint, a gradient would fill in the unused branch's intermediates.
    return jax.lax.cond(alike, lambda: together(present), jax.checkpoint(apart))
