"""The covariance recursion that every discrete estimator shares.

    D ← Φ D Φᵀ + Q      u = D Hᵀ + M      w = H u + R      D ← D - u w⁻¹ uᵀ

With M = 0, D is the error covariance. With Q = 0 it is minus the papers' S.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.algebra import Dense, Matrix, scan, select, whiten
from covest_jax.core.arrays import Values, epsilon
from covest_jax.core.faults import Check, Status
from covest_jax.model.system import System
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.links import KalmanLink


def predicted(system: System, covariance: Matrix, first: Bool[Array, ""]) -> Matrix:
    moved = system.transition.sandwich(covariance) + system.process_noise
    return select(first, system.initial_variance, moved.symmetric())


def _innovation_variance(system: System, covariance: Matrix, u: Matrix) -> Matrix:
    """w, raised by the rounding error of H u.

    Without that margin, noise-free samples at nearly one time would divide one rounding
    error by another.
    """
    H = system.observation
    explained = (H @ u).symmetric()
    size = (H * H) @ covariance.diagonal().map(abs)
    if system.cross is not None:
        size = size + (H.map(abs) @ system.cross.map(abs)).diagonal()
    rounding = jax.lax.stop_gradient(size.scaled(4 * epsilon()))
    variances = explained.diagonal()
    if system.cross is not None:
        # Only a kernel given by its factors can fail to be a covariance.
        spoil = lambda v, s: jnp.where(v < -math.sqrt(epsilon()) * s, jnp.nan, 0.0)  # noqa: E731
        rounding = rounding + variances.map(spoil, size)
    if H.shape[0] == 1:
        return explained.map(abs) + (system.noise + rounding)
    return explained + system.noise + (variances.map(abs) - variances + rounding).as_diagonal()


def updated(system: System, covariance: Matrix, present: Matrix) -> tuple[Matrix, KalmanLink]:
    """Take in one sample, of which the channels with `present` = 1 exist."""
    H = system.observation
    u = covariance @ H.T
    if system.cross is not None:
        u = u + system.cross
    w = _innovation_variance(system, covariance, u)
    whitener, precision = whiten(w * (present @ present.T))
    if whitener is not None:
        u, H = u @ whitener.T, whitener @ H
    gain = u * precision.T
    link = KalmanLink(system.transition, system.offset, whitener, H, gain, precision)
    return (covariance - gain @ u.T).symmetric(), link


def error_cross(system: System, covariance: Matrix) -> Matrix:
    cross = covariance @ system.output.T
    return cross if system.output_cross is None else cross + system.output_cross


def breakdown_check(summary: Values) -> Check:
    message = (
        "The covariance recursion broke down: a variance overflowed, or the kernel is "
        "not positive semidefinite. Rescale the data and the times, or use float64."
    )
    return Check(~jnp.isfinite(summary), Status.BREAKDOWN, message)


def kalman_gains(system: System, present: Bool[Array, "N m"]) -> tuple[Gains, list[Check]]:
    def step(carry: Any, inputs: tuple[System, Matrix]) -> tuple[Any, Any]:
        (covariance, first), (now, present) = carry, inputs
        covariance, link = updated(now, predicted(now, covariance, first), present)
        # What the link copies from the system would be stored again for every step.
        kept = link.observation if link.whitener is not None else None
        link = link._replace(transition=None, offset=None, observation=kept)  # type: ignore[arg-type]
        return (covariance, jnp.asarray(False)), (link, error_cross(now, covariance))

    form = system.form
    start = form.zeros(system.size, system.size).symmetric(), jnp.asarray(True)
    mask = form(Dense(present[..., None].astype(float)))
    (last, _), (links, cross) = scan(step, start, (system, mask), len(present))
    links = links._replace(transition=system.transition, offset=system.offset)
    if links.observation is None:
        links = links._replace(observation=system.observation)
    return Gains(links, cross, system.output, system.mean), [breakdown_check(last.sum())]


def log_density(precision: Matrix, innovations: Matrix) -> Values:
    """The Gaussian log-density of whitened innovations, for each time."""

    def term(d: Array, e: Array) -> Array:
        counted = d != 0
        constant = jnp.where(counted, jnp.log(jnp.where(counted, d, 1)) - math.log(2 * math.pi), 0)
        return (constant - d * e * e) / 2

    return precision.map(term, innovations).sum()
