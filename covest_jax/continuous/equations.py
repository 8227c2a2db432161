"""The coefficients of the equations that all continuous estimators share.

    u = D Hᵀ + M                 e = inlet (y - offset) - feedback x
    dD/dt = F D + D Fᵀ + Q - u W uᵀ
    dx/dt = F x + u W e

For least squares W = R⁻¹, `inlet` is the identity and `feedback` is H. The other
estimators add rows to these, and change nothing else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Values
from covest_jax.kalman.system import System
from covest_jax.linalg import Dense, Matrix, whiten
from covest_jax.linalg.matrix import matmul, multiply


class Equations(NamedTuple):
    """The coefficients at one time, for n states, m inputs, r innovations and d outputs."""

    drift: Float[Array, "n n"]  # F
    intensity: Float[Array, "n n"]  # Q
    variance: Float[Array, "n n"]  # P, from which D starts
    observation: Float[Array, "r n"]  # H
    cross: Float[Array, "n r"] | None  # M
    weight: Float[Array, "r r"]  # W
    feedback: Float[Array, "r n"]
    inlet: Float[Array, "r m"]
    offset: Float[Array, " m"]
    output: Float[Array, "d n"]
    output_cross: Float[Array, "n d"] | None
    mean: Float[Array, " d"]
    #: Covariance in the estimate's error that no observation bears on.
    irreducible: Float[Array, "d d"] | None = None


def least_squares(
    system: System, crosses: Sequence[Matrix | None], observed: Bool[Array, " m"]
) -> Equations:
    """Make the equations of a system of rates, whose noise is an intensity.

    `crosses` are the M of its samples and of its output.
    """
    cross, output_cross = (None if own is None else own.array() for own in crosses)
    noise = jnp.where(observed[:, None] & observed, system.noise.array(), 0)
    whitener, precision = whiten(Dense(noise))
    weight = precision if whitener is None else whitener.T @ (precision * whitener)
    H = system.observation.array()
    return Equations(
        system.transition.array(),
        system.process_noise.array(),
        system.initial_variance.array(),
        H,
        cross,
        weight.array(),
        H,
        jnp.eye(len(H)),
        system.offset.array()[:, 0],
        system.output.array(),
        output_cross,
        system.mean.array()[:, 0],
    )


def with_bound(
    plain: Equations,
    signal: Equations,
    target: Float[Array, "k d"],
    weight: Float[Array, ""],
    artificial: Bool[Array, " k"] | None,
) -> Equations:
    """Add the rows of `target` times the output of `signal`, with the weight -γ⁻².

    Their innovation is 0, the suboptimal choice, but where an artificial observation exists.
    """
    L, rows = multiply(target, signal.output), len(target)
    cross = None
    if plain.cross is not None and signal.output_cross is not None:
        cross = jnp.hstack([plain.cross, multiply(signal.output_cross, target.T)])
    bounded = plain._replace(
        observation=jnp.vstack([plain.observation, L]),
        cross=cross,
        weight=block_diag(plain.weight, weight * jnp.eye(rows)),
        feedback=jnp.vstack([plain.feedback, 0 * L]),
        inlet=jnp.pad(plain.inlet, [(0, rows), (0, 0)]),
    )
    if artificial is None:
        return bounded
    return bounded._replace(
        feedback=jnp.vstack([plain.feedback, artificial[:, None] * L]),
        inlet=block_diag(plain.inlet, jnp.diag(artificial.astype(L.dtype))),
        offset=jnp.concatenate([plain.offset, matmul(target, signal.mean)]),
    )


def with_certain_gains(uncertain: Equations, certain: Equations) -> Equations:
    """Theorem 2 of 1994: a second state, with the gains for p = 1 and the first's innovation."""

    def both(name: str) -> Values:
        parts = getattr(uncertain, name), getattr(certain, name)
        return None if parts[0] is None else block_diag(*parts)

    size, cross = len(uncertain.drift), certain.output_cross
    doubled = "drift", "intensity", "variance", "observation", "cross", "weight"
    return Equations(
        **{name: both(name) for name in doubled},
        feedback=jnp.pad(jnp.tile(uncertain.feedback, (2, 1)), [(0, 0), (0, size)]),
        inlet=jnp.tile(uncertain.inlet, (2, 1)),
        offset=uncertain.offset,
        output=jnp.pad(certain.output, [(0, 0), (size, 0)]),
        output_cross=None if cross is None else jnp.pad(cross, [(size, 0), (0, 0)]),
        mean=certain.mean,
    )
