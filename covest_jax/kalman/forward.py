"""The forward pass over one trial, on which every verb builds."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check
from covest_jax.kalman.extremes import Extremes
from covest_jax.kalman.filter import step
from covest_jax.kalman.gains import Gains, gains_of
from covest_jax.kalman.parallel import AffineMap, products_before
from covest_jax.kalman.rounding import Lost, Rounding, lost_in_likelihood
from covest_jax.kalman.steps import KalmanStep, Step
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.linalg import Dense, Matrix, columns, over_times, scan, take


class Filtered(NamedTuple):
    """One trial after its forward pass."""

    gains: Gains
    mean: Matrix
    residuals: Matrix
    length: int
    last_mean: Matrix
    checks: list[Check]
    #: An update rule gives these two, as in `Correction`, and its last `State.memory`.
    log_densities: Values | None = None
    details: PyTree = None
    last_memory: Matrix | None = None
    #: A linear filter gives its samples, whose sizes its gains' loop has not seen.
    samples: Matrix | None = None

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        if self.log_densities is not None:
            return self.log_densities.sum()
        return log_density(cast(KalmanStep, self.gains.steps).precision, self.residuals).sum()

    @property
    def extremes(self) -> Extremes:
        """A linear filter's loop over the gains has seen no sample, so those are added here."""
        extremes = cast(Rounding, self.gains.rounding).extremes
        steps = getattr(self.gains.steps, "kalman", self.gains.steps)
        if self.samples is None or not isinstance(steps, KalmanStep):
            return extremes
        parts = self.samples - steps.offset, self.residuals
        swing, surprise = (Dense((own * own * steps.precision).array().max(0)) for own in parts)
        return extremes._replace(swing=swing, surprise=surprise)

    def lost_in_innovations(self, extremes: Extremes | None = None) -> Lost:
        """A diffuse start gives the `extremes`, with its fit in them."""
        system = cast(Rounding, self.gains.rounding).system
        return lost_in_likelihood(system, extremes or self.extremes, self.length)


def channel_log_densities(precision: Array, innovation: Array) -> Array:
    counted = precision != 0
    normalizer = jnp.log(jnp.where(counted, precision, 1)) - math.log(2 * math.pi)
    return (jnp.where(counted, normalizer, 0) - precision * innovation * innovation) / 2


def log_density(precision: Matrix, innovations: Matrix) -> Values:
    """The Gaussian log-density of decorrelated innovations, for each time."""
    return precision.map(channel_log_densities, innovations).sum()


def zero_filled(y: Array) -> Array:
    """Replace missing values by 0. Their gain is 0, but NaN would spread all the same."""
    return jnp.where(jnp.isnan(y), 0, y)


def filter_means(gains: Gains, y: Float[Array, "N m"]) -> Filtered:
    """Run a linear filter whose gains are known."""

    def advance(
        mean: Matrix, inputs: tuple[Step, Matrix, Matrix, Matrix]
    ) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        taken, output, signal_mean, sample = inputs
        mean, residual = taken.advance(mean, sample)
        return mean, (output @ mean + signal_mean, residual)

    form = gains.form
    start = form(gains.resumed_mean or form.zeros(gains.size, 1))
    inputs = gains.steps, gains.output, gains.mean, columns(zero_filled(y), form)
    if gains.parallel:
        identity, zero = form.identity(gains.size), form.zeros(gains.size, 1)
        maps = over_times(
            lambda now: AffineMap(now[0].backward(identity).T, advance(zero, now)[0]), inputs
        )
        before = products_before(AffineMap.then, AffineMap(identity, zero), maps, len(y))
        entering = form(before.transition @ start + before.shift)
        means, outputs = over_times(lambda now: advance(*now), (entering, inputs))
        last = take(means, -1)
    else:
        last, outputs = scan(advance, start, inputs, len(y))
    (means, residuals), checks = outputs, [sample_check(last.sum())]
    return Filtered(gains, means, residuals, len(y), last, checks, samples=inputs[-1])


def filter_with_rule(system: System, y: Float[Array, "N m"]) -> Filtered:
    """Run a nonlinear filter, whose gains follow from the samples as it goes."""
    if system.unknowns:
        raise ValueError(
            "An update that depends on the samples needs a proper prior, which an unknown start "
            "is not. Use Constant + Wiener for a level, and Periodic for a season."
        )
    observed = (~jnp.isnan(y)).astype(float)
    inputs = system, columns(zero_filled(y), system.form), columns(observed, system.form)
    last, outputs = scan(step, system.initial_state, inputs)
    taken, residuals, densities, details, _ = outputs.correction
    gains = gains_of(system, taken, last, outputs)
    # Here an infinite sample spoils the covariance too, so it is looked for first.
    checks = [
        sample_check(jnp.where(jnp.isinf(y).any(), jnp.nan, 0.0)),
        breakdown_check(last.covariance.sum() + last.mean.sum()),
    ]
    return Filtered(
        gains, outputs.mean, residuals, len(y), last.mean, checks, densities, details, last.memory
    )
