"""The priors of an automatic model, for a series of unit variance whose times count in steps.

Each parameter is log-normal. Its median starts from a size that suits the series, such as its
roughness for the noise. A table then shifts that median by a few features of the series.
`python -m tools.auto_priors` learns the table from the odd-numbered M3 series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from covest_jax.core.arrays import Scalar
from covest_jax.core.calendar import DAYS_PER_YEAR
from covest_jax.core.seasons import Samples, Season

#: A month lasts 4.348 weeks, so its number of each weekday repeats 0.348 times a month.
WEEKDAYS = Season(1 / (DAYS_PER_YEAR / 12 / 7 - 4), 1)

Table = dict[str, tuple[float, ...]]

# The columns weigh the features in `priors_of`. The last is the logarithm's standard deviation.
WITH_SEASONS: Table = {
    "intensity": (-2.89, -0.56, -1.33, -0.32, -0.31, 2.07),
    "slope_variance": (2.23, -1.65, -0.01, 0.57, -0.53, 0.71),
    "slope_scale": (1.23, -1.83, -0.27, 1.5, -0.22, 0.6),
    "season_variance": (-2.11, -0.07, 0.48, -0.22, 0.24, 2.6),
    "season_scale": (3.42, 0.01, -0.46, 0.28, -0.28, 1.0),
    "smoothness": (0.05, 0.07, -0.06, -0.06, -0.43, 0.6),
    "swing_variance": (-1.15, -1.06, -0.98, 1.61, -1.52, 0.94),
    "swing_scale": (0.35, 0.64, 0.05, 0.15, 0.15, 0.6),
    "short_variance": (-0.76, -0.29, -1.36, 0.79, -0.53, 1.13),
    "short_scale": (1.0, 0.0, 0.0, 0.0, 0.0, 0.6),
    "noise": (-1.5, 0.0, 0.0, 0.0, 0.0, 1.2),
    "weekday_variance": (-4.3, -0.37, 0.44, -0.35, 0.0, 1.75),
}
WITHOUT_SEASONS: Table = {
    "intensity": (-0.94, -0.89, -0.36, -0.24, 0.0, 2.3),
    "slope_variance": (2.34, -3.06, -0.37, -0.86, 0.0, 0.3),
    "slope_scale": (0.16, -2.36, -1.05, -0.11, 0.0, 0.3),
    "swing_variance": (-0.32, -1.05, -0.03, -1.62, 0.0, 0.91),
    "swing_scale": (0.88, -0.41, 0.26, 0.76, 0.0, 0.3),
    "short_variance": (-0.88, -0.56, 0.54, -0.47, 0.0, 2.91),
    "short_scale": (1.0, 0.0, 0.0, 0.0, 0.0, 0.6),
    "noise": (-1.5, 0.0, 0.0, 0.0, 0.0, 1.2),
}
#: The logarithm of the data is taken if its log-posterior is higher by more than this.
LOG_HANDICAP = 3.0
#: Few real series follow a straight line, so the tables make one too unlikely to be learnt even
#: from clear data. It competes as a model of its own, with these medians and this handicap.
_STRAIGHT = {
    "intensity": -6,
    "slope_variance": 2.5,
    "slope_scale": 5,
    "swing_variance": -7,
    "short_variance": -2.5,
    "noise": 0,
}
STRAIGHT_HANDICAP = 3.0
# Fewer samples than this cannot show that a series does not wander.
_FEWEST_STRAIGHT = 24
_LONGEST_TUNED = 140
_CYCLE_COHERENCE, _CYCLE_COHERENCE_SPREAD = 10.0, 2.5


class LogNormal(eqx.Module):
    """The log-density of a normal distribution over a parameter's logarithm, less a constant."""

    median: Scalar
    spread: Scalar

    def __call__(self, value: Scalar) -> Scalar:
        return -((jnp.log(value / self.median) / self.spread) ** 2) / 2


class Priors(NamedTuple):
    """The mean and the standard deviation of each parameter's logarithm, in the model's order."""

    centres: Float[np.ndarray, " k"]
    spreads: Float[np.ndarray, " k"]
    #: The row of the table behind each parameter, if one is, and the features that weighed it.
    rows: list[str | None]
    features: Float[np.ndarray, " features"]


class Look(NamedTuple):
    """What a first look at a series shows."""

    length: int
    span: float
    #: Half the variance of the changes from one sample to the next, or to the next season if less.
    roughness: float
    #: Whether a line holds most of the variance, and what it leaves does not wander.
    is_straight: bool

    @staticmethod
    def of(t: Samples, y: Samples, seasons: Sequence[Season], is_even: bool) -> "Look":
        lags = [round(s.period) for s in seasons if is_even and not s.doubt and s != WEEKDAYS]
        line = (t - t.mean()) * (y @ (t - t.mean())) / (len(t) * t.var())
        rest = np.full(int(t[-1]) + 1 if is_even else len(y), np.nan)
        rest[t.astype(int) if is_even else slice(None)] = y - line

        def half_variance(changes: Samples, fewest: int) -> float:
            changes = changes[~np.isnan(changes)]
            return np.mean(changes**2) / 2 if len(changes) >= fewest else np.inf

        changes = [np.diff(y - line), *(rest[lag:] - rest[:-lag] for lag in lags)]
        usable = [own for own in changes if np.isfinite(own).sum() > 4]
        roughness = max(min(half_variance(own - np.nanmean(own), 1) for own in usable), 1e-8)
        far = max(lags, default=1) * max(len(rest) // 3 // max(lags, default=1), 1)
        wander = half_variance(rest[far:] - rest[:-far], 4)
        is_straight = len(y) >= _FEWEST_STRAIGHT and wander < min(2 * roughness, line.var() / 3)
        return Look(len(y), t[-1] + 1, roughness, bool(is_straight))


def priors_of(look: Look, seasons: Sequence[Season], logged: bool, straight: bool) -> Priors:
    rough, long = np.log(look.roughness), np.log(look.span)
    period = np.log(max((season.period for season in seasons), default=12) / 12)
    # The table knows nothing past the range of the series that it was learnt from.
    clipped = np.clip([rough / 2 + 1, long - 4, period], [-2, -1.5, -1.1], [1, 1, 0])
    features = np.array([1, logged, *clipped])
    widening = 1 + max(np.log(look.length / _LONGEST_TUNED), 0) / 2

    def prior(row: str, size: float) -> tuple[float, float, str | None]:
        if straight and row in _STRAIGHT:
            return size + _STRAIGHT[row], 1.5 * widening, None
        *weights, spread = (WITH_SEASONS if seasons else WITHOUT_SEASONS)[row]
        return size + features @ weights, spread * widening, row

    found = [
        prior("intensity", rough),
        prior("slope_variance", -2 * long),
        prior("slope_scale", long),
    ]
    for own, harmonics, doubt in seasons:
        variance, scale = prior("season_variance", rough / 2), prior("season_scale", np.log(own))
        smoothness = prior("smoothness", 0) if harmonics > 1 else (0.0, 0.0, None)
        if own == WEEKDAYS.period:
            variance, scale = prior("weekday_variance", rough), (np.log(1e4), 0.0, None)
        elif doubt:
            scale = np.log(_CYCLE_COHERENCE * own), _CYCLE_COHERENCE_SPREAD, None
        found += [variance, scale, (np.log(own), doubt, None), smoothness]
    found += [prior("swing_variance", rough / 2), prior("swing_scale", long / 2)]
    found += [prior("short_variance", rough), prior("short_scale", 0), prior("noise", rough)]
    centres, spreads, rows = zip(*found, strict=True)
    return Priors(np.array(centres), np.array(spreads), list(rows), features)
