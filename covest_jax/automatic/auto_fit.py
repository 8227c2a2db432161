"""`auto_fit`: from series to fitted models."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from covest_jax.automatic import priors
from covest_jax.automatic.posterior import Candidate, candidates, kernel_of, powers, state_count
from covest_jax.automatic.report import findings
from covest_jax.automatic.series import Prepared, prepare
from covest_jax.core.arrays import Numbers, is_traced
from covest_jax.core.parameters import named_leaves
from covest_jax.core.progress import bar_options
from covest_jax.estimators.discrete import Discrete
from covest_jax.fitting import structure
from covest_jax.fitting.batch import Batch, Minimum, layout_for_problems, minimize_each, same_shaped
from covest_jax.fitting.coordinates import Coordinates
from covest_jax.fitting.data import Data, Series
from covest_jax.fitting.inference import Diagnosis, Uncertainty
from covest_jax.fitting.losses import POSTERIOR
from covest_jax.fitting.result import FitResult, warn_of_failures
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.record import AllTimes, as_record, lists_arrays

_TOLERANCE = 0.005  # It is in units of log-likelihood.
_MOST_STEPS = 300
# Over a range narrower than this, the logarithm is as good as a straight line.
_NARROWEST_RATIO = 1.25


def auto_fit(
    y: Data,
    t: AllTimes = None,
    *,
    periods: Numbers | None = None,
    regressors: Data = None,
    errors: Data = None,
    transform: str | None = "auto",
    progress: bool | None = None,
) -> Any:
    """Learn a model with a trend, seasons, cycles and short-term correlation, from a series alone.

    Args:
        y: one series of at least 8 samples, with NaN for gaps. For many, give a list of them, an
            array with one in each row, or a DataFrame with one in each column.
        t: even or uneven times, or a list with those of each series. By default, the index of a
            pandas object, or else steps of 1.
        periods: the lengths of the seasons, in the unit of `t`. Dates count in days, or in months
            if they are months apart. By default, dates give the day, the week and the year, and
            further periods are sought in the data. With `[]` there is no season.
        regressors: one row for each sample, and then one for each step that will be forecast.
            The columns of a DataFrame name the coefficients, and if it has dates its rows are
            matched by those. Many series take a list.
        errors: known standard deviations, shaped like `y`.
        transform: "log", `None`, or "auto" for the logarithm if the data prefer it.
        progress: whether to show a bar. By default, only on a terminal.

    Returns:
        A `FitResult`, or for many series a list of them. A series in a list that cannot be
        fitted gives a warning, and a result whose `notes` say why and whose forecast is NaN.

    Examples:
        >>> months = np.arange(60)
        >>> sales = 100 + months + 30.0 * (months % 12 == 11)
        >>> forecast = cj.auto_fit(sales, periods=[12]).forecast(12)
        >>> print(forecast.mean[-2:].round())
        [170. 201.]
    """
    transform = None if transform == "none" else transform
    if transform not in ("auto", "log", None):
        raise ValueError(f"transform must be 'auto', 'log' or None, got {transform!r}.")
    if is_traced((y, t, regressors, errors)):
        raise TypeError("auto_fit runs a loop on the host: call it outside jit, vmap and grad.")
    listed = _listed(y, t, regressors, errors)
    with jax.enable_x64(True):
        arguments = listed or [(y, t, regressors, errors)]
        jobs = [_job(own, periods, transform, bool(listed)) for own in arguments]
        every = [own for job in jobs for own in job.candidates]
        with tqdm(desc="auto_fit", total=len(every), unit=" fits", **bar_options(progress)) as bar:
            minima = iter(_minimized(every, bar.update))
        results = [_best(job, [next(minima) for _ in job.candidates]) for job in jobs]
    if not listed and not results[0].data:
        raise ValueError(results[0].notes[0])
    warn_of_failures(results)
    return results if listed else results[0]


def _listed(y: Any, t: Any, regressors: Any, errors: Any) -> list[tuple[Any, ...]]:
    """Give the arguments of each series, or nothing if there is just the one."""
    if hasattr(y, "columns") and len(y.columns) > 1:
        y = [column for _, column in y.items()]
        if hasattr(errors, "columns"):
            errors = [column for _, column in errors.items()]
    elif getattr(y, "ndim", 1) == 2 and y.shape[1] > 1:
        y, t, errors = (list(a) if getattr(a, "ndim", 1) == 2 else a for a in (y, t, errors))
    if not lists_arrays(y):
        return []

    def each(given: Any, name: str) -> Sequence[Any]:
        is_list = isinstance(given, list | tuple) and any(lists_arrays([own]) for own in given)
        if is_list and len(given) != len(y):
            raise ValueError(f"y lists {len(y)} series, but {name} lists {len(given)}.")
        return given if is_list else [given] * len(y)

    others = each(t, "t"), each(regressors, "regressors"), each(errors, "errors")
    return list(zip(y, *others, strict=True))


class _Job(NamedTuple):
    series: Prepared | None
    candidates: list[Candidate]
    failure: str = "The likelihood of this series is not finite. Rescale it."


def _scales(series: Prepared, transform: str | None) -> Iterator[str | None]:
    low, high = np.nanmin(series.y), np.nanmax(series.y)
    if transform == "log" and low <= 0:
        raise ValueError(f"transform='log' needs positive samples, but one is {low:g}.")
    yield None if transform == "auto" else transform
    # Error bars describe noise that adds to the data, and not to their logarithm.
    if transform == "auto" and 0 < _NARROWEST_RATIO * low < high and series.errors is None:
        yield "log"


def _job(arguments: tuple[Any, ...], periods: Any, transform: str | None, forgiving: bool) -> _Job:
    y, t, regressors, errors = arguments
    try:
        series = prepare(y, t, periods, regressors, errors)
        scales = _scales(series, transform)
        return _Job(series, [own for scale in scales for own in candidates(series, scale)])
    except ValueError as error:
        if not forgiving:
            raise
        return _Job(None, [], str(error))


def _batch(group: list[Candidate]) -> Batch:
    states = state_count(group[0].posterior.harmonics)
    return Batch([own.posterior for own in group], layout_for_problems(states))


def _minimized(every: list[Candidate], report: Callable[[int], object]) -> list[Minimum]:
    minima: dict[int, Minimum] = {}
    for numbers in same_shaped([own.posterior for own in every]):
        group = [every[number] for number in numbers]
        # The prior's curvature is 1, and the samples' is guessed to grow with their number.
        curvatures = np.array([1 + own.priors.spreads**2 * own.used**0.5 / 8 for own in group])
        inverse, starts = np.eye(curvatures.shape[1]) / curvatures[:, None], 0 * curvatures
        found = minimize_each(_batch(group), starts, inverse, _TOLERANCE, _MOST_STEPS, report)
        minima.update(zip(numbers, found, strict=True))
    return [minima[number] for number in range(len(every))]


def _best(job: _Job, minima: list[Minimum]) -> FitResult:
    pairs = zip(job.candidates, minima, strict=True)
    scores = [minimum.values[-1] + own.jacobian + own.handicap for own, minimum in pairs]
    if job.series is None or not np.isfinite(min(scores)):
        return FitResult.failed(job.failure)
    best = int(np.argmin(scores))
    return _result(job.series, job.candidates[best], minima[best])


def _result(series: Prepared, chosen: Candidate, minimum: Minimum) -> FitResult:
    posterior, (centres, spreads, *_) = chosen.posterior, chosen.priors
    units = np.prod(np.array([[chosen.unit], [series.step]]) ** powers(len(series.seasons)), 0)
    path = units * posterior.values(minimum.points)
    errors = series.errors
    if chosen.transform and errors is not None:
        errors = errors / series.y
    signal = kernel_of(path[-1], posterior.harmonics, series.regression)
    model = Model(signal, White(path[-1, -1], errors=errors), time_unit=series.time_unit)
    estimator = Discrete(model, transform=chosen.transform)  # type: ignore[arg-type]
    data = [Series(as_record(model, series.y, series.stamps), None, series.stamps)]

    regression_prefix = f"{len(series.seasons) + 3}."
    named = [own for own in named_leaves(signal) if not own.name.startswith(regression_prefix)]
    names = [*(f"signal.{own.name}" for own in named), "noise.variance"]
    learnt = {name: column for column, name in enumerate(names) if spreads[column]}
    coefficients, notes = structure.coefficients(estimator, data), list(series.notes)
    if not minimum.converged:
        notes.insert(0, f"The fit did not converge in {_MOST_STEPS} steps.")
    if chosen.used < (count := np.count_nonzero(~np.isnan(series.y))):
        notes.append(
            f"The parameters were learnt from {chosen.used:,} of the {count:,} samples: the "
            "latest, and as many earlier ones. The loss is that of those. The log-likelihood, "
            "estimates and forecasts use them all."
        )
    return FitResult(
        estimator=estimator,
        loss=minimum.values[-1] + chosen.jacobian,
        loss_name=POSTERIOR,
        converged=minimum.converged,
        history=minimum.values + chosen.jacobian,
        parameters={name: np.asarray(path[-1, i]) for name, i in learnt.items()},
        start={name: np.asarray(path[0, i]) for name, i in learnt.items()},
        path={name: path[:, i] for name, i in learnt.items()},
        runaway={},
        unidentified=[],
        notes=[*notes, *structure.collinearity_notes(coefficients)],
        data=data,
        _uncertainty=functools.partial(_uncertainty, estimator, learnt, chosen, minimum),
        coefficients=coefficients,
        priors={
            n: priors.LogNormal(units[i] * np.exp(centres[i]), spreads[i])
            for n, i in learnt.items()
        },
        _findings=findings,
    )


def _uncertainty(
    estimator: Discrete, learnt: dict[str, int], chosen: Candidate, minimum: Minimum
) -> Uncertainty:
    """Carry the posterior's curvature over to the coordinates in which `fit` would find it."""
    named = {own.name: own for own in named_leaves(estimator) if own.name in learnt}
    coordinates, columns = Coordinates.of(estimator, named, 1.0), list(learnt.values())
    stretch = [slot.log_unit for slot in coordinates.slots] / chosen.priors.spreads[columns]
    curvature = _batch([chosen]).curvatures(minimum.points[-1:])[0][np.ix_(columns, columns)]
    diagnosis = Diagnosis.clear(curvature * np.outer(stretch, stretch))
    return Uncertainty(coordinates, np.zeros(len(columns)), diagnosis)
