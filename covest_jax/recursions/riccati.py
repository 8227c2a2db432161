"""The covariance recursion that every discrete estimator shares.

    D ← Φ D Φᵀ + Q      u = D Hᵀ + M      w = H u + R      D ← D - u w⁻¹ uᵀ

With M = 0, D is the error covariance. With Q = 0 it is minus the papers' S.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.algebra import Dense, Form, Matrix, over_times, scan, select, take, varies, whiten
from covest_jax.core.arrays import Values, epsilon
from covest_jax.core.faults import Check, Status
from covest_jax.model.system import Resumption, System
from covest_jax.recursions.forward import Gains, known_part, presence_of, sample_check
from covest_jax.recursions.links import KalmanLink
from covest_jax.recursions.parallel import entering_covariances
from covest_jax.recursions.settling import STRETCH, scan_until_settled


def predicted(system: System, carried: Matrix, first: Bool[Array, ""] | None) -> Matrix:
    """From Φ D. The `first` step ignores that, and gives the prior."""
    moved = system.process_noise.plus_product(system.transition, carried.T).mirror()
    return moved if first is None else select(first, system.initial_variance, moved)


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
    whitener, precision = whiten(w.map(lambda w, both: jnp.where(both, w, 0), present @ present.T))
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


def as_mask(present: Bool[Array, "N m"], form: Form) -> Matrix:
    return form(Dense(present[..., None].astype(float)))


def _gain_step(now: System, carry: Any, present: Matrix) -> tuple[Any, Any]:
    covariance, link = updated(now, predicted(now, now.transition @ carry[0], carry[1]), present)
    # One channel's H is the system's own, and need not be stored for every step.
    whitened = None if link.whitener is None else link.observation
    outputs = link.whitener, whitened, link.gain, link.precision, error_cross(now, covariance)
    return (covariance, jnp.asarray(False)), outputs


def first_covariance(system: System, resumption: Resumption | None) -> tuple[Matrix, Array]:
    """D before the first step, and whether that step ignores it for the prior."""
    if resumption is None:
        return system.form.zeros(system.size, system.size).symmetric(), jnp.asarray(True)
    return system.form(Dense(resumption.riccati)).symmetric(), resumption.fresh


def _gains_at_once(system: System, present: Bool[Array, "N m"]) -> tuple[Matrix, Any, list[Check]]:
    zero, length = first_covariance(system, None)[0], len(present)
    inputs = system, jnp.arange(length) == 0, as_mask(present, system.form)

    def from_zero(now: Any) -> tuple[Matrix, KalmanLink]:
        return updated(now[0], predicted(now[0], zero, now[1]), now[2])

    entering, used = entering_covariances(from_zero, inputs, system.size, length)
    (after, _), outputs = over_times(
        lambda now: _gain_step(now[1], (now[0], now[2]), now[3]), (system.form(entering), *inputs)
    )
    message = "The parallel scan needs noise in every sample. Add some, or pass parallel=False."
    lost = (~used & (outputs[3].array() != 0)).any()
    return take(after, -1), outputs, [Check(lost, Status.BREAKDOWN, message)]


def kalman_gains(
    system: System,
    present: Bool[Array, "N m"],
    resumption: Resumption | None = None,
    parallel: bool = False,
) -> tuple[Gains, list[Check]]:
    start, checks = first_covariance(system, resumption), list[Check]()
    if parallel and resumption is None:
        last, outputs, checks = _gains_at_once(system, present)
    elif system.form.unrolled or any(varies(system)) or len(present) <= 4 * STRETCH:
        inputs = system, as_mask(present, system.form)
        (last, _), outputs = scan(lambda carry, x: _gain_step(x[0], carry, x[1]), start, inputs)
    else:
        (last, _), outputs = scan_until_settled(_gain_step, system, start, present)
    whitener, whitened, gain, precision, cross = outputs
    H = system.observation if whitened is None else whitened
    links = KalmanLink(system.transition, system.offset, whitener, H, gain, precision)
    gains = Gains(links, cross, system.output, system.mean, last, parallel)
    return gains, [*checks, breakdown_check(last.sum())]


def filter_alone(
    system: System, y: Float[Array, "N m"]
) -> tuple[tuple[Matrix, Matrix], list[Check]]:
    """The means and their covariances in one loop, for a trial that shares no gains."""

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (covariance, first, state), (now, sample) = carry, inputs
        ahead = predicted(now, now.transition @ covariance, first)
        covariance, link = updated(now, ahead, presence_of(sample))
        state = link.advance(state, known_part(sample))[0]
        error = (now.output @ error_cross(now, covariance)).symmetric()
        return (covariance, jnp.asarray(False), state), (now.output @ state + now.mean, error)

    start = *first_covariance(system, None), system.form.zeros(system.size, 1)
    (last, _, state), moments = scan(step, start, (system, system.form(Dense(y[..., None]))))
    return moments, [breakdown_check(last.sum()), sample_check(state.sum())]
