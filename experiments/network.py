"""An Equinox network turns a side signal into p for each sample, trained through the filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import KEY, print_table, save

GRID = cj.Grid(step=0.1, length=300)
QUALITY = np.sin(GRID.times)  # what a receiver might report beside each sample
TRUE_P = 0.1 + 0.89 / (1 + np.exp(-6 * QUALITY))


def model(p: jax.Array | np.ndarray | float) -> cj.Model:
    return cj.Model(kernels.Matern32(variance=1.0, scale=2.0), cj.White(0.01), p=p)


def probabilities(network: eqx.nn.MLP) -> jax.Array:
    return jax.nn.sigmoid(jax.vmap(network)(QUALITY))


def main() -> None:
    network, optimizer = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=KEY), optax.adam(0.02)

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState, key: jax.Array) -> tuple:
        trials = cj.simulate(model(TRUE_P), GRID, key=key, trials=64)

        def error(network: eqx.nn.MLP) -> jax.Array:
            estimate = cj.Discrete(model(probabilities(network))).filter(trials.observed, GRID)
            return jnp.mean((estimate.mean - trials.signal) ** 2)

        updates, state = optimizer.update(eqx.filter_grad(error)(network), state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for key in jax.random.split(KEY, 500):
        network, state = step(network, state, key)
    constant = cj.fit(
        cj.Discrete(model(0.5)), None, GRID, truth=model(TRUE_P), learn="p"
    ).parameters["p"]
    choices = {
        "The best constant": constant,
        "The network": probabilities(network),
        "The truth": TRUE_P,
    }
    errors = {
        n: cj.expected_mse(cj.Discrete(model(p)), model(TRUE_P), GRID).mean()
        for n, p in choices.items()
    }
    print_table(["p from", "Exact MSE"], [[name, f"{error:.4f}"] for name, error in errors.items()])
    (figure, ax), order = plots.new_figure(width=6), np.argsort(QUALITY)
    for name, p in choices.items():
        ax.plot(QUALITY[order], np.broadcast_to(p, 300)[order], label=name)
    ax.set(xlabel="side signal", ylabel="p")
    ax.legend()
    save(figure, "network.png")


if __name__ == "__main__":
    main()
