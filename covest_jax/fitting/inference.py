"""Standard errors, and checks on the residuals."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.stats
from jaxtyping import Float

from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.diagnosis import Diagnosis

Named = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """From the observed information. It is NaN for a parameter that ran off or is unidentified."""

    coordinates: Coordinates
    point: Point
    diagnosis: Diagnosis

    @functools.cached_property
    def _covariance(self) -> Float[np.ndarray, "k k"]:
        curvature = self.diagnosis.curvature
        if curvature is None:
            raise ValueError("There are too many parameters for standard errors.")
        free = [
            slot.name not in self.diagnosis.runaway or slot.size > 1
            for slot in self.coordinates.owners
        ]
        covariance, block = np.zeros_like(curvature), np.ix_(free, free)
        strengths, directions = np.linalg.eigh(curvature[block])
        firm = strengths > 0.01
        covariance[block] = directions[:, firm] / strengths[firm] @ directions[:, firm].T
        return covariance

    def _values(self, point: Point) -> Named:
        with jax.enable_x64(True):
            return jax.device_get(self.coordinates.values(point))

    @functools.cached_property
    def standard_errors(self) -> Named:
        with jax.enable_x64(True):
            slopes = jax.device_get(jax.jacfwd(self.coordinates.values)(self.point))
        return {
            name: np.where(
                (slope[..., self.diagnosis.doubtful] != 0).any(-1),
                np.nan,
                np.sqrt(np.sum(slope @ self._covariance * slope, -1)),
            )
            for name, slope in slopes.items()
        }

    def intervals(self, level: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Symmetric in the unconstrained coordinates, so they stay within range."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        z = scipy.stats.norm.ppf((1 + level) / 2)
        reach = z * np.sqrt(np.diag(self._covariance))
        low, centre, high = (self._values(self.point + sign * reach) for sign in (-1, 0, 1))
        found = {}
        for slot in self.coordinates.slots:
            name, error = slot.name, self.standard_errors[slot.name]
            ends = low[name] + 0 * error, high[name] + 0 * error
            found[name] = (
                (centre[name] - z * error, centre[name] + z * error)
                if slot.kind == "cholesky"
                else ends
            )
        return found


class ResidualChecks(NamedTuple):
    """A small p-value speaks against the model."""

    variance: float
    lags: int
    ljung_box: float
    whiteness_p: float
    jarque_bera: float
    normality_p: float

    @staticmethod
    def of(series: list[Float[np.ndarray, " N"]]) -> "ResidualChecks":
        """From standardized innovations, pooled over trials and channels."""
        series = [values[~np.isnan(values)] for values in series]
        pooled = np.concatenate(series)
        if len(pooled) < 8 or not pooled.std() > 0 or max(map(len, series)) < 2:
            return ResidualChecks(float(np.mean(pooled**2)), 0, *[np.nan] * 4)
        centred = [values - pooled.mean() for values in series]
        lags, count = min(20, max(max(map(len, series)) // 5, 1)), len(pooled)
        statistic = 0.0
        for lag in range(1, lags + 1):
            correlation = sum(v[lag:] @ v[:-lag] for v in centred) / (count * pooled.var())
            pairs = sum(max(len(v) - lag, 0) for v in centred)
            statistic += count * (count + 2) * correlation**2 / pairs
        normality = scipy.stats.jarque_bera(pooled / pooled.std())
        whiteness = statistic, scipy.stats.chi2.sf(statistic, lags)
        return ResidualChecks(
            float(np.mean(pooled**2)), lags, *map(float, (*whiteness, *normality))
        )
