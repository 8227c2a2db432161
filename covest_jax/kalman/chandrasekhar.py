"""The likelihood of a stationary series on even times, at the cost of a filter's means alone.

Morf, Sidhu and Kailath (1974), "Some new algorithms for recursive estimation in constant, linear,
discrete-time systems". From a stationary start, each step changes the predicted covariance by a
matrix m L Lᵀ of rank one. So u = D Hᵀ and w = H u + R follow from the vector L, with h = H L:

    L ← Φ (L - u h/w)        u ← u + L m h        w ← w + m h²        m ← m - m² h²/w
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Values, float_type
from covest_jax.kalman.beliefs import channel_log_densities
from covest_jax.kalman.extremes import Extremes, Seen
from covest_jax.kalman.system import System
from covest_jax.linalg import Dense, scan, varies


def may_apply(system: System) -> bool:
    """Small systems gain nothing. Rounding is never corrected here, so float32 is too coarse."""
    if system.noise.shape[0] != 1 or system.unknowns or system.drive or system.resumed:
        return False
    return not system.form.unrolled and not any(varies(system)) and float_type() == np.float64


def applies(system: System, observed: Bool[Array, " N"]) -> Bool[Array, ""]:
    """The start must be stationary, the noise not tiny, and no sample may follow a gap."""
    P, H = system.initial_variance.dense(), system.observation
    prior, noise = H.sandwich(P).sum(), system.noise.sum()
    change = (system.transition.sandwich(P) + system.process_noise - P).array()
    deviations = jnp.sqrt(abs(P.diagonal().array()))
    is_stationary = (abs(change) <= 1e-13 * deviations * deviations.T).all()
    return is_stationary & (noise > 1e-4 * prior) & (observed[:-1] >= observed[1:]).all()


def log_likelihood(
    system: System, y: Float[Array, " N"], observed: Bool[Array, " N"]
) -> tuple[Values, Values, Values, Extremes]:
    """Also return the last w and the last mean's sum, which show any fault, and the extremes."""
    H, transition = system.observation.array(), system.transition

    def advance(carry: PyTree, sample: Values) -> PyTree:
        both, u, w, m = carry  # The first holds the predicted mean beside L.
        seen = (H.T * both).sum(0)
        surprises = jnp.stack([sample - seen[0], -seen[1]])
        after = (transition @ Dense(both + u * (surprises / w))).array()
        later = w + m * seen[1] ** 2
        carry = after, u + both[:, 1:] * (m * seen[1]), later, m - (m * seen[1]) ** 2 / later
        return carry, (w, surprises[0])

    u = system.initial_variance @ system.observation.T
    w = (system.observation @ u + system.noise).sum()
    start = jnp.hstack([0 * u.array(), (transition @ u).array()]), u.array(), w, -1 / w
    centred = jnp.where(observed, y - system.offset.sum(), 0)
    (both, _, w, _), (variances, innovations) = scan(advance, start, centred)
    explained, precision = variances - system.noise.sum(), observed / variances
    parts = system.offset.sum(), centred, innovations
    each = 1.0, explained, precision, explained * precision, *parts
    seen = Seen(*(Dense(jnp.reshape(own, (-1, 1, 1))) for own in each))
    extremes = Extremes.of(seen, seen.terms, seen.terms, seen.offset, seen.swing).over_times()
    return channel_log_densities(precision, innovations).sum(), w, both[:, 0].sum(), extremes
