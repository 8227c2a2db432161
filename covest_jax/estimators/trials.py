"""Running one trial's computation over many, with gains computed once where possible."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.core.faults import Check, Faults
from covest_jax.recursions.layout import held_to, map_trials

Samples: TypeAlias = Float[Array, "N m"]
Presence: TypeAlias = Bool[Array, "N m"]
Presences: TypeAlias = Bool[Array, "*trials N m"] | None
# Given which samples exist, a plan does all it can without their values. It returns the
# function that finishes one trial: a result of its own, one that such trials share, checks.
Finish: TypeAlias = Callable[[Samples], tuple[Any, Any, list[Check]]]
Screen: TypeAlias = Callable[[Samples], list[Check]]  # the checks that precede a plan's own
Plan: TypeAlias = Callable[[Presence], Finish]


@dataclasses.dataclass(frozen=True)
class Sweeping:
    """A `Finish` with a faster way through all trials, whose checks have a trial axis."""

    one: Finish
    many: Callable[[Float[Array, "trials N m"]], tuple[Any, list[Check]]]
    pays: Callable[[Float[Array, "trials N m"]], bool]

    def __call__(self, y: Samples) -> tuple[Any, Any, list[Check]]:
        return self.one(y)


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


def _reported(finish: Finish, samples: Samples, screen: Screen) -> tuple[Any, Any, Faults]:
    own, common, later_checks = finish(samples)
    return own, common, Faults.of(screen(samples) + later_checks)


def run_together(
    plan: Plan, y: Float[Array, "*trials N m"], screen: Screen, present: Presence | None = None
) -> tuple[Any, Any, Faults]:
    """With the gains of the first trial. A trial with other gaps fails.

    The result that trials share is given once.
    """
    trials = y.reshape(-1, *y.shape[-2:])
    present = ~jnp.isnan(trials[0]) if present is None else present
    finish = plan(present)
    if y.ndim == 2:
        return _reported(finish, y, screen)
    if isinstance(finish, Sweeping) and finish.pays(trials):
        own, checks = finish.many(trials)
        results = own, Faults.of(screen(trials) + checks)
    else:
        results = map_trials(lambda y: _reported(finish, held_to(present, y), screen)[::2], trials)
    own, faults = jax.tree.map(lambda leaf: leaf.reshape(y.shape[:-2] + leaf.shape[1:]), results)
    return own, finish(jnp.zeros(y.shape[-2:]))[1], faults


def run_plan(
    plan: Plan,
    y: Float[Array, "*trials N m"],
    screen: Screen,
    same_gaps: bool | None,
    abreast: Callable[[], bool],
) -> tuple[Any, Any, Faults]:
    """Carry out a plan for every trial. `abreast` is for those with gains of their own."""

    @jax.jit  # so that both branches share one trace
    def alone(samples: Samples, present: Presence) -> tuple[Any, Any, Faults]:
        return _reported(plan(present), samples, screen)

    def together(present: Presence | None) -> tuple[Any, Any, Faults]:
        if y.ndim == 2 and present is not None:
            return alone(y, present)
        own, common, faults = run_together(plan, y, screen, present)
        return own, jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, y.shape[:-2]), common), faults

    def apart() -> tuple[Any, Any, Faults]:
        return map_trials(lambda one: alone(one, ~jnp.isnan(one)), y, y.ndim > 2 and abreast())

    if same_gaps is not None:
        return together(None) if same_gaps else apart()
    present, alike = _common_presence(y)
    # Without the checkpoint, a gradient would fill in the unused branch's intermediates.
    return jax.lax.cond(alike, lambda: together(present), jax.checkpoint(apart))
