"""Plots. Each function draws on given axes, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covest_jax.automatic.report import parts_in_words
from covest_jax.core.arrays import Numbers
from covest_jax.core.calendar import with_gaps_filled
from covest_jax.core.io import PathLike, atomically
from covest_jax.core.periodogram import periodogram
from covest_jax.core.times import Times, as_dates, stamps_of
from covest_jax.estimators.estimate import Estimate
from covest_jax.fitting.forecast import Forecast
from covest_jax.fitting.result import FitResult
from covest_jax.fitting.search import on_own_scale
from covest_jax.kernels import Regression, Seasonal
from covest_jax.kernels.base import Kernel, diffuse_names, kernels_in, spectrum_of
from covest_jax.linalg import Dense
from covest_jax.model.estimands import part_names
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.schedule import white_level
from covest_jax.studies.statistics import Study

_Z95 = 1.959964


def new_figure(rows: int = 1, columns: int = 1, width: float = 10, height: float = 4) -> Any:
    """A figure and its axes, made without pyplot so that no window system is needed."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Any, path: PathLike) -> None:
    with atomically(path) as temporary:
        figure.savefig(temporary, dpi=110, format=temporary.suffix[1:] or "png")


def _times(t: Times, length: int) -> np.ndarray:
    dates = as_dates(t)
    return np.asarray(stamps_of(t, length)) if dates is None else dates


def estimate(
    result: Estimate,
    t: Times = None,
    *,
    y: Numbers | None = None,
    sample_times: Times = None,
    component: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a scalar estimate, or one component of a vector, with its 95% band.

    Args:
        result: the `Estimate` of one trial.
        t: its times.
        y: samples to draw beside it.
        sample_times: their times, if those are not `t`.
        component: which component of a vector signal to draw.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_figure()[1]
    if y is not None:
        _draw_samples(ax, y, t if sample_times is None else sample_times)
    subject = "new samples" if result.includes_noise else "the signal"
    _draw_band(ax, result, t, f"95% band of {subject}", component)
    legend(ax)
    return ax


def forecast(
    result: Forecast, y: Numbers | None = None, t: Times = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a scalar forecast with its interval.

    Args:
        result: the `Forecast`.
        y: samples to draw beside it.
        t: their times. By default, the index of a pandas object.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax, times = ax or new_figure()[1], _times(result.times, 0)
    if y is not None:
        index: Any = getattr(y, "index", None) if hasattr(y, "iloc") else None
        _draw_samples(ax, y, index if t is None else t)
    label = f"{100 * result.level:g}% interval of future samples"
    ax.fill_between(
        times, result.lower, result.upper, alpha=0.3, linewidth=0, color="C1", label=label
    )
    ax.plot(times, result.mean, linewidth=1, color="C1", label="forecast")
    legend(ax)
    return ax


def _draw_samples(ax: Axes, y: Numbers, t: Times) -> None:
    ax.plot(_times(t, np.size(y)), y, ".", color="0.45", markersize=2.5, label="samples")


def drawn_times(model: Model, t: Times, length: int = 0) -> np.ndarray:
    """Choose the times at which to draw an estimate, so that its band widens over absent rows."""
    times = _times(t, length)
    has_rows = model.per_sample() or any(isinstance(k, Regression) for k in kernels_in(model))
    return times if has_rows else with_gaps_filled(times)


def components(
    parts: FitResult | Sequence[Estimate],
    t: Times = None,
    *,
    y: Numbers | None = None,
    names: Sequence[str] | None = None,
) -> Figure:
    """Draw each component with its 95% band, in a panel below the samples.

    Args:
        parts: what `Estimator.components` returns, or a `FitResult`, whose first series is drawn.
        t: the times of the components.
        y: the samples.
        names: a label for each panel.

    Returns:
        The figure.
    """
    sample_times, titles = t, list[str]()
    if isinstance(parts, FitResult):
        record = _first_series(parts)
        estimator, sample_times = parts.estimator, parts.data[0].stamps
        t = drawn_times(estimator.model, sample_times) if t is None else t
        with jax.enable_x64(True):
            result, parts, y = parts, estimator.components(record, at=t), record.y
        if result._findings and not names:
            titles = parts_in_words(result, [np.asarray(part.mean) for part in parts])
        names = names or part_names(estimator.model)
    figure, axes = panels(len(parts) + (y is not None))
    if y is not None:
        _draw_samples(axes[0], y, sample_times)
        axes[0].set_ylabel("samples")
    for number, (ax, part) in enumerate(zip(axes[-len(parts) :], parts, strict=True)):
        draw_component(ax, part, t, names[number] if names else f"component {number}")
        if titles:
            ax.set_title(titles[number], loc="left", fontsize="medium", parse_math=False)
    return figure


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with that many panels, one above the other, on one time axis."""
    figure = Figure(figsize=(10, 2.6 + 1.4 * count), layout="constrained")
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def draw_component(ax: Axes, part: Estimate, t: Times, name: str) -> None:
    _draw_band(ax, part, t)
    ax.set_ylabel(f"{name}\n(log scale)" if part.transform else name, parse_math=False)


def spectrum(
    source: Kernel | FitResult, f: Numbers | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the two-sided spectral density of a scalar kernel.

    Args:
        source: a kernel, or a `FitResult`. That of a fit is drawn over the periodogram of its
            samples, and a trend or a season counts with the pseudo-spectrum of its changes.
        f: the frequencies. By default, those that hold the power.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_figure()[1]
    kernel = source if isinstance(source, Kernel) else _kernel_of_samples(source)
    if kernel.shape:
        raise ValueError("Only the spectrum of a scalar signal can be drawn.")
    with jax.enable_x64(True):
        if isinstance(source, FitResult):
            record = on_own_scale(source.estimator, _first_series(source))
            own, power, step = periodogram(np.asarray(record.timeline.times), record.y)
            ax.plot(own, power, ".", color="0.6", markersize=2.5, label="periodogram")
            f = np.geomspace(own[0], own[-1], 1000) if f is None else np.asarray(f, float)
            noise = source.estimator.model.noise
            rows = None if record.inputs is None else Dense(record.inputs[..., None])
            level = white_level(source.estimator.model, record.timeline.clock, rows).array()
            white = np.mean(level) * (step if noise.intensity is None else 1)
            errors = noise.errors if record.errors is None else record.errors
            white += 0 if errors is None else np.nanmean(errors**2) * step
            ax.plot(f, spectrum_of(kernel, f)[0][:, 0, 0] + white, label="learnt")
            _mark_seasons(ax, kernel)
            legend(ax)
        else:
            f = _band(kernel) if f is None else np.asarray(f, float)
            ax.plot(f, kernel.spectrum(f))
    ax.set(xscale="log", yscale="log", xlabel="cycles per unit time", ylabel="spectral density")
    return ax


def _mark_seasons(ax: Axes, kernel: Kernel) -> None:
    """A season that hardly drifts has its power in lines, which no density shows."""
    seasons = [part for part in kernels_in(kernel) if isinstance(part, Seasonal)]
    if lines := [(k + 1) / own.period for own in seasons for k in range(own.harmonics)]:
        height = ax.get_xaxis_transform()
        ax.vlines(lines, 0, 1, "C0", "dotted", label="seasons", linewidth=1, transform=height)


def _band(kernel: Kernel) -> np.ndarray:
    """Choose frequencies that cover nearly all of a kernel's variance."""
    highest = 0.5 / max(part.lattice or 5e-13 for part in kernels_in(kernel))
    wide = np.geomspace(1e-12, highest, 1000)
    share = np.cumsum(wide * np.asarray(kernel.spectrum(wide)))
    low, high = wide[np.searchsorted(share, share[-1] * np.array([0.01, 0.99]))]
    return np.geomspace(low / 3, min(3 * high, highest), 1000)


def _first_series(result: FitResult) -> Record:
    if not result.data or result.estimator.model.sample_shape:
        raise ValueError("This plot needs a fit to a scalar series.")
    record = result.data[0].record
    y, errors = jax.tree.map(
        lambda values: values.reshape(-1, len(record.timeline))[0], (record.y, record.errors)
    )
    inputs = record.inputs
    if inputs is not None:
        inputs = inputs.reshape(-1, *inputs.shape[-2:])[0]
    return Record(y, record.timeline, True, errors=errors, inputs=inputs)


def _kernel_of_samples(result: FitResult) -> Kernel:
    """The covariance of the samples apart from white noise."""
    model = result.estimator.model
    if not isinstance(model.colored, Kernel | None):
        raise ValueError("This plot needs noise that is not correlated with the signal.")
    kernel = float(np.mean(model.p)) ** 2 * model.signal
    return kernel if model.colored is None else kernel + model.colored


def legend(ax: Axes) -> None:
    """Put the legend above the axes `ax`, where it covers no data."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)


def _draw_band(
    ax: Axes, result: Estimate, t: Times, label: str | None = None, component: int | None = None
) -> None:
    mean, band = np.asarray(result.mean), _Z95 * np.asarray(result.std)
    if mean.ndim != 1 + (component is not None):
        raise ValueError(
            f"Only one trial of a scalar signal can be drawn, got shape {mean.shape}. For a "
            "vector signal, `plots.estimate` takes a `component`."
        )
    if component is not None:
        mean, band = mean[:, component], band[:, component]
    times, mean = _times(t, len(mean)), np.where(np.isfinite(band), mean, np.nan)
    # Nothing is known of a long stretch without estimates, so no band crosses it.
    gaps = np.diff(times)
    if len(gaps) > 2 and (gaps >= 0 * gaps).all():
        after = 1 + np.flatnonzero((gaps > 3 * np.median(gaps)) & (gaps > gaps.sum() / 25))
        times = np.insert(times, after, times[after])
        mean, band = np.insert(mean, after, np.nan), np.insert(band, after, np.nan)
    ax.fill_between(times, mean - band, mean + band, alpha=0.3, linewidth=0, label=label)
    ax.plot(times, mean, linewidth=1, label="estimate")


def loss(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step of a fit.

    Args:
        result: a `FitResult`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_figure()[1]
    ax.plot(result.history, marker=".")
    ax.set(xlabel="step", ylabel=result.loss_name)
    return ax


def residuals(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Draw the first series' standardized innovations, which should look like white noise.

    Args:
        result: a `FitResult`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = ax or new_figure()[1]
    ax.plot(result.residuals[0], ".", markersize=3)
    for level in (-_Z95, _Z95):
        ax.axhline(level, color="black", linestyle=":")
    ax.set(xlabel="sample", ylabel="standardized innovation")
    return ax


def covariance(result: FitResult, *, bins: int = 40, ax: Axes | None = None) -> Axes:
    """Draw the learnt covariance of the first series' samples beside their own, by lag.

    Args:
        result: a `FitResult`.
        bins: how many groups the lags fall into.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax, model = ax or new_figure()[1], result.estimator.model
    kernel, t = _kernel_of_samples(result), np.asarray(_first_series(result).timeline.times)
    with jax.enable_x64(True):
        y = on_own_scale(result.estimator, result.data[0].record).y.reshape(-1, len(t))
        y = y - np.nanmean(y)
        reach = max(min(len(t) // 4, 2000), 1)
        offsets = np.unique(np.linspace(1, reach, bins).astype(int))
        lags = np.array([np.mean(t[k:] - t[:-k]) for k in offsets])
        fine = t[: reach + 1] - t[0] if model.lattice else np.linspace(0, lags[-1], 400)
        ax.plot(fine, kernel(t[0] + fine, t[0]), label="learnt")
    products = [np.ma.masked_invalid(y[:, k:] * y[:, :-k]).mean() for k in offsets]
    ax.plot(lags, np.ma.array(products), ".", label="empirical")
    ax.set(xlabel="lag", ylabel="covariance")
    legend(ax)
    return ax


def diagnostics(result: FitResult) -> Figure:
    """Draw the estimate, the residuals, the covariance and the loss of a fit.

    A model with a diffuse start has no covariance, so its spectrum is drawn.

    Args:
        result: the `FitResult` of a scalar series.

    Returns:
        The figure.
    """
    figure, axes = new_figure(2, 2, width=12, height=7)
    record = _first_series(result)
    (spectrum if diffuse_names(result.estimator) else covariance)(result, ax=axes[1, 0])
    stamps = result.data[0].stamps
    at = drawn_times(result.estimator.model, stamps)
    with jax.enable_x64(True):
        found = result.estimator.predict(record, at=at)
    estimate(found, at, y=record.y, sample_times=stamps, ax=axes[0, 0])
    residuals(result, ax=axes[0, 1])
    loss(result, ax=axes[1, 1])
    return figure


def study(studies: Study | Sequence[Study] | Mapping[Any, Study], t: Times = None) -> Figure:
    """Draw the MSE at each time with its 95% band and the claimed variance, above the NEES.

    For a vector signal, the MSE and the variance are means over its components.

    Args:
        studies: what `monte_carlo` returns.
        t: the times of its entries.

    Returns:
        The figure.
    """
    if hasattr(studies, "columns"):
        raise TypeError("plots.study takes what monte_carlo returns. A table has its own `.plot`.")
    figure, (top, bottom) = panels(2)
    listed: Any = studies if isinstance(studies, Mapping | Sequence) else {"MSE": studies}
    pairs = listed.items() if isinstance(listed, Mapping) else enumerate(listed)
    for number, (name, own) in enumerate(pairs):
        color, times = f"C{number}", _times(t, len(own.mse))
        mse, error, claimed = (
            a.reshape(len(a), -1).mean(1) for a in (own.mse, own.standard_error, own.variance)
        )
        label, band = f"{name}{' (failed)' * bool(own.status)}", _Z95 * error
        top.plot(times, mse, color=color, linewidth=1, label=label)
        top.fill_between(times, mse - band, mse + band, color=color, alpha=0.3, linewidth=0)
        top.plot(times, claimed, "--", color=color, linewidth=1)
        bottom.plot(times, own.nees, color=color, linewidth=1)
    top.plot([], [], "--", color="black", linewidth=1, label="claimed variance")
    bottom.axhline(own.mse[0].size, color="black", linestyle=":", label="an honest estimator")
    for ax, label in (top, "mean squared error"), (bottom, "NEES"):
        low, high = ax.dataLim.intervaly
        ax.set(ylabel=label, yscale="log" if high > 20 * low > 0 else "linear")
        legend(ax)
    bottom.set_xlabel("time")
    return figure
