"""With the wrong kernel, does tuning on the MSE beat tuning on the likelihood?"""

import jax

import covest_jax as cj
from covest_jax import kernels
from experiments.common import KEY, print_table

GRID = cj.Grid(step=0.1, length=300)
NOISE = cj.White(variance=0.1)
TRUTHS = {
    "Exponential (the right kernel)": cj.Model(kernels.Exponential(1.0, 2.0), NOISE),
    "Matérn-5/2": cj.Model(kernels.Matern52(1.0, 2.0), NOISE),
    "Exponential in colored noise": cj.Model(
        kernels.Exponential(1.0, 2.0), NOISE, kernels.Exponential(0.5, 0.3)
    ),
}


def main() -> None:
    start, rows = cj.Discrete(cj.Model(kernels.Exponential(), cj.White(0.5))), []
    for name, true in TRUTHS.items():
        trials = cj.simulate(true, GRID, key=KEY, trials=100)
        estimators = [
            cj.fit(start, trials.observed, GRID).estimator,
            cj.fit(start, trials.observed, GRID, truth=trials.signal).estimator,
            cj.Discrete(true),
        ]
        studies = cj.monte_carlo(estimators, true, GRID, trials=20_000, key=jax.random.key(1))
        gain = f"{studies[1].difference:+.5f} ± {studies[1].difference_standard_error:.5f}"
        rows.append([name, *(f"{study.overall_mse:.4f}" for study in studies), gain])
    print_table(
        ["Truth", "Likelihood-tuned", "MSE-tuned", "True model", "MSE less likelihood"], rows
    )


if __name__ == "__main__":
    main()
