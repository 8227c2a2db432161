"""Nakamori (1994): Figs. 1-8, uncertain observations in colored noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, READINGS, print_table, save

GRID, TRIALS = cj.Grid(step=0.001, length=1100), 400
LEVELS, PROBABILITIES, STARTS = (0.01, 0.09, 0.25), (0.1, 0.3, 0.5, 0.7, 0.9, 1.0), (-0.1, -0.3)
SIGNAL, COLORED = kernels.Exponential(variance=10.0, scale=0.2), kernels.Wiener(intensity=10.0)
KINDS: dict[str, Any] = {
    "U·x, Theorem 1": {"estimand": "received", "dropout_noise": False},
    "x, Theorem 2": {"method": "theorem2", "dropout_noise": False},
    "x, default": {},
}


def model(intensity: Any, p: Any) -> cj.Model:
    return cj.Model(SIGNAL, cj.White(intensity=intensity), COLORED, p=p)


def target(kind: str, trial: cj.Trial) -> jax.Array:
    return trial.signal * trial.present if kind.startswith("U") else trial.signal


@functools.partial(jax.jit, static_argnums=0)
def mean_squares(kind: str, level: Any, p: Any, y: jax.Array, truth: jax.Array) -> jax.Array:
    """Each trial's error over 1,000 times: of the filter, and averaged over lags 1 to 100."""
    estimator = cj.Continuous(model(level, p), **KINDS[kind])

    def at_lag(lag: jax.Array) -> jax.Array:
        mean = estimator.fixed_lag(y, GRID, lag=lag).mean
        return jnp.mean((mean - truth)[:, :1000] ** 2, 1)

    # Three Gauss points stand in for the hundred lags, over which the error is smooth.
    errors = jax.lax.map(at_lag, jnp.array([0, 12, 50, 89]))
    return jnp.stack([errors[0], jnp.array([5, 8, 5]) / 18 @ errors[1:]])


def traces() -> None:
    figure, axes = plots.new_figure(4, 2, width=11, height=10)
    for column, (reading, true_level) in zip(axes.T, READINGS.items(), strict=True):
        trials = [cj.simulate(model(true_level(r, GRID.step), 0.5), GRID, key=KEY) for r in LEVELS]
        for start in STARTS:
            column[0].plot(GRID.times, trials[0].colored + start, label=f"starting at {start}")
        column[0].set_title(f"{reading}\nFig. 1: the colored noise")
        for ax, kind, number in zip(column[1:3], KINDS, (2, 5), strict=False):
            ax.plot(
                GRID.times, target(kind, trials[0]), ".", color="0.6", markersize=2, label="truth"
            )
            ax.set_title(f"Fig. {number}: the filter of {kind}, p = 0.5")
            for level, trial in zip(LEVELS, trials, strict=True):
                estimator, y = cj.Continuous(model(level, 0.5), **KINDS[kind]), trial.observed - 0.1
                ax.plot(
                    GRID.times, estimator.filter(y, GRID).mean, linewidth=0.7, label=f"R = {level}"
                )
                if number == 5:
                    point = estimator.fixed_point(y, GRID, index=199, length=101).mean
                    column[3].plot(GRID.times[199:300], point, label=f"R = {level}")
        column[3].axhline(trials[0].signal[199], color="0.4", linestyle=":", label="truth")
        column[3].set(title="Fig. 6: x(0.2) from the samples up to T", xlabel="T")
    for ax in axes[:, 0]:
        ax.legend(fontsize=8)
    save(figure, "1994-traces.png")


def errors() -> None:
    figure, axes = plots.new_figure(3, 4, width=13, height=9)
    columns, rows = [(reading, start) for reading in READINGS for start in STARTS], []
    for column, (reading, start) in zip(axes.T, columns, strict=True):
        for color, level in zip(("C0", "C1", "C2"), LEVELS, strict=True):
            truths = [model(READINGS[reading](level, GRID.step), p) for p in PROBABILITIES]
            trials = [cj.simulate(truth, GRID, key=KEY, trials=TRIALS) for truth in truths]
            row: list[Any] = [reading, level]
            for ax, kind in zip(column, KINDS, strict=True):
                pairs = zip(PROBABILITIES, trials, strict=True)
                found = np.array(
                    [
                        mean_squares(kind, level, p, t.observed + start, target(kind, t))
                        for p, t in pairs
                    ]
                )
                mean, error = found.mean(-1), found.std(-1, ddof=1) / np.sqrt(TRIALS)
                for j, (name, style) in enumerate({"filter": "-", "smoother": "--"}.items()):
                    label = f"{name}, R = {level}"
                    ax.errorbar(
                        PROBABILITIES, mean[:, j], error[:, j], color=color, ls=style, label=label
                    )
                    row.append(f"{mean[2, j]:.2f} ± {error[2, j]:.2f}")
                ax.set(title=f"{kind}\n{reading}, colored noise from {start}", xlabel="p")
            rows += [row] * (start == STARTS[0])
    axes[0, 0].legend(fontsize=8)
    figure.supylabel("mean squared error")
    save(figure, "1994-errors.png")
    print_table(
        ["Reading", "R", *(f"{k}: {v}" for k in KINDS for v in ("filter", "smoother"))], rows
    )


if __name__ == "__main__":
    traces()
    errors()
