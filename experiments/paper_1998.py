"""Nakamori (1998): Figs. 1-7 and Tables 1-2, the suboptimal H-infinity estimator."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, READINGS, Average, print_table, save, with_error

GRID, LAGS, TARGET, TRIALS = cj.Grid(0.001, 2000), 2500, 0.95, 1000
LEVELS, GAMMAS = (0.01, 0.09, 0.25), (0.5, 1.0, 5.0, 10.0, np.inf)
SIGNAL = kernels.StateSpace(F=[[0, 1], [-3, -4]], B=[1, -2], C=[1, 0])
# The estimator knows the covariance alone, as in Theorem 4.
KNOWN = kernels.realize(lambda lag: 3 / 16 * jnp.exp(-lag) + 5 / 48 * jnp.exp(-3 * lag))


def estimator(level: Any, gamma: Any) -> cj.HInfinity:
    return cj.HInfinity(cj.Model(KNOWN, cj.White(intensity=level)), gamma, TARGET)


def truth(level: float, reading: str) -> cj.Model:
    return cj.Model(SIGNAL, cj.White(intensity=READINGS[reading](level, GRID.step)))


def exact_error(reading: str, level: float, gamma: float, grid: cj.Grid = GRID) -> float:
    """Give the filter's expected MSE in z₁, averaged over time."""
    return float(cj.expected_mse(estimator(level, gamma), truth(level, reading), grid).mean())


@functools.partial(jax.jit, static_argnums=2)
def smoothing_errors(smoother: cj.HInfinity, trials: cj.Trial, lags: int) -> jax.Array:
    """Each trial's error before the last `lags` times, averaged over those lags by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    grid = cj.Grid(GRID.step, trials.signal.shape[1])

    def at_lag(lag: jax.Array) -> jax.Array:
        mean = smoother.fixed_lag(trials.observed, grid, lag=lag).mean
        return jnp.mean((mean - trials.signal)[:, :-lags] ** 2, 1)

    return weights / 2 @ jax.lax.map(at_lag, jnp.round(lags / 2 * (nodes + 1)).astype(int))


class Errors(NamedTuple):
    """The MSE in z₁. The smoother has a quarter of the filter's trials."""

    exact: float
    filter: cj.Study
    smoother: Average


def errors(reading: str, level: float, gamma: float, lags: int, trials: int) -> Errors:
    tried, true = estimator(level, gamma), truth(level, reading)
    drawn = cj.simulate(true, cj.Grid(GRID.step, GRID.length + lags), key=KEY, trials=trials // 4)
    return Errors(
        exact_error(reading, level, gamma),
        cj.monte_carlo(tried, true, GRID, trials=trials, key=KEY),
        Average.of(smoothing_errors(tried, drawn, lags)),
    )


def draw_traces(axes: Any, reading: str) -> None:
    for level in LEVELS[:2]:
        trial, filtering = cj.simulate(truth(level, reading), GRID, key=KEY), estimator(level, 0.5)
        axes[0].plot(GRID.times, filtering.filter(trial.observed, GRID).mean, label=f"R = {level}")
        point = filtering.fixed_point(trial.observed, GRID, index=299).mean
        axes[1].plot(GRID.times[299:], TARGET * point, label=f"R = {level}")
    axes[0].plot(GRID.times, trial.signal, color="0.5", linewidth=0.7, label="z₁")
    axes[1].axhline(TARGET * trial.signal[299], color="0.5", linestyle=":", label="z₂(0.3)")
    axes[0].set(title=f"{reading}\nFigs. 1, 2: the filter, γ = 0.5", xlabel="t")
    axes[1].set(title="Fig. 3: z₂(0.3) from the samples up to T", xlabel="T")
    axes[2].set(title="Figs. 4, 5: MSE of z₁ by γ, R = 0.09", xlabel="t")
    axes[3].set(title="Figs. 6, 7: MSE of z₁ by R, γ = 0.5", xlabel="t")


def draw_errors(ax: Any, study: cj.Study, label: str) -> None:
    ax.plot(GRID.times, study.mse, linewidth=1, label=label)
    band = study.mse - study.standard_error, study.mse + study.standard_error
    ax.fill_between(GRID.times, *band, alpha=0.2)


def main(
    gammas: Sequence[float] = GAMMAS, lags: int = LAGS, trials: int = TRIALS
) -> dict[tuple[str, float, float], Errors]:
    """Draw the figure and print the tables. Return the errors by reading, R and γ."""
    found, (figure, axes) = {}, plots.new_figure(4, 2, width=11, height=11)
    for column, reading in zip(axes.T, READINGS, strict=True):
        draw_traces(column, reading)
        rows = []
        for level, gamma in itertools.product(LEVELS, gammas):
            found[reading, level, gamma] = errors(reading, level, gamma, lags, trials)
            exact, study, smoother = found[reading, level, gamma]
            smoothed = f"{smoother.mean:.4g} ± {smoother.standard_error:.1g}"
            rows.append([level, f"{gamma**2:g}", f"{exact:.5f}", with_error(study), smoothed])
            if level == 0.09 and gamma in (0.5, 1.0, np.inf):
                draw_errors(column[2], study, f"γ = {gamma}")
            if gamma == 0.5:
                draw_errors(column[3], study, f"R = {level}")
        print(
            f"{reading}: errors in z₁ (Table 2). Those in z₂ (Table 1) are {TARGET}² times these."
        )
        print_table(["R", "γ²", "Filter, exact", "Filter", "Smoother"], rows)
    for ax in axes[:, 0]:
        ax.legend(fontsize=8)
    save(figure, "1998.png")
    return found


if __name__ == "__main__":
    main()
