"""The exact MSE over γ and p when the filter is told too much noise, with a fit's path on it."""

import jax
import numpy as np

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import save

GRID = cj.Grid(step=0.01, length=200)
SIGNAL = kernels.StateSpace(F=[[0, 1], [-3, -4]], B=[1, -2], C=[1, 0])
TRUE = cj.Model(SIGNAL, cj.White(intensity=0.03), p=0.8)


def estimator(gamma: float, p: float) -> cj.HInfinity:
    model = cj.Model(SIGNAL, cj.White(intensity=0.09), p=p)
    return cj.HInfinity(model, gamma, target=0.95, throw=False)


def main() -> None:
    result = cj.fit(estimator(2.0, 0.4), None, GRID, truth=TRUE, learn=["gamma", "p"])
    print(result)
    weights, ps = np.linspace(0, 20, 41), np.linspace(0.3, 1, 29)
    error = jax.jit(
        lambda weight, p: cj.expected_mse(estimator(weight**-0.5, p), TRUE, GRID).mean()
    )
    errors = np.array([[error(weight, p) for weight in weights] for p in ps])
    figure, ax = plots.new_figure(width=7, height=5)
    levels = np.linspace(np.nanmin(errors), 0.22, 15)
    figure.colorbar(
        ax.contourf(weights, ps, errors, levels, extend="max"), label="MSE", format="%.3f"
    )
    ax.plot(result.path["gamma"] ** -2, result.path["p"], "o-", color="tab:red", markersize=4)
    ax.set(xlabel="γ⁻² (0 is least squares)", ylabel="p", title="The descent; blank is infeasible")
    save(figure, "landscape.png")


if __name__ == "__main__":
    main()
