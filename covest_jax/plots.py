"""Plots. Each function draws on given axes, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covest_jax.core.access import PathLike, atomically
from covest_jax.core.times import Grid
from covest_jax.estimators.results import Estimate
from covest_jax.fitting.result import FitResult

_Z95 = 1.959964


def new_figure(rows: int = 1, columns: int = 1, width: float = 10, height: float = 4) -> Any:
    """A figure and its axes, made without pyplot so that no window system is needed."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Any, path: PathLike) -> None:
    with atomically(path) as temporary:
        figure.savefig(temporary, dpi=110, format=temporary.suffix[1:] or "png")


def _times(t: Any, length: int) -> np.ndarray:
    return (
        np.arange(1, length + 1) if t is None else np.asarray(t.times if isinstance(t, Grid) else t)
    )


def estimate(
    result: Estimate,
    t: Any = None,
    *,
    y: Any = None,
    sample_times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A scalar estimate with its 95% band, and the samples `y` at `sample_times` or `t`."""
    ax = ax or new_figure()[1]
    mean, band = np.asarray(result.mean), _Z95 * np.asarray(result.std)
    if mean.ndim != 1:
        raise ValueError(f"Only one trial of a scalar signal can be drawn, got shape {mean.shape}.")
    times = _times(t, len(mean))
    if y is not None:
        at = times if sample_times is None else _times(sample_times, len(y))
        ax.plot(at, y, ".", color="0.45", markersize=2.5, label="samples")
    ax.fill_between(times, mean - band, mean + band, alpha=0.3, linewidth=0, label="95% band")
    ax.plot(times, mean, linewidth=1, label="estimate")
    ax.legend(loc="upper left")
    return ax


def loss(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of a fit."""
    ax = ax or new_figure()[1]
    ax.plot(result.history, marker=".")
    ax.set(xlabel="step", ylabel=result.loss_name)
    return ax
