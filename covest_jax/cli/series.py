"""`covest fit` and `covest smooth`."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import covest_jax as cj
from covest_jax.automatic.series import FEWEST_SAMPLES
from covest_jax.cli.programs import kept_between_runs
from covest_jax.core.arrays import Values
from covest_jax.core.calendar import future_times, tidy
from covest_jax.core.io import check_outputs
from covest_jax.core.memory import check_memory
from covest_jax.core.times import Times, as_numbers
from covest_jax.estimators.base import Estimator
from covest_jax.files.expressions import parse_kernel
from covest_jax.files.series import Series, read_series, write_columns
from covest_jax.fitting.starts import candidate_models, has_level, started_model
from covest_jax.kernels.base import parts_of
from covest_jax.model.estimands import part_names, regressions_in

_FEWEST_VALUES = 3
_MOST_ROWS = 20_000_000
_BYTES_PER_ROW = 300  # Even the smallest model takes this.
_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _read(options: argparse.Namespace) -> Series:
    names = "time", "value", "error", "missing", "where", "day_first", "decimal", "encoding"
    given = {name: getattr(options, name) for name in names}
    return read_series(options.file, regressors=options.regressor, **given)


def _regression(series: Series, times: Times) -> dict[str, Any]:
    """Give the arguments of a `Regression` on the file's columns, if any were named."""
    if series.regressors is None:
        return {}
    distinct = len(np.unique(series.times)) == len(series.times)
    return {"X": series.regressors, "times": times if distinct else None}


def _with_errors(model: cj.Model, series: Series, jitter: Values) -> cj.Model:
    if series.errors is None:
        return model.with_errors(None)
    return dataclasses.replace(model, noise=cj.White(jitter, errors=series.errors))


def _without_spikes(y: np.ndarray) -> np.ndarray:
    """Blank the values that stand far from the median of their neighbours."""
    known = np.flatnonzero(~np.isnan(y))
    distances = abs(y[known] - scipy.ndimage.median_filter(y[known], 5, mode="mirror"))
    spikes = known[distances > 4 * np.quantile(distances, 0.75)]
    return np.where(np.isin(np.arange(len(y)), spikes), np.nan, y)


def _learn(series: Series, options: argparse.Namespace) -> cj.FitResult:
    y, t = series.values, as_numbers(series.times)
    if np.isfinite(y).sum() < _FEWEST_VALUES:
        raise ValueError(f"Learning a kernel takes at least {_FEWEST_VALUES} values.")
    detects = options.dropouts or options.outliers
    chosen = options.kernel or options.criterion or detects or options.fixed
    if not chosen and len(np.unique(t[np.isfinite(y)])) >= FEWEST_SAMPLES + len(options.regressor):
        return cj.auto_fit(y, series.times, regressors=series.regressors, errors=series.errors)
    # Dropouts and outliers would spoil the starting values, which need only be rough.
    steady = np.where(abs(y) < np.nanmedian(abs(y)) / 4, np.nan, y) if options.dropouts else y
    steady = _without_spikes(steady) if options.outliers else steady
    learn = ["signal", "noise"] + ["p"] * options.dropouts + ["outliers"] * options.outliers
    regression = _regression(series, series.times)
    if options.kernel is None:
        if any(name.startswith("signal.") for name in options.fixed):
            raise ValueError("--fixed names a part of the kernel, so it needs --kernel.")
        models = candidate_models(steady, t)
        if regression:
            effect = cj.kernels.Regression(**regression)
            models = [dataclasses.replace(model, signal=model.signal + effect) for model in models]
    else:
        # A walk that starts one record length early leaves its level and slope open.
        parsed = parse_kernel(options.kernel, t[0] - (t[-1] - t[0] or 1), **regression)
        models = [started_model(*parsed, steady, t)]
        learn += [f"signal.{name}" for name in parsed.omitted if name.endswith("period")]
    learn += ["mean"] * (not has_level(models[0].signal))
    no_jitter = any(name.startswith("noise") for name in options.fixed)
    models = [_with_errors(m, series, 0.0 if no_jitter else m.noise.level / 4) for m in models]
    faults: dict[str, Any] = {"p": 0.9} if options.dropouts else {}
    if options.outliers:
        faults["outliers"] = cj.Outliers(0.03, 10 * np.nanvar(y) or 1.0)
    kind = cj.Detector if detects else cj.Discrete
    estimators: list[Estimator] = [kind(dataclasses.replace(model, **faults)) for model in models]
    criterion = (len(models) > 1 and options.criterion) or "bic"
    selection = cj.select(
        estimators, y, series.times, criterion=criterion, learn=learn, fixed=options.fixed
    )
    return selection.best


def _describe(series: Series, estimator: Estimator) -> str:
    gaps = int(np.isnan(series.values).sum())
    is_dated = series.times.dtype.kind == "M"
    unit = f"; times count in {estimator.model.time_unit}s" if is_dated else ""
    return (
        f"{series.value_name!r} against {series.time_name!r}: {len(series.values)} rows, "
        f"{gaps} missing{unit}.\nKernel: {estimator.model.signal!r}"
    )


def _check_outputs(options: argparse.Namespace, *inputs: str | None) -> None:
    check_outputs([options.file, *inputs], [options.output, options.plot])
    if options.output and Path(options.output).suffix.lower() in (".xlsx", ".xls"):
        raise ValueError("The output is text, not a workbook. Give it a name such as out.csv.")
    if options.plot and Path(options.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot needs a file name that ends in {', '.join(_PLOT_FORMATS)}.")


@kept_between_runs()
def fit(options: argparse.Namespace) -> None:
    _check_outputs(options)
    series = _read(options)
    result = _learn(series, options)
    if options.output:
        cj.save(options.output, result.estimator)
    if options.plot:
        figure = cj.plots.components(result) if options.components else None
        cj.plots.save(figure or cj.plots.diagnostics(result), options.plot)
    print(_describe(series, result.estimator), result.summary(), sep="\n")


def _estimator(series: Series, options: argparse.Namespace) -> tuple[Estimator, Values]:
    """Return the estimator, and the values to run it on, from which a fit may drop wild ones."""
    if options.model is None:
        result = _learn(series, options)
        print(_describe(series, result.estimator), result, sep="\n", file=sys.stderr)
        return result.estimator, result.data[0].record.y
    if options.kernel or options.fixed or options.dropouts or options.outliers:
        raise ValueError(
            "--model is used as it is, so it excludes --kernel, --fixed, --dropouts and --outliers."
        )
    saved = cj.load(options.model)
    if not isinstance(saved, Estimator) or saved.model.sample_shape:
        raise ValueError(f"{options.model} must hold an estimator of a scalar series.")
    # The file's own error bars and regressors take the place of those that were saved.
    noise = saved.model.noise
    model = _with_errors(saved.model, series, 0.0 if noise.errors is None else noise.level)
    if saved.transform and series.errors is not None:
        model = model.with_errors(series.errors / series.values)
    if series.regressors is not None:
        model = dataclasses.replace(model, signal=_with_regressors(model, series))
    elif names := [name for part in regressions_in(model).values() for name in part.names or ()]:
        print(
            f"The values of {', '.join(map(repr, names))} come from the saved model. To read them "
            "from this file, name each column with --regressor.",
            file=sys.stderr,
        )
    return dataclasses.replace(saved, model=model, throw=True), series.values


def _with_regressors(model: cj.Model, series: Series) -> cj.kernels.Kernel:
    saved, parts = regressions_in(model), list(parts_of(model.signal))
    if len(saved) != 1:
        raise ValueError("With --model, --regressor needs a saved model that has one Regression.")
    [(position, old)] = saved.items()
    arguments = _regression(series, model.counted(series.times))
    parts[position] = cj.kernels.Regression(**arguments, intensity=old.intensity)
    return cj.kernels.Sum(tuple(parts))


def _spaced(times: np.ndarray, step: float) -> np.ndarray:
    span = as_numbers(times[-1] - times[0])
    if not 0 < step < np.inf or span / step > _MOST_ROWS:
        raise ValueError(f"--step must be positive and give at most {_MOST_ROWS:,} rows.")
    offsets = step * np.arange(int(span / step + 1e-9) + 1)
    if times.dtype.kind == "M":
        return times[0] + np.round(offsets * 86_400e6).astype("timedelta64[us]")
    return tidy(times[0] + offsets)


@kept_between_runs()
def smooth(options: argparse.Namespace) -> None:
    _check_outputs(options, options.model)
    if not 0 <= options.forecast <= _MOST_ROWS:
        raise ValueError(f"--forecast counts rows, from 0 to {_MOST_ROWS:,}.")
    series = _read(options)
    times = series.times if options.step is None else _spaced(series.times, options.step)
    rows = len(times) + options.forecast
    check_memory(
        _BYTES_PER_ROW * rows, f"Writing {rows:,} rows", "Ask for fewer with --forecast or --step."
    )
    if options.forecast:
        times = np.concatenate([times, future_times(times, options.forecast)])
    if options.regressor and times is not series.times:
        raise ValueError(
            "--forecast and --step add times at which the regressors are unknown. Add rows to the "
            "file that give the regressors there, and leave their values blank."
        )
    estimator, values = _estimator(series, options)
    if times is series.times:
        estimate = estimator.smooth(values, series.times)
    else:
        estimate = estimator.predict(values, series.times, at=times)
    columns = {"mean": np.asarray(estimate.mean), "std": np.asarray(estimate.std)}
    probability = estimate.outlier_probability
    if estimator.model.outliers and probability is not None and options.step is None:
        columns["outlier_probability"] = np.append(probability, [np.nan] * options.forecast)
    parts = {}
    if options.components:
        at = None if times is series.times else times
        found = estimator.components(values, series.times, at)
        parts = dict(zip(part_names(estimator.model), found, strict=True))
    for name, part in parts.items():
        name = f"log_{name}" if part.transform else name
        columns |= {name: np.asarray(part.mean), f"{name}_std": np.asarray(part.std)}
    if options.plot:
        _plot(series, estimator, values, times, options)
    write_columns(options.output, times, series.in_utc, **columns)


def _plot(
    series: Series,
    estimator: Estimator,
    values: Values,
    times: np.ndarray,
    options: argparse.Namespace,
) -> None:
    at = cj.plots.drawn_times(estimator.model, times)
    parts = estimator.components(values, series.times, at) if options.components else []
    _, (ax, *below) = cj.plots.panels(1 + len(parts))
    estimate = estimator.predict(values, series.times, at=at)
    cj.plots.estimate(estimate, at, y=series.values, sample_times=series.times, ax=ax)
    for panel, name, part in zip(below, part_names(estimator.model), parts, strict=False):
        cj.plots.draw_component(panel, part, at, name)
    [ax, *below][-1].set_xlabel(series.time_name, parse_math=False)
    ax.set_ylabel(series.value_name, parse_math=False)
    cj.plots.save(ax.figure, options.plot)
