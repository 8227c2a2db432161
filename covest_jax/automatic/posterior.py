"""The one structure that `auto_fit` fits, and its posterior for a standardized series."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from covest_jax.automatic.priors import LOG_HANDICAP, STRAIGHT_HANDICAP, Look, Priors, priors_of
from covest_jax.automatic.series import Prepared
from covest_jax.core.arrays import Values
from covest_jax.core.jit import plain_tree
from covest_jax.core.seasons import Samples
from covest_jax.core.times import Grid
from covest_jax.estimators.discrete import Discrete
from covest_jax.kernels import (
    DampedSeasonal,
    DampedTrend,
    Exponential,
    Kernel,
    Matern32,
    Regression,
    Sum,
)
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.padding import shared_length

# Without this floor, the likelihood of a series with no noise would have no maximum.
_LEAST_NOISE = 1e-12
# A gradient's work grows as the samples times the square of the states.
_MOST_WORK = 2e7
_FEWEST_USED, _MOST_USED = 2**10, 2**14


def kernel_of(values: Values, harmonics: tuple[int, ...], regression: Regression | None) -> Kernel:
    """Sum a trend, the seasons, slow swings, short-term correlation and any regression."""
    rows = values[3:-5].reshape(-1, 4)
    seasons = [DampedSeasonal(*row, harmonics=n) for row, n in zip(rows, harmonics, strict=True)]  # type: ignore[misc]
    parts = [
        DampedTrend(*values[:3]),
        *seasons,
        Matern32(*values[-5:-3]),
        Exponential(*values[-3:-1]),
    ]
    return Sum((*parts, regression) if regression else tuple(parts))


def state_count(harmonics: tuple[int, ...]) -> int:
    """Count the states of `kernel_of`, apart from those of a regression."""
    return 5 + 2 * sum(harmonics)


def powers(seasons: int) -> Int[np.ndarray, "2 k"]:
    """Give the powers of the data's unit and of time's unit in each parameter."""
    trend = [(2, -1), (2, -2), (0, 1)]
    season = [(2, 0), (0, 1), (0, 1), (0, 0)]
    rest = [(2, 0), (0, 1)]
    return np.transpose(trend + seasons * season + 2 * rest + [(2, 0)])


@plain_tree
class Posterior:
    """Minus the log-posterior. Each coordinate of a point counts deviations of its prior."""

    y: Values
    times: Values | None  # Even times need none.
    errors: Values | None
    rows: Values | None
    centres: Values
    spreads: Values
    harmonics: tuple[int, ...] = eqx.field(static=True)

    def values(self, point: Values) -> Values:
        xp = np if isinstance(point, np.ndarray) else jnp
        floor = _LEAST_NOISE * np.eye(len(self.centres))[-1]
        return xp.exp(self.centres + self.spreads * point) + floor

    def estimator(self, point: Float[Array, " k"]) -> Discrete:
        values = self.values(point)
        regression = None if self.rows is None else Regression(self.rows)
        noise = White(values[-1], errors=self.errors)
        return Discrete(Model(kernel_of(values, self.harmonics, regression), noise), throw=False)

    def __call__(self, point: Float[Array, " k"]) -> Float[Array, ""]:
        t = Grid(1.0, len(self.y)) if self.times is None else self.times
        return point @ point / 2 - self.estimator(point).log_likelihood(self.y, t)


class Candidate(NamedTuple):
    """A series on one scale, raw or logarithmic, ready to be fitted."""

    posterior: Posterior
    priors: Priors
    transform: str | None
    centre: float
    unit: float
    used: int
    #: Added to the posterior, this gives minus the log-posterior of the data in their own units.
    jacobian: float
    #: This is added too when candidates are compared.
    handicap: float


def _affordable(seen: np.ndarray, states: int) -> np.ndarray:
    """Thin a long series to its latest samples and as many earlier ones, drawn at random.

    The rest are then merely missing, so the likelihood is still a true one.
    """
    most = 1 << int(np.log2(np.clip(_MOST_WORK / states**2, _FEWEST_USED, _MOST_USED)))
    if len(seen) <= most:
        return seen
    earlier = np.random.default_rng(0).choice(seen[: -most // 2], most // 2, replace=False)
    return np.append(np.sort(earlier), seen[-most // 2 :])


def _standardized(y: Samples, rows: Values | None) -> tuple[float, float, Samples, int]:
    """Return a centre and a unit for y, what regressors leave of it, and the unknowns' count."""
    seen = ~np.isnan(y)
    largest = abs(y[seen]).max() or 1.0  # Squares of the data themselves might overflow.
    centre, unit = y[seen].mean(), largest * (np.std(y[seen] / largest) or 1e-6)
    if rows is None:
        return centre, unit, (y - centre) / unit, 1
    design = np.column_stack([np.ones(len(y)), rows / (abs(rows).max(0) + 1e-300)])
    weights, _, rank, _ = np.linalg.lstsq(design[seen], y[seen])
    rest = y - design @ weights
    unit = max(np.nanstd(rest), 1e-6 * unit)
    return centre, unit, rest / unit, int(rank)


def candidates(series: Prepared, transform: str | None) -> Iterator[Candidate]:
    """Give the usual candidate on that scale, and one with a straight trend if that may fit."""
    y, errors, seasons = series.y, series.errors, series.seasons
    if transform:
        y, errors = np.log(y), None if errors is None else errors / y
    centre, unit, rest, unknowns = _standardized(y, series.rows)
    seen, harmonics = np.flatnonzero(~np.isnan(y)), tuple(own.harmonics for own in seasons)
    t = series.positions - series.positions[seen[0]]
    used = _affordable(seen, state_count(harmonics))
    is_even = series.on_lattice and t[seen[-1]] < 2 * len(seen) and np.diff(t[seen]).all()
    on_grid = is_even and len(used) == len(seen)
    places = t[used].astype(int) if on_grid else np.arange(len(used))

    def laid_out(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        found = np.full((shared_length(places[-1] + 1), *values.shape[1:]), fill)
        found[places] = values[used]
        return found

    data = (
        laid_out((y - centre) / unit),
        None if on_grid else laid_out(t, t[used[-1]]),
        None if errors is None else laid_out(errors / unit),
        None if series.rows is None else laid_out(series.rows, 0.0),
    )
    logs = y[used] if transform else np.zeros(1)
    jacobian = (len(used) - unknowns) * np.log(unit) + logs.sum()
    # A flat prior is flat in some unit. The mean logarithm makes that the same on both scales.
    handicap = LOG_HANDICAP * bool(transform) - unknowns * logs.mean()
    look = Look.of(t[seen], rest[seen], seasons, is_even)
    for straight in (False, True)[: 1 + look.is_straight]:
        priors = priors_of(look, seasons, bool(transform), straight)
        posterior = Posterior(*data, priors.centres, priors.spreads, harmonics)
        own = handicap + STRAIGHT_HANDICAP * straight
        yield Candidate(posterior, priors, transform, centre, unit, len(used), jacobian, own)
