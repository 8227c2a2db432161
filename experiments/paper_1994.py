"""Nakamori (1994): Figs. 1-8, uncertain observations in colored noise."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, READINGS, Average, print_table, save

GRID, LAGS, TRIALS = cj.Grid(step=0.001, length=1100), 100, 400
LEVELS, PROBABILITIES, STARTS = (0.01, 0.09, 0.25), (0.1, 0.3, 0.5, 0.7, 0.9, 1.0), (-0.1, -0.3)
SIGNAL, COLORED = kernels.Exponential(variance=10.0, scale=0.2), kernels.Wiener(intensity=10.0)
VERBS = ("filter", "smoother")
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
    """Each trial's error before the last 100 times: of the filter, and over lags 1 to 100."""
    grid = cj.Grid(GRID.step, y.shape[1])
    estimator = cj.Continuous(model(level, p), **KINDS[kind])

    def at_lag(lag: jax.Array) -> jax.Array:
        mean = estimator.fixed_lag(y, grid, lag=lag).mean
        return jnp.mean((mean - truth)[:, :-LAGS] ** 2, 1)

    # Three Gauss points stand in for the hundred lags, over which the error is smooth.
    errors = jax.lax.map(at_lag, jnp.array([0, 12, 50, 89]))
    return jnp.stack([errors[0], jnp.array([5, 8, 5]) / 18 @ errors[1:]])


def sampled_errors(
    reading: str, start: float, level: float, p: float, length: int, trials: int
) -> dict[str, Average]:
    """Give each kind's MSE, as filter and smoother, when the colored noise begins at `start`."""
    truth = model(READINGS[reading](level, GRID.step), p)
    drawn = cj.simulate(truth, cj.Grid(GRID.step, length), key=KEY, trials=trials)
    return {
        kind: Average.of(mean_squares(kind, level, p, drawn.observed + start, target(kind, drawn)))
        for kind in KINDS
    }


def exact_errors(method: str) -> np.ndarray:
    """Give the MSE of x(0.3) at T = 0.3 and 0.6, for p = 0.5 and R = 0.09, as Δ goes to 0."""
    # U's own noise vanishes in that limit, so the true samples hold p·x in place of U·x.
    told = dataclasses.replace(model(0.09, 0.5), observation=[[1.0]])
    truth = dataclasses.replace(model(0.09, 1.0), observation=[[0.5]])
    estimator = cj.Continuous(told, method=method, dropout_noise=False)
    found = cj.expected_mse(estimator, truth, cj.Grid(0.001, 600), verb="fixed_point", index=299)
    return np.asarray(found)[[0, -1]]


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


def errors(
    length: int = GRID.length, trials: int = TRIALS, probabilities: Sequence[float] = PROBABILITIES
) -> dict[tuple[str, float, float, float], dict[str, Average]]:
    """Draw the errors and print those at p = 0.5. Return them by reading, start, R and p."""
    cases = itertools.product(READINGS, STARTS, LEVELS, probabilities)
    found = {case: sampled_errors(*case, length, trials) for case in cases}
    figure, axes = plots.new_figure(3, 4, width=13, height=9)
    for column, (reading, start) in zip(axes.T, itertools.product(READINGS, STARTS), strict=True):
        for ax, kind in zip(column, KINDS, strict=True):
            for color, level in zip(("C0", "C1", "C2"), LEVELS, strict=True):
                curves = np.array([found[reading, start, level, p][kind] for p in probabilities]).T
                for curve, name, style in zip(curves, VERBS, ("-", "--"), strict=True):
                    label = f"{name}, R = {level}"
                    ax.errorbar(probabilities, *curve, color=color, ls=style, label=label)
            ax.set(title=f"{kind}\n{reading}, colored noise from {start}", xlabel="p")
    axes[0, 0].legend(fontsize=8)
    figure.supylabel("mean squared error")
    save(figure, "1994-errors.png")
    rows = [
        [reading, level]
        + [f"{m:.2f} ± {e:.2f}" for own in kinds.values() for m, e in zip(*own, strict=True)]
        for (reading, start, level, p), kinds in found.items()
        if (start, p) == (STARTS[0], 0.5)
    ]
    print_table(["Reading", "R", *(f"{k}: {v}" for k in KINDS for v in VERBS)], rows)
    return found


if __name__ == "__main__":
    traces()
    errors()
    print_table(
        ["Method", "MSE of x(0.3) at T = 0.3", "At T = 0.6"],
        [[name, *(f"{e:.2f}" for e in exact_errors(name))] for name in ("optimal", "theorem2")],
    )
