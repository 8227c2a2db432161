"""Nakamori (1988): the smoother in white plus colored noise, on the 1994 example with p = 1."""

import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, READINGS, print_table, save

GRID, INDEX, TRIALS = cj.Grid(step=0.001, length=600), 299, 4000
SIGNAL, COLORED = kernels.Exponential(variance=10.0, scale=0.2), kernels.Wiener(intensity=10.0)


def model(intensity: float) -> cj.Model:
    return cj.Model(SIGNAL, cj.White(intensity=intensity), COLORED)


def main() -> None:
    figure, axes = plots.new_figure(2, 2, height=7)
    response, covariance, bound, error = axes.flat
    estimator, rows = cj.Continuous(model(0.09)), []
    for last in (299, 349, 599):
        label, known = f"T = {GRID.times[last]:g}", slice(last + 1)
        for ax, function in (
            (response, estimator.impulse_response),
            (covariance, estimator.error_covariance),
        ):
            ax.plot(GRID.times[known], function(GRID, index=INDEX, last=last)[known], label=label)
    response.set(title="Impulse response h(0.3, s, T)", xlabel="s")
    covariance.set(title="Error covariance P(0.3, s, T)", xlabel="s")
    for level in (0.01, 0.09, 0.25):
        estimator = cj.Continuous(model(level))
        claimed = estimator.fixed_point(np.zeros(600), GRID, index=INDEX).variance
        bound.plot(GRID.times[INDEX:], 10 - claimed, label=f"R = {level}")
        for reading, true_level in READINGS.items():
            truth = model(true_level(level, GRID.step))
            study = cj.monte_carlo(
                estimator, truth, GRID, trials=TRIALS, key=KEY, verb="fixed_point", index=INDEX
            )
            ends = [f"{study.mse[j]:.2f} ± {study.standard_error[j]:.2f}" for j in (0, -1)]
            rows.append(
                [level, reading, f"{claimed[0]:.3f}", ends[0], f"{claimed[-1]:.3f}", ends[1]]
            )
            if level == 0.09:
                error.errorbar(
                    GRID.times[INDEX::15],
                    study.mse[::15],
                    study.standard_error[::15],
                    fmt=".",
                    label=reading,
                )
        if level == 0.09:
            error.plot(GRID.times[INDEX:], claimed, color="black", label="P(0.3, 0.3, T)")
    bound.axhline(10, color="black", linestyle=":", label="K(0.3, 0.3)")
    bound.set(title="Bound (77): 0 ≤ K - P ≤ K at t = s = 0.3", xlabel="T", ylim=(0, 10.5))
    error.set(title="MSE at t = 0.3, R = 0.09", xlabel="T")
    for ax in axes.flat:
        ax.legend()
    save(figure, "1988.png")
    print_table(["R", "Reading", "P at T = 0.3", "MSE", "P at T = 0.6", "MSE"], rows)


if __name__ == "__main__":
    main()
