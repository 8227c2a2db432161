"""Skipping the covariance recursion of a constant system once it reaches its steady state."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from covest_jax.core.arrays import epsilon
from covest_jax.kalman.extremes import Extremes
from covest_jax.kalman.filter import Output, step
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import Dense, Matrix, columns, scan, varies, where

_SEGMENT = 128


class _Carry(NamedTuple):
    """What a segment leaves for the next, which repeats it if it ended steady."""

    state: State
    last: Output
    met: Extremes
    is_steady: Bool[Array, ""]


def may_pay(system: System, length: int) -> bool:
    """A small system's step costs less than looking for its steady state would save."""
    return not system.form.unrolled and not any(varies(system)) and length > 4 * _SEGMENT


def _covariance_step(system: System, state: State, observed: Matrix) -> tuple[State, Output]:
    """Take a step, and drop the outputs that need not be copied for each time."""
    after, output = step(state, (system, system.offset, observed))
    taken: PyTree = output.correction.step
    H = taken.whitener and taken.observation
    taken = taken._replace(transition=None, offset=None, observation=H)
    dropped: PyTree = None
    kept = output._replace(mean=dropped, correction=Correction(taken, dropped))
    return after._replace(mean=state.mean), kept


def _is_unchanged(before: State, after: State) -> Bool[Array, ""]:
    deviation = jnp.sqrt(abs(after.covariance.diagonal().array()))
    change = abs((after.covariance - before.covariance).array())
    return (change <= 8 * epsilon() * deviation * deviation.T).all()


@jax.custom_jvp
def scan_until_steady(system: System, observed: Bool[Array, "N m"]) -> tuple[State, Output]:
    """Repeat the last outputs for as long as samples are complete and the covariance is steady.

    It is steady when both one step and a whole segment of steps change it by rounding alone.
    """

    def segment(carry: _Carry, inputs: tuple[Array, Array]) -> tuple[_Carry, Output]:
        (state, last, met, steady), (observed, in_record) = carry, inputs
        so_far = cast(Extremes, state.extremes)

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
            return _Carry(
                after, last, cast(Extremes, after.extremes).since(so_far), steady
            ), outputs

        return jax.lax.cond(steady & observed.all(), repeat, compute)

    (length, channels), start = observed.shape, system.initial_state
    padded = jnp.pad(observed, [(0, -length % _SEGMENT), (0, 0)], constant_values=True)
    shapes = jax.eval_shape(_covariance_step, system, start, Dense(jnp.ones((channels, 1))))[1]
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    carry = _Carry(start, nothing, cast(Extremes, start.extremes), jnp.asarray(False))
    in_record = jnp.arange(len(padded)) < length
    segments = padded.reshape(-1, _SEGMENT, channels), in_record.reshape(-1, _SEGMENT)
    (last, *_), outputs = jax.lax.scan(segment, carry, segments)
    return last, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


@scan_until_steady.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    # Derivatives may still be moving when the covariance is steady, so they take every step.
    def every_step(system: System) -> tuple[State, Output]:
        masks = columns(primals[1].astype(float), system.form)
        return scan(lambda *now: _covariance_step(system, *now), system.initial_state, masks)

    return jax.jvp(every_step, primals[:1], tangents[:1])
