"""Nakamori (1988): the smoother in white plus colored noise, on the 1994 example with p = 1."""

from typing import NamedTuple

import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, READINGS, print_table, save

GRID, INDEX, TRIALS = cj.Grid(step=0.001, length=600), 299, 4000
LEVELS = (0.01, 0.09, 0.25)
SIGNAL, COLORED = kernels.Exponential(variance=10.0, scale=0.2), kernels.Wiener(intensity=10.0)


def model(intensity: float) -> cj.Model:
    return cj.Model(SIGNAL, cj.White(intensity=intensity), COLORED)


class Errors(NamedTuple):
    """The smoother's errors at one time, for each later T."""

    claimed: np.ndarray
    by_reading: dict[str, cj.Study]


def errors(level: float, grid: cj.Grid, index: int, trials: int) -> Errors:
    estimator = cj.Continuous(model(level))
    claimed = estimator.fixed_point(np.zeros(grid.length), grid, index=index).variance
    options = {"trials": trials, "key": KEY, "verb": "fixed_point", "index": index}
    studies = {
        reading: cj.monte_carlo(estimator, model(true_level(level, grid.step)), grid, **options)
        for reading, true_level in READINGS.items()
    }
    return Errors(np.asarray(claimed), studies)


def responses(grid: cj.Grid, index: int, last: int) -> list[np.ndarray]:
    """Give h(t, s, T) and P(t, s, T) at R = 0.09, for each s up to T."""
    estimator = cj.Continuous(model(0.09))
    return [
        np.asarray(function(grid, index=index, last=last))[: last + 1]
        for function in (estimator.impulse_response, estimator.error_covariance)
    ]


def main(grid: cj.Grid = GRID, index: int = INDEX, trials: int = TRIALS) -> dict[float, Errors]:
    """Draw the figure and print the table. Return the errors for each R."""
    figure, axes = plots.new_figure(2, 2, height=7)
    response, covariance, bound, error = axes.flat
    t, later, rows = f"{grid.times[index]:g}", grid.times[index:], []
    for last in (index, index + len(later) // 6, grid.length - 1):
        for ax, values in zip(axes[0], responses(grid, index, last), strict=True):
            ax.plot(grid.times[: last + 1], values, label=f"T = {grid.times[last]:g}")
    response.set(title=f"Impulse response h({t}, s, T)", xlabel="s")
    covariance.set(title=f"Error covariance P({t}, s, T)", xlabel="s")
    found = {level: errors(level, grid, index, trials) for level in LEVELS}
    for level, (claimed, studies) in found.items():
        bound.plot(later, 10 - claimed, label=f"R = {level}")
        for reading, study in studies.items():
            ends = [f"{study.mse[j]:.2f} ± {study.standard_error[j]:.2f}" for j in (0, -1)]
            rows.append(
                [level, reading, f"{claimed[0]:.3f}", ends[0], f"{claimed[-1]:.3f}", ends[1]]
            )
    for reading, study in found[0.09].by_reading.items():
        points = later[::15], study.mse[::15], study.standard_error[::15]
        error.errorbar(*points, fmt=".", label=reading)
    error.plot(later, found[0.09].claimed, color="black", label=f"P({t}, {t}, T)")
    bound.axhline(10, color="black", linestyle=":", label=f"K({t}, {t})")
    bound.set(title=f"Bound (77): 0 ≤ K - P ≤ K at t = s = {t}", xlabel="T", ylim=(0, 10.5))
    error.set(title=f"MSE at t = {t}, R = 0.09", xlabel="T")
    for ax in axes.flat:
        ax.legend()
    save(figure, "1988.png")
    print_table(["R", "Reading", f"P at T = {t}", "MSE", f"P at T = {later[-1]:g}", "MSE"], rows)
    return found


if __name__ == "__main__":
    main()
