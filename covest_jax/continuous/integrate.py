"""The estimator over one step of the record, during which y is held.

The equations are linear in the state and in y. They are solved once, for an identity
matrix of both, and the resulting map serves every trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.continuous.equations import Equations
from covest_jax.continuous.jacobians import through_jacobian
from covest_jax.continuous.options import Integration
from covest_jax.continuous.terms import (
    FilterState,
    FilterTerm,
    FixedPointState,
    FixedPointTerm,
    gain,
)
from covest_jax.core.arrays import Scalar, epsilon
from covest_jax.core.unstable import stable_controller
from covest_jax.linalg.matrix import multiply

MOST_STEPS = 1_000_000  # This limit is for one interval.


class IntervalSolution(NamedTuple):
    """`reached` is the part of the interval that was covered before an escape or a stall."""

    end: FilterState | FixedPointState
    reached: Scalar
    escaped: Bool[Array, ""]
    stalled: Bool[Array, ""]


class _Centred(NamedTuple):
    """A source of equations for y less its offset."""

    at: Callable[[Scalar], Equations]

    def equations(self, t: Scalar, p: Scalar | None = None, artificial: bool = False) -> Equations:
        now = self.at(t)
        return now._replace(offset=jnp.zeros_like(now.offset))


def _row_rates(now: Equations, riccati: Array) -> Float[Array, " r"]:
    """Find how fast each row of the observation shrinks D, or inflates it if negative."""
    return jnp.sum(gain(now, riccati)[1].T * now.observation, 1)


def _typical_sizes(
    now: Equations, start: FilterState | FixedPointState, duration: Scalar
) -> PyTree:
    """Find what an error in each entry is measured against, so that units do not matter.

    The smoother's integrals follow from the rest, and are left out as infinite.
    """
    riccati = start.riccati if isinstance(start, FilterState) else start.filter.riccati
    variance = abs(jnp.diag(riccati)) + duration * jnp.diag(now.intensity)
    if now.cross is not None:
        power = abs(jnp.sum(now.observation * now.cross.T, 1))
        variance += (now.cross**2 / jnp.where(power > 0, power, jnp.inf)).sum(1)
    state = jnp.sqrt(variance)
    inputs = multiply(now.inlet.T, multiply(abs(now.feedback), state[:, None]))
    sizes: PyTree = FilterState(jnp.outer(state, state), state[:, None] / jnp.append(state, inputs))
    if isinstance(start, FixedPointState):
        ignored = (jnp.full_like(part, jnp.inf) for part in start[2:])
        sizes = FixedPointState(sizes, state[:, None] / state, *ignored)
    flat = ravel_pytree(sizes)[0]
    return jnp.where(flat > 0, flat, jnp.inf)


def _largest(errors: Array) -> Array:
    # A first step that overflows must be rejected, and NaN would never shrink it.
    return jnp.where(jnp.isnan(errors), jnp.inf, abs(errors)).max()


def _fastest_rate(now: Equations, riccati: Array) -> Scalar:
    """Give at least about √2 times the filter's fastest pole, whatever the states' units."""
    loop = now.drift - multiply(gain(now, riccati)[1], now.observation)
    return jnp.sqrt(jnp.trace(loop) ** 2 + abs(jnp.sum(loop * loop.T)))


def identity_map(now: Equations, riccati: Array, smoothing: bool) -> FilterState | FixedPointState:
    size, inputs = len(riccati), len(now.offset)
    start = FilterState(riccati, jnp.eye(size, size + inputs))
    if not smoothing:
        return start
    return FixedPointState(start, jnp.eye(size), jnp.zeros_like(start.state), 0 * jnp.eye(size))


def solve_interval(
    at: Callable[[Scalar], Equations],
    riccati: Float[Array, "n n"],
    duration: Scalar,
    integration: Integration,
    *,
    smoothing: bool,
    bounded: bool,
) -> IntervalSolution:
    """Solve from D = `riccati`. `at` gives the equations at a fraction of the interval."""
    first = at(jnp.zeros(()))
    size, inputs = len(riccati), len(first.offset)
    kind = FixedPointTerm if smoothing else FilterTerm
    unravel = ravel_pytree(identity_map(first, riccati, smoothing))[1]
    tolerance = max(1e-7, 50 * epsilon())

    def solve(riccati: Array, duration: Scalar) -> Array:
        term = kind(_Centred(at), lambda _: jnp.eye(inputs, size + inputs, size))
        start = identity_map(first, riccati, smoothing)
        sizes, rate = jax.lax.stop_gradient(
            (_typical_sizes(first, start, duration), abs(_row_rates(first, riccati)).sum())
        )
        pace = jax.lax.stop_gradient(duration * (rate + abs(jnp.diag(first.drift)).max()))

        def field(fraction: Scalar, flat: Array, _: object) -> Array:
            return duration * ravel_pytree(term.vf(fraction, unravel(flat), None))[0]

        def guarded(fraction: Scalar, flat: Array, _: object) -> Array:
            """In reverse mode, a rejected step that overflowed would make the gradient NaN."""
            finite = jnp.isfinite(field(fraction, jax.lax.stop_gradient(flat), None)).all()
            return jnp.where(finite, field(fraction, jnp.where(finite, flat, 0), None), jnp.nan)

        def escaping(t: Scalar, y: Array, args: None, **_: object) -> Array:
            growth = -_row_rates(at(t), y[: size * size].reshape(size, size)).sum()
            return duration * growth > (1 + pace) / (10 * tolerance)

        def longest(t: Scalar, y: Array) -> Scalar:
            return 2 / (duration * _fastest_rate(at(t), y[: size * size].reshape(size, size)))

        # A settled solution shows no error on an unstable step, but its derivatives explode.
        controller = integration.controller or stable_controller(
            rtol=tolerance, atol=0.01 * tolerance * sizes, norm=_largest, longest=longest
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field if integration.adjoint is None else guarded),
            integration.chosen_solver,
            t0=0.0,
            t1=1.0,
            dt0=1.0,  # A traced value would make diffrax check it through a callback.
            y0=ravel_pytree(start)[0],
            stepsize_controller=controller,
            adjoint=integration.chosen_adjoint,
            event=diffrax.Event(escaping) if bounded else None,
            max_steps=MOST_STEPS,
            throw=False,
        )
        escaped = solution.result == diffrax.RESULTS.event_occurred
        stalled = ~diffrax.is_okay(solution.result)
        ending = jnp.array([solution.ts[-1], escaped, stalled])  # type: ignore[index]
        return jnp.concatenate([solution.ys[-1], jax.lax.stop_gradient(ending)])  # type: ignore[index]

    if integration.adjoint is None:
        flat = through_jacobian(solve, riccati, duration)
    else:
        flat = solve(riccati, duration)
    return IntervalSolution(unravel(flat[:-3]), flat[-3], flat[-2] > 0, flat[-1] > 0)
