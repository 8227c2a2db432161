"""An estimator whose model describes the logarithm of the samples."""

import dataclasses

import numpy as np

from covest_jax.core.arrays import Values, epsilon, float_type, namespace
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.kalman.rounding import MOST_LOST
from covest_jax.model.record import Record

_MESSAGE = (
    "This estimator takes the logarithm of y, but a sample is 0 or negative. Mark it missing with "
    "NaN, or fit with transform=None."
)


def positive_check(y: Values, sample_axes: int) -> Check:
    return Check((y <= 0).any(tuple(range(-sample_axes, 0))), Status.BAD_SAMPLE, _MESSAGE)


def detail_check(variance: Values, axes: int) -> Check:
    """Rounding y moves its logarithm by ε, however near 0 that logarithm lies."""
    message = (
        "y varies so little beside its size that float32 rounds away its detail. Subtract its "
        "level and use transform=None, or make the call outside jit, vmap and grad."
    )
    largest = variance.max(tuple(range(-axes, 0)))
    is_coarse = (largest > 0) & (largest < (epsilon() / MOST_LOST) ** 2)
    return Check(is_coarse & (float_type() == np.float32), Status.BREAKDOWN, message)


def logged(record: Record, throw: bool = True) -> Record:
    """Take the logarithm. A sample that has none becomes infinite, which fails its trial."""
    xp, y = namespace(record.y), record.y
    raise_known([positive_check(y, y.ndim)] if throw else [])
    values = xp.where(y > 0, xp.log(xp.where(y > 0, y, 1)), xp.where(y <= 0, np.inf, np.nan))
    return dataclasses.replace(record, y=values)


def lognormal(mean: Values, variance: Values, covariance: Values | None) -> dict[str, Values]:
    """Return the moments of the exponential of a Gaussian estimate."""
    xp = namespace(mean, variance)
    # Where nothing is known the variance says so, and the median stands in for the mean.
    centre = xp.exp(mean + xp.where(variance < np.inf, variance, 0) / 2)
    moments = {"mean": centre, "variance": centre**2 * xp.expm1(variance)}
    if covariance is not None:
        moments["covariance"] = centre[..., :, None] * centre[..., None, :] * xp.expm1(covariance)
    return moments
