"""The Kalman filter's step, which every discrete loop runs.

    predict:  x ← Φ x + drive           D ← Φ D Φᵀ + Q
    update:   u = D Hᵀ + M              w = H u + R
              x ← x + u w⁻¹ (y - H x)   D ← D - u w⁻¹ uᵀ

With M = 0 this is the textbook filter, and D is the error covariance. A kernel that is known
by its covariance alone has Q = 0 and a cross term M. D is then minus the papers' S.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from covest_jax.core.arrays import epsilon
from covest_jax.kalman.extremes import Extremes, Seen, larger, margin, terms_of
from covest_jax.kalman.steps import KalmanStep, plus
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import Matrix, form_of, rowwise, selection, where, whiten


class Output(NamedTuple):
    """What one step gives. A loop stores only the parts that are used later."""

    mean: Matrix  # The estimate of the signal.
    error_cross: Matrix  # G, the covariance of the state's error with the estimate's.
    correction: Correction
    #: The guard reads these two, which `rounding.Rounding` describes.
    terms: Matrix
    variances: Matrix


def predict(system: System, state: State) -> State:
    """Move the state to the next time."""
    transition = system.transition
    moved = transition @ state.covariance
    covariance = system.process_noise.plus_product(transition, moved.T).mirror()
    mean = plus(transition @ state.mean, system.drive)
    if state.is_first is None:
        return state._replace(mean=mean, covariance=covariance)
    covariance = where(state.is_first, system.initial_variance, covariance)
    return state._replace(mean=mean, covariance=covariance, is_first=jnp.asarray(False))


def update(
    system: System, state: State, sample: Matrix, observed: Matrix
) -> tuple[State, Correction]:
    """Take in one sample. `observed` is 1 for each channel that has a value."""
    H = system.observation
    u = plus(state.covariance @ H.T, system.cross)
    w = innovation_variance(system, state.covariance, u)
    # Decorrelating the channels makes w diagonal. A missing channel gets a precision of 0.
    w = w.map(lambda entry, both: jnp.where(both, entry, 0), observed @ observed.T)
    whitener, precision = whiten(w)
    if whitener is not None:
        u, H = u @ whitener.T, whitener @ H
    gain = u * precision.T
    taken = KalmanStep(system.transition, system.offset, whitener, H, gain, precision)
    mean, innovation = taken.correct(state.mean, sample)
    covariance = (state.covariance - gain @ u.T).symmetric()
    seen = seen_by(system, state.covariance, mean, innovation, precision)
    seen = seen._replace(gain=whitener and gain @ whitener)
    correction = Correction(taken, innovation, seen=seen)
    return state._replace(mean=mean, covariance=covariance), correction


def _variances(covariance: Matrix) -> Matrix:
    return covariance.diagonal().map(abs)


def _first_column(matrix: Matrix) -> Matrix:
    """A diffuse start gives the mean further columns, which have units of their own."""
    columns = matrix.shape[1]
    return matrix if columns == 1 else matrix @ form_of(matrix)(selection(1, columns, 0)).T


def seen_by(
    system: System, predicted: Matrix, mean: Matrix, innovation: Matrix, precision: Matrix
) -> Seen:
    """Describe an update, from the covariance before it and the mean after it."""
    H, noise = system.observation, system.noise.diagonal()
    terms = terms_of(H, _variances(predicted), system.cross)
    if H.shape[0] > 1:
        # The margin in one channel's w is an error in what the others are told.
        margins = terms.map(lambda own, R: 1.0 * (margin() * own > R), noise).sum()
        terms = terms.scaled(jnp.where(margins > 0, 8, 1))
    share = rowwise(H, plus(predicted @ H.T, system.cross)) * precision
    # A sample with no noise may repeat what is known. Its w is then a margin, and says nothing.
    gained = system.process_noise.diagonal().sum()
    precision = precision.map(lambda own, R: jnp.where(R + gained > 0, own, 0), noise)
    parts = map(_first_column, (system.offset, H @ mean, innovation))
    # The state of a kernel that is known by its covariance alone changes its unit as H does.
    weight = rowwise(H, H.T) if system.cross is None else noise.map(jnp.ones_like)
    return Seen(weight, terms, precision, share, *parts)


def step(state: State, inputs: tuple[System, Matrix, Matrix]) -> tuple[State, Output]:
    """Predict, then update. `inputs` is the system at this time, the sample and its mask."""
    system, sample, observed = inputs
    predicted = predict(system, state)
    state, correction = (system.rule or update)(system, predicted, sample, observed)
    swing = system.output @ state.mean
    error_cross = plus(state.covariance @ system.output.T, system.output_cross)
    terms = terms_of(system.output, _variances(predicted.covariance), system.output_cross)
    if correction.seen and correction.seen.gain:
        # Channels that nearly repeat each other get large gains, which carry the rounding of w.
        carried = terms_of(system.output @ correction.seen.gain, correction.seen.terms, None)
        terms = terms.map(larger, carried)
    if state.extremes and correction.seen:
        variances = rowwise(system.output, error_cross)
        met = Extremes.of(correction.seen, terms, variances, system.mean, _first_column(swing))
        state = state._replace(extremes=state.extremes.then(met))
    kept = correction._replace(seen=None), terms, _variances(state.covariance)
    return state, Output(swing + system.mean, error_cross, *kept)


def innovation_variance(system: System, covariance: Matrix, u: Matrix) -> Matrix:
    """Compute w, with a noise that is at least the rounding error of H u.

    Without that margin, noise-free samples at nearly one time would divide one rounding
    error by another.
    """
    H = system.observation
    explained = (H @ u).symmetric()
    size = terms_of(H, _variances(covariance), system.cross)
    least = jax.lax.stop_gradient(size.scaled(margin()))
    rounding = jax.lax.stop_gradient(least - system.noise.diagonal()).map(
        lambda own: larger(0, own)
    )
    variances = explained.diagonal()
    if system.cross is not None:
        # Only a kernel given by its factors can fail to be a covariance. NaN reports that.
        spoil = lambda v, s: jnp.where(v < -math.sqrt(epsilon()) * s, jnp.nan, 0.0)  # noqa: E731
        rounding = rounding + variances.map(spoil, size)
    if H.shape[0] == 1:
        return explained.map(abs) + (system.noise + rounding)
    return explained + system.noise + (variances.map(abs) - variances + rounding).as_diagonal()
