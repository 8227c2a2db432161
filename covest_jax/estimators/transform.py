"""An estimator whose model describes the logarithm of the samples."""

import numpy as np

from covest_jax.core.arrays import Values, namespace
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.model.record import Record

_MESSAGE = (
    "This estimator takes the logarithm of y, but a sample is 0 or negative. Mark it missing with "
    "NaN, or fit with transform=None."
)


def positive_check(y: Values, sample_axes: int) -> Check:
    return Check((y <= 0).any(tuple(range(-sample_axes, 0))), Status.BAD_SAMPLE, _MESSAGE)


def logged(record: Record, throw: bool = True) -> Record:
    """Take the logarithm. A sample that has none becomes infinite, which fails its trial."""
    xp, y = namespace(record.y), record.y
    raise_known([positive_check(y, y.ndim)] if throw else [])
    values = xp.where(y > 0, xp.log(xp.where(y > 0, y, 1)), xp.where(y <= 0, np.inf, np.nan))
    return record.replace(y=values, care=record.care._replace(logged=True))


def lognormal(mean: Values, variance: Values, covariance: Values | None) -> dict[str, Values]:
    """Return the moments of the exponential of a Gaussian estimate."""
    xp = namespace(mean, variance)
    # Where nothing is known the variance says so, and the median stands in for the mean.
    centre = xp.exp(mean + xp.where(variance < np.inf, variance, 0) / 2)
    moments = {"mean": centre, "variance": centre**2 * xp.expm1(variance)}
    if covariance is not None:
        moments["covariance"] = centre[..., :, None] * centre[..., None, :] * xp.expm1(covariance)
    return moments
