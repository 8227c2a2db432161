"""Forecasts of future samples, with their intervals."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy
from jaxtyping import Float

from covest_jax.core.arrays import Numbers
from covest_jax.core.calendar import Stamps
from covest_jax.core.times import Times
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.transform import logged, lognormal
from covest_jax.model.given import as_inputs
from covest_jax.model.record import Record

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Future samples, noise included, in the units of the data.

    Attributes:
        times: their times, which are dates if those of the data were.
        mean: the mean of each, of shape `(..., steps)`, followed by `(m,)` with channels.
        std: the standard deviation of each.
        median: it lies below the mean if the model is of the logarithm, and else equals it.
        lower: the lower end of each one's interval.
        upper: the upper end.
        level: the probability that an interval holds its sample.
    """

    times: "Stamps | pd.Index"
    mean: Float[np.ndarray, "... H"]
    std: Float[np.ndarray, "... H"]
    median: Float[np.ndarray, "... H"]
    lower: Float[np.ndarray, "... H"]
    upper: Float[np.ndarray, "... H"]
    level: float

    def to_frame(self) -> "pd.DataFrame":
        """Return the forecast of one scalar series as a table, indexed by time."""
        import pandas as pd

        if self.mean.ndim != 1:
            raise ValueError(
                f"A table holds one scalar series, but this has shape {self.mean.shape}."
            )
        names = "mean", "std", "median", "lower", "upper"
        columns = {name: getattr(self, name) for name in names}
        return pd.DataFrame(columns, pd.Index(self.times, name="time"))

    def __repr__(self) -> str:
        shown = self.to_frame() if self.mean.ndim == 1 else f"mean of shape {self.mean.shape}"
        return f"Forecast with {100 * self.level:g}% intervals\n{shown}"


def _typical_error_variance(estimator: Estimator, record: Record) -> np.ndarray | float:
    """No error bar is known for a future sample, so the mean square of the past ones stands in."""
    errors = estimator.model.noise.errors if record.errors is None else record.errors
    if errors is None:
        return 0.0
    squares = np.ma.masked_invalid(np.where(np.isnan(record.y), np.nan, errors**2))
    return squares.mean(-1 - len(estimator.model.sample_shape), keepdims=True).filled(0)


def _samples_at(estimator: Estimator, record: Record, at: Times) -> tuple[np.ndarray, np.ndarray]:
    found = estimator.predict(record, at=at, noise=True)
    variance = np.asarray(found.variance) + _typical_error_variance(estimator, record)
    return np.asarray(found.mean), variance


def _with_later_inputs(estimator: Estimator, record: Record, inputs: Numbers) -> Record:
    trials = record.y.shape[: -1 - len(estimator.model.sample_shape)]
    parts = record.inputs, as_inputs(estimator.model, inputs, trials, 1, future=True)
    leading = max((part.shape[:-2] for part in parts), key=len)  # type: ignore[union-attr]
    joined = [np.broadcast_to(part, leading + part.shape[-2:]) for part in parts]  # type: ignore[arg-type, union-attr]
    return dataclasses.replace(record, inputs=np.concatenate(joined, -2))


def forecast_of(
    estimator: Estimator, record: Record, at: Times, level: float, inputs: Numbers | None = None
) -> Forecast:
    record = record if inputs is None else _with_later_inputs(estimator, record, inputs)
    times = getattr(at, "times", at if hasattr(at, "dtype") and np.ndim(at) else np.ravel(at))  # type: ignore[arg-type]
    if estimator.transform:
        record = logged(record)
    with jax.enable_x64(True):
        mean, variance = _samples_at(estimator.untransformed(), record, times)
    std = np.sqrt(variance)
    reach = scipy.special.ndtri((1 + level) / 2) * std
    quantiles = mean, mean - reach, mean + reach
    if not estimator.transform:
        return Forecast(times, mean, std, *quantiles, level)
    with np.errstate(over="ignore"):
        moments, (median, lower, upper) = lognormal(mean, variance, None), np.exp(quantiles)
    return Forecast(times, moments["mean"], moments["variance"] ** 0.5, median, lower, upper, level)
