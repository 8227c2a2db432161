"""Skipping the covariance recursion of a constant system once it reaches its steady state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from covest_jax.core.arrays import epsilon
from covest_jax.core.unstable import batched_with
from covest_jax.kalman.extremes import Extremes
from covest_jax.kalman.forward import Kept, keeping_step
from covest_jax.kalman.step import State
from covest_jax.kalman.system import System
from covest_jax.linalg import Dense, Matrix, columns, scan, varies, where

_SEGMENT = 128


class _Carry(NamedTuple):
    """What a segment leaves for the next, which repeats it if it ended steady."""

    state: State
    last: Kept
    met: Extremes
    is_steady: Bool[Array, ""]


def may_pay(system: System, length: int) -> bool:
    """A small system's step costs less than looking for its steady state would save."""
    is_large = not (system.form.unrolled or system.care.factored)
    return is_large and not any(varies(system)) and length > 4 * _SEGMENT


def _covariance_step(system: System, state: State, observed: Matrix) -> tuple[State, Kept]:
    """Take a step, and drop the outputs that need not be copied for each time."""
    after, kept = keeping_step(state, (system, system.offset, observed))
    dropped: PyTree = None
    return after._replace(mean=state.mean), kept._replace(mean=dropped, residual=dropped)


def _is_unchanged(before: State, after: State) -> Bool[Array, ""]:
    deviation = jnp.sqrt(abs(after.covariance.diagonal().array()))
    change = abs((after.covariance - before.covariance).array())
    return (change <= 8 * epsilon() * deviation * deviation.T).all()


@jax.custom_jvp
def scan_until_steady(system: System, observed: Bool[Array, "N m"]) -> tuple[State, Kept]:
    """Repeat the last outputs for as long as samples are complete and the covariance is steady.

    It is steady when both one step and a whole segment of steps change it by rounding alone.
    """

    def segment(carry: _Carry, inputs: tuple[Array, Array]) -> tuple[_Carry, Kept]:
        (state, last, met, steady), (observed, in_record) = carry, inputs
        so_far = state.extremes

        def repeat() -> PyTree:
            outputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (_SEGMENT, *x.shape)), last)
            return carry._replace(state=state._replace(extremes=so_far.then(met))), outputs

        def keeping_previous(states: tuple[State, State], now: tuple[Matrix, Array]) -> PyTree:
            before, (mask, exists) = states[1], now
            after, output = _covariance_step(system, before, mask)
            # A stream resumes from the last covariance, so padding must leave it alone.
            covariance = where(exists, after.covariance, before.covariance)
            return (before, after._replace(covariance=covariance)), output

        def compute() -> PyTree:
            masks = columns(observed.astype(float), system.form)
            (before, after), outputs = scan(keeping_previous, (state, state), (masks, in_record))
            steady = _is_unchanged(before, after) & _is_unchanged(state, after) & observed.all()
            last = jax.tree.map(lambda x: x[-1], outputs)
            return _Carry(after, last, after.extremes.since(so_far), steady), outputs

        return jax.lax.cond(steady & observed.all(), repeat, compute)

    (length, channels), start = observed.shape, system.initial_state
    padded = jnp.pad(observed, [(0, -length % _SEGMENT), (0, 0)], constant_values=True)
    shapes = jax.eval_shape(_covariance_step, system, start, Dense(jnp.ones((channels, 1))))[1]
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    carry = _Carry(start, nothing, start.extremes, jnp.asarray(False))
    in_record = jnp.arange(len(padded)) < length
    segments = padded.reshape(-1, _SEGMENT, channels), in_record.reshape(-1, _SEGMENT)
    (last, *_), outputs = jax.lax.scan(segment, carry, segments)
    outputs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)
    return batched_with((system, observed), (last, outputs))


@scan_until_steady.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    # Derivatives may still be moving when the covariance is steady, so they take every step.
    def every_step(system: System) -> tuple[State, Kept]:
        masks = columns(primals[1].astype(float), system.form)
        found = scan(lambda *now: _covariance_step(system, *now), system.initial_state, masks)
        return batched_with(primals, found)

    return jax.jvp(every_step, primals[:1], tangents[:1])
