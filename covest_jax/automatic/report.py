"""What an automatic model found, in plain words."""

from collections.abc import Container

import jax
import numpy as np

from covest_jax.core.calendar import DAYS_PER_YEAR
from covest_jax.core.times import as_dates
from covest_jax.estimators.transform import logged
from covest_jax.fitting.result import FitResult
from covest_jax.kernels import (
    DampedSeasonal,
    DampedTrend,
    Exponential,
    Kernel,
    Matern32,
    Regression,
)
from covest_jax.kernels.base import parts_of

# Each unit of the model's time is listed with the words for it and for longer or shorter ones.
_WORDS: dict[str, dict[str, float]] = {
    "day": {
        "second": 1 / 86400,
        "minute": 1 / 1440,
        "hour": 1 / 24,
        "day": 1,
        "year": DAYS_PER_YEAR,
    },
    "month": {"month": 1, "year": 12},
}
_SEASONS = {
    ("day", 1): "daily",
    ("day", 7): "weekly",
    ("day", 365): "yearly",
    ("month", 12): "yearly",
}


def _duration(value: float, unit: str | None) -> str:
    if unit is None:
        return f"{value:.4g} in t"
    words = list(_WORDS[unit].items())
    word, size = next((pair for pair in reversed(words) if value >= 2 * pair[1]), words[0])
    return f"{value / size:.3g} {word}s"


def _in_words(
    part: Kernel, path: np.ndarray, unit: str | None, number: int, learnt: Container[str]
) -> str:
    if isinstance(part, DampedTrend):
        return f"a trend, which {'rose' if path[-1] >= path[0] else 'fell'} from first to last"
    if isinstance(part, DampedSeasonal):
        if part.harmonics == 1 and f"signal.{number}.scale" not in learnt:
            return "the changing number of each weekday in a month"
        is_learnt = f"signal.{number}.period" in learnt
        period = float(part.period)
        name = None if is_learnt or unit is None else _SEASONS.get((unit, round(period)))
        if name and np.isclose(period, round(period), rtol=1e-3):
            return f"a {name} season"
        return f"a {'cycle' if is_learnt else 'season'} with a period of {_duration(period, unit)}"
    if isinstance(part, Matern32 | Exponential):
        kind = "slow swings" if isinstance(part, Matern32) else "short-term correlation"
        return f"{kind}, over about {_duration(float(f'{part.scale:.2g}'), unit)}"
    return "the effect of " + ", ".join(part.names or () if isinstance(part, Regression) else ())


def parts_in_words(result: FitResult, paths: list[np.ndarray]) -> list[str]:
    """Describe each part of the signal, given its smoothed path."""
    model, dates = result.estimator.model, as_dates(result.data[0].stamps)
    unit = model.time_unit if dates is not None and dates.dtype.kind == "M" else None
    pairs = enumerate(zip(parts_of(model.signal), paths, strict=True))
    return [_in_words(*pair, unit, number, result.parameters) for number, pair in pairs]


def findings(result: FitResult) -> list[str]:
    """Say what each part is, and its share of the summed variances of the parts and the rest."""
    record = result.data[0].record
    seen = ~np.isnan(record.y)
    if not np.ptp(record.y[seen]):
        return [f"The series is constant at {record.y[seen][0]:g}."]
    with jax.enable_x64(True):
        paths = [np.asarray(part.mean)[seen] for part in result.estimator.components(record)]
    values = (logged(record) if result.estimator.transform else record).y[seen]
    variances = {"noise": np.var(values - sum(paths))}
    variances |= zip(parts_in_words(result, paths), map(np.var, paths), strict=True)
    scale = "the logarithm of " * bool(result.estimator.transform)
    lines = [f"Found in {scale}{seen.sum():,} samples, with each part's share of their variation:"]
    for words, variance in sorted(variances.items(), key=lambda pair: -pair[1]):
        lines.append(f"  {variance / sum(variances.values()):6.1%}  {words}")
    if scale:
        lines.append("The parts multiply, so components and coefficients are on the log scale.")
    return lines
