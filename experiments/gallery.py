"""Each kernel's covariance, and draws from it."""

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax import plots
from experiments.common import KEY, save

GRID = cj.Grid(step=0.02, length=500)
KERNELS = {
    "Exponential": k.Exponential(),
    "Matern32": k.Matern32(),
    "Matern52": k.Matern52(),
    "DampedCosine": k.DampedCosine(scale=3.0, period=2.0),
    "SHO": k.SHO(period=2.0, quality=4.0),
    "Periodic": k.Periodic(period=2.0),
    "Wiener": k.Wiener(),
    "IntegratedWiener": k.IntegratedWiener(),
    "Periodic * Matern32": k.Periodic(period=2.0) * k.Matern32(scale=6.0),
    "CARMA": k.CARMA(alpha=[4.0, 17.0, 1.0], beta=[4.0, 2.0]),
    "Autoregressive": k.Autoregressive(1.0, [0.99, -0.7], step=0.02),
    "Constant": k.Constant(),
}


def main() -> None:
    figure, axes = plots.new_figure(6, 4, width=12, height=10)
    for (left, right), (name, kernel) in zip(axes.reshape(-1, 2), KERNELS.items(), strict=True):
        left.plot(GRID.times, kernel(GRID.times, 5.0), color="black")
        left.set_title(f"{name}: K(t, 5)", fontsize=10)
        draws = cj.simulate(cj.Model(kernel, cj.White(0.0)), GRID, key=KEY, trials=3)
        right.plot(GRID.times, draws.signal.T, linewidth=0.7)
    save(figure, "gallery.png")


if __name__ == "__main__":
    main()
