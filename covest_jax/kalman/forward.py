"""The forward pass over one trial, on which every verb builds."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check
from covest_jax.kalman.extremes import Extremes, Sizes, reciprocal_of
from covest_jax.kalman.filter import step
from covest_jax.kalman.gains import Gains, gains_of
from covest_jax.kalman.parallel import AffineMap, products_before
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.square_root import FactoredStep
from covest_jax.kalman.steps import KalmanStep, Step
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.linalg import Matrix, columns, over_times, scan, take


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

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        if self.log_densities is not None:
            return self.log_densities.sum()
        return log_density(cast(KalmanStep, self.gains.steps).precision, self.residuals).sum()

    @property
    def rounding(self) -> Rounding:
        return cast(Rounding, self.gains.rounding)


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


def _sizes(
    taken: Step, output: Matrix, parts: tuple[Matrix, Matrix, Matrix], variances: Matrix
) -> Sizes:
    """A continuous step has no innovation, so there the estimate alone is watched."""
    (sample, residual, swing), sureness = parts, reciprocal_of(variances)
    kalman = getattr(taken, "kalman", taken)
    if not isinstance(kalman, KalmanStep):
        none = sample.scaled(0.0)
        return Sizes.of((none, none, swing), none, sureness)
    if isinstance(taken, FactoredStep):
        # Here a variance may shrink by any amount. The mean's jump may then dwarf the mean.
        swing = swing.map(abs) + (output @ (kalman.gain @ residual)).map(abs).scaled(16.0)
    return Sizes.of((sample - kalman.offset, residual, swing), kalman.precision, sureness)


def filter_means(gains: Gains, y: Float[Array, "N m"]) -> Filtered:
    """Run a linear filter whose gains are known, and give the guard the sizes of its means."""

    def advance(carry: tuple[Matrix, Sizes | None], inputs: PyTree) -> PyTree:
        (before, sizes), (taken, output, signal_mean, variances, sample) = carry, inputs
        mean, residual = taken.advance(before, sample)
        swing = output @ mean
        parts = sample, residual, swing
        sizes = sizes and sizes.then(_sizes(taken, output, parts, variances))
        return (mean, sizes), (swing + signal_mean, residual)

    form, rounding = gains.form, gains.rounding
    start = form(gains.resumed_mean or form.zeros(gains.size, 1))
    sizes = rounding and Extremes.none(form, y.shape[1], gains.output.shape[0]).sizes
    read = gains.output, gains.mean, gains.covariance.diagonal()
    inputs = gains.steps, *read, columns(zero_filled(y), form)
    if gains.parallel:
        identity, zero = form.identity(gains.size), form.zeros(gains.size, 1)
        maps = over_times(
            lambda now: AffineMap(now[0].backward(identity).T, now[0].advance(zero, now[-1])[0]),
            inputs,
        )
        before = products_before(AffineMap.then, AffineMap(identity, zero), maps, len(y))
        entering = form(before.transition @ start + before.shift)
        (means, each), outputs = over_times(
            lambda now: advance((now[0], sizes), now[1]), (entering, inputs)
        )
        last, sizes = take(means, -1), each and each.over_times()
    else:
        (last, sizes), outputs = scan(advance, (start, sizes), inputs, len(y))
    if rounding:
        extremes = rounding.extremes._replace(sizes=cast(Sizes, sizes))
        gains = gains._replace(rounding=rounding._replace(extremes=extremes))
    return Filtered(gains, outputs[0], outputs[1], len(y), last, [sample_check(last.sum())])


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
    gains = gains_of(system, taken, last, outputs, len(y))
    # Here an infinite sample spoils the covariance too, so it is looked for first.
    checks = [
        sample_check(jnp.where(jnp.isinf(y).any(), jnp.nan, 0.0)),
        breakdown_check(last.covariance.sum() + last.mean.sum()),
    ]
    return Filtered(
        gains, outputs.mean, residuals, len(y), last.mean, checks, densities, details, last.memory
    )
