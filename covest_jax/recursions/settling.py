"""Skipping the covariance recursion of a constant system once it has settled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.algebra import Dense, Matrix, scan
from covest_jax.core.arrays import epsilon

# (system, carry, mask) -> (carry, outputs), where the carry starts with the covariance.
Step = Callable[[Any, Any, Matrix], tuple[Any, Any]]

STRETCH = 128


def _every_step(step: Step, system: Any, start: Any, present: Bool[Array, "N m"]) -> Any:
    return scan(functools.partial(step, system), start, Dense(present[..., None].astype(float)))


def _has_settled(before: Matrix, after: Matrix) -> Bool[Array, ""]:
    deviation = jnp.sqrt(abs(after.diagonal().array()))
    return (abs((after - before).array()) <= 8 * epsilon() * deviation * deviation.T).all()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def scan_until_settled(step: Step, system: Any, start: Any, present: Bool[Array, "N m"]) -> Any:
    """Repeat the last outputs while samples are complete and the covariance stands still.

    It stands still when both one step and a whole stretch change it by rounding alone.
    """

    def stretch(state: Any, present: Bool[Array, "stretch m"]) -> tuple[Any, Any]:
        carry, last, settled = state

        def repeat() -> tuple[Any, Any]:
            return state, jax.tree.map(lambda x: jnp.broadcast_to(x, (STRETCH, *x.shape)), last)

        def compute() -> tuple[Any, Any]:
            def remembering(carries: Any, mask: Matrix) -> tuple[Any, Any]:
                after, outputs = step(system, carries[1], mask)
                return (carries[1], after), outputs

            masks = Dense(present[..., None].astype(float))
            (before, after), outputs = scan(remembering, (carry, carry), masks)
            still = _has_settled(before[0], after[0]) & _has_settled(carry[0], after[0])
            return (after, jax.tree.map(lambda x: x[-1], outputs), still & present.all()), outputs

        return jax.lax.cond(settled & present.all(), repeat, compute)

    length, channels = present.shape
    padded = jnp.pad(present, [(0, -length % STRETCH), (0, 0)], constant_values=True)
    shapes = jax.eval_shape(step, system, start, Dense(jnp.ones((channels, 1))))[1]
    blank = jax.tree.map(jnp.zeros_like, shapes)
    (carry, _, _), outputs = jax.lax.scan(
        stretch, (start, blank, jnp.asarray(False)), padded.reshape(-1, STRETCH, channels)
    )
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


@scan_until_settled.defjvp
def _(step: Step, primals: Any, tangents: Any) -> Any:
    # Derivatives may still be moving when the covariance has settled, so they take every step.
    return jax.jvp(functools.partial(_every_step, step), primals, tangents)
