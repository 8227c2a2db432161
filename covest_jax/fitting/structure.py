"""What a fit reports of a model's structure: its coefficients, and doubts about its parts."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from covest_jax.core.calendar import is_monthly
from covest_jax.core.times import as_dates
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.data import Series
from covest_jax.kernels import IntegratedWiener, Wiener
from covest_jax.kernels.base import kernels_in
from covest_jax.model.estimands import regressions_in


class Coefficient(NamedTuple):
    """A regression coefficient at the last sample. Many trials or series give one value each."""

    estimate: Float[np.ndarray, "*series"]
    standard_error: Float[np.ndarray, "*series"]


def coefficients(estimator: Estimator, data: list[Series]) -> dict[str, Coefficient]:
    """Estimate each regressor's coefficient. An unidentified one has an infinite error."""
    named = [
        (i, n) for i, part in regressions_in(estimator.model).items() for n in part.names or ()
    ]
    if not named or not data:
        return {}
    found = []
    for record, *_ in data:
        last = estimator.verb("predict", record.timeline, at=record.timeline.times[-1])
        estimate = estimator.apply(dataclasses.replace(last, estimand="coefficients"), record)
        found.append(np.stack([estimate.mean, estimate.std], -1).reshape(-1, len(named), 2))
    values = np.concatenate(found)
    values = values[0] if len(values) == 1 else values
    names = [name for _, name in named]
    labels = [name if names.count(name) == 1 else f"signal.{part}.{name}" for part, name in named]
    return {label: Coefficient(*values[..., i, :].T) for i, label in enumerate(labels)}


def collinearity_notes(found: dict[str, Coefficient]) -> Iterator[str]:
    if unknown := [name for name, own in found.items() if np.isinf(own.standard_error).any()]:
        yield (
            f"The coefficient of {', '.join(map(repr, unknown))} cannot be identified: at the "
            "samples it is zero, or collinear with other regressors, the level or the season. "
            "Leave out a regressor that repeats the others."
        )


def pinned_start_notes(estimator: Estimator, data: list[Series]) -> Iterator[str]:
    """A walk that must start at zero shows as a first innovation far larger than the others."""
    walks = {type(k) for k in kernels_in(estimator.model.signal)} & {Wiener, IntegratedWiener}
    if not walks or not data or not estimator.linear:
        return
    record = data[0].record
    squares = np.asarray(estimator.innovations(record)) ** 2
    squares = squares.reshape(-1, len(record.timeline), estimator.model.channels)[0, :, 0]
    squares = squares[~np.isnan(squares)]
    first = squares[: 1 + (IntegratedWiener in walks)]
    if len(squares) > 4 and first.max() > min(9, squares.sum() / 2):
        yield (
            f"{' and '.join(sorted(kind.__name__ for kind in walks))} starts from 0 at its origin, "
            "which is far from the level of these data, and that distorts the fit. For an unknown "
            "level and slope, use kernels.LocalLevel or kernels.LocalTrend."
        )


def period_notes(estimator: Estimator, data: list[Series]) -> Iterator[str]:
    """People count a period in months if their dates are months apart, but dates count days."""
    dates = as_dates(data[0].stamps) if data and estimator.model.time_unit == "day" else None
    if dates is None or dates.dtype.kind != "M" or not is_monthly(dates):
        return
    periods = (getattr(kernel, "period", np.inf) for kernel in kernels_in(estimator.model))
    if (shortest := min(periods)) < 28:
        yield (
            f"A period of {shortest:.4g} days is shorter than the step of these samples, so they "
            "cannot show it. Dates count in days: a year is period=365.25. To count in months, "
            "give the Model time_unit='month'."
        )
