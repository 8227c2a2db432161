"""Least squares on a grid, where every step has the same equations and one solve serves all.

Over a step with y held, whatever D and x are at its start, and with G = (I + D J)⁻¹:

    D ← A G D Aᵀ + C        x ← A G (x + D E y) + B y

The five matrices come from the exponential of the Riccati equation's Hamiltonian over a
short step, which is then doubled. No stiffness limits that.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.continuous.equations import Equations
from covest_jax.core.arrays import Flags, Scalar
from covest_jax.core.errors import Check
from covest_jax.core.unstable import any_under_vmap
from covest_jax.kalman.forward import Gains
from covest_jax.kalman.passages import AffinePassage
from covest_jax.kalman.system import breakdown_check
from covest_jax.kernels.discretization import by_doubling, exponential_change, rate_bound
from covest_jax.linalg import Dense, Matrix, form_for, inverse, map_matrices, scan
from covest_jax.linalg.matrix import multiply

#: Each set of channels that may be missing needs a solve of its own.
MOST_CHANNELS = 3


class RiccatiMap(NamedTuple):
    change: Matrix  # A - I, which keeps slow modes accurate through the doublings
    covariance: Matrix  # C
    information: Matrix  # J
    gain: Matrix  # B
    sample_information: Matrix  # E


def _applied(over_step: RiccatiMap, riccati: Matrix) -> tuple[Matrix, AffinePassage]:
    """Return D at the end of the step, and the step itself."""
    identity = Dense(jnp.eye(riccati.shape[0]))
    shrink = inverse(identity + riccati @ over_step.information)
    free = identity + over_step.change
    transition, information = free @ shrink, (over_step.information @ shrink).symmetric()
    carried = transition @ riccati
    step = AffinePassage(
        transition=transition,
        gain=carried @ over_step.sample_information + over_step.gain,
        passing=transition.T,
        state_information=information.scaled(-1),
        sample_information=shrink.T @ over_step.sample_information,
        information=information,
    )
    return (carried @ free.T + over_step.covariance).symmetric(), step


def _doubled(half: RiccatiMap) -> RiccatiMap:
    change = half.change
    covariance, step = _applied(half, half.covariance)
    free = Dense(jnp.eye(change.shape[0])) + change
    corrected = step.transition @ half.covariance @ half.information @ free
    by_sample = step.sample_information + step.state_information @ half.gain
    return RiccatiMap(
        change.scaled(2) + change @ change - corrected,
        covariance,
        (half.information + free.T.sandwich(step.information)).symmetric(),
        step.transition @ half.gain + step.gain,
        half.sample_information + free.T @ by_sample,
    )


@jax.jit  # All paths then share one trace.
def _riccati_map(now: Equations, duration: Scalar) -> RiccatiMap:
    size, weighted = len(now.drift), multiply(now.observation.T, now.weight)
    learning = multiply(weighted, now.observation)
    # The columns are for the state, its adjoint and the held sample.
    rows = [[now.drift, now.intensity, 0 * weighted], [learning, -now.drift.T, -weighted]]
    hamiltonian = jnp.pad(jnp.block(rows), [(0, len(now.weight)), (0, 0)])

    def over_short(step: Array) -> RiccatiMap:
        moved = exponential_change(hamiltonian, step)
        state, adjoint = (
            [Dense(part) for part in jnp.split(moved[start : start + size], [size, 2 * size], 1)]
            for start in (0, size)
        )
        back = inverse(Dense(jnp.eye(size)) + adjoint[1])
        by_sample = (back @ adjoint[2]).scaled(-1)
        return RiccatiMap(
            (back @ adjoint[1]).T.scaled(-1),
            (state[1] @ back).symmetric(),
            (back @ adjoint[0]).symmetric(),
            state[2] + state[1] @ by_sample,
            by_sample,
        )

    coupling = jnp.sqrt(rate_bound(now.intensity)) * jnp.sqrt(rate_bound(learning))
    return by_doubling(over_short, _doubled, rate_bound(now.drift) + coupling, duration)


class Solution(NamedTuple):
    """A map for each set of channels that a sample may have, and the matrices that all share."""

    maps: RiccatiMap
    variance: Matrix  # D at the start
    output: Matrix
    offset: Matrix
    mean: Matrix


def solve(
    equations: Callable[[Bool[Array, " m"]], Equations],
    duration: Scalar,
    observed: Bool[Array, "*trials N m"],
) -> Solution:
    """Solve one step, whose `equations` depend on the channels that it has.

    Only the gaps that occur in `observed` are solved. An unstable state may overflow over a
    gap, which would spoil the gradient even if no trial had that gap.
    """
    patterns: Flags = np.array(list(itertools.product((False, True), repeat=observed.shape[-1])))
    now = equations(jnp.asarray(patterns[-1]))
    occurs = [any_under_vmap((observed == pattern).all(-1).any()) for pattern in patterns[:-1]]
    patterns = patterns | ~jnp.stack([*occurs, True])[:, None]
    maps = jax.vmap(lambda pattern: _riccati_map(equations(pattern), duration))(patterns)
    shared = now.variance, now.output, now.offset[:, None], now.mean[:, None]
    return Solution(maps, *map(Dense, shared))


def gains(
    solution: Solution, start: Matrix, observed: Bool[Array, "N m"]
) -> tuple[Gains, Matrix, list[Check]]:
    """Return the gains, the diagonal of D at each time, and the checks."""
    (maps, _, output, offset, mean), channels = solution, observed.shape[1]

    def advance(
        riccati: Matrix, exists: Matrix
    ) -> tuple[Matrix, tuple[AffinePassage, Matrix, Matrix]]:
        def for_these_channels(each: Matrix) -> Matrix:
            options = each.array().reshape((2,) * channels + each.shape)
            for channel in range(channels):
                options = jnp.where(exists.array()[channel, 0], options[1], options[0])
            return Dense(options)

        riccati, step = _applied(map_matrices(for_these_channels, maps), riccati)
        return riccati, (step, riccati @ output.T, riccati.diagonal())

    last, (steps, cross, variances) = scan(advance, start, Dense(observed[..., None]))
    found = Gains.of(steps._replace(offset=offset), cross, output, mean, last)
    form = form_for(*output.shape, channels)
    return map_matrices(form, found), variances, [breakdown_check(last.sum())]
