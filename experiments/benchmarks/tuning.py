"""Races of what tuning and studies repeat: transformed filters, detectors and whole studies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import covest_jax as cj
from experiments.benchmarks.filters import (
    MATERN,
    NOISE,
    STATIONARY,
    dynamax_filter,
    dynamax_parameters,
    dynamax_smoother,
)
from experiments.benchmarks.timing import Race

GRID, KEY = cj.Grid(0.1, 1000), jax.random.key(0)
# dynamax adds 1e-9 to the diagonal of what it inverts.
TOLERANCE = 1e-5


def estimator(logs: Any) -> cj.Discrete:
    variance, scale = jnp.exp(logs)
    return cj.Discrete(cj.Model(cj.kernels.Matern32(variance, scale), cj.White(NOISE)))


def peer_parameters(logs: Any) -> Any:
    (variance, scale), step = jnp.exp(logs), GRID.step
    rate = np.sqrt(3) / scale
    transition = jnp.exp(-rate * step) * jnp.array(
        [[1 + rate * step, step], [-(rate**2) * step, 1 - rate * step]]
    )
    return dynamax_parameters(transition, variance * jnp.diag(jnp.array([1, rate**2])))


LOGS = np.log([1.0, 2.0])


def peer_means(verb: str, logs: Any, y: jax.Array) -> jax.Array:
    one_trial = dynamax_filter if verb == "filter" else dynamax_smoother
    return jax.vmap(lambda own: one_trial(peer_parameters(logs), own)[0])(y)


def transformed(verb: str, vmapped: bool) -> Race:
    y = cj.simulate(MATERN, GRID, key=KEY, trials=10_000).observed

    def means(y: jax.Array) -> jax.Array:
        return getattr(cj.Discrete(MATERN), verb)(y, GRID).mean

    ours, peer = (
        jax.jit(jax.vmap(means) if vmapped else means),
        jax.jit(peer_means, static_argnums=0),
    )
    return Race(lambda: ours(y), {"dynamax": lambda: peer(verb, LOGS, y)}, TOLERANCE)


def mse_gradient() -> Race:
    x, y = cj.simulate(MATERN, GRID, key=KEY, trials=1000)[:2]

    def slope_of(means: Any) -> Any:
        loss = jax.jit(jax.grad(lambda logs, x, y: jnp.log(jnp.mean((means(logs, y) - x) ** 2))))
        return lambda: loss(LOGS + 0.3, x, y)

    ours = slope_of(lambda logs, y: estimator(logs).filter(y, GRID).mean)
    return Race(
        ours, {"dynamax": slope_of(lambda logs, y: peer_means("filter", logs, y))}, TOLERANCE
    )


def mse_fit() -> Race:
    x, y = cj.simulate(MATERN, GRID, key=KEY, trials=1000)[:2]
    start = LOGS + np.array([1.0, -1.0])

    @jax.jit
    @jax.value_and_grad
    def loss(logs: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.log(jnp.mean((peer_means("filter", logs, y) - x) ** 2))

    def peer() -> Any:
        options = {"args": (x, y), "jac": True, "method": "L-BFGS-B"}
        return np.exp(scipy.optimize.minimize(loss, start, **options).fun)

    def ours() -> float:
        return cj.fit(estimator(start), y, GRID, truth=x, learn="signal").loss

    return Race(ours, {"dynamax + SciPy": peer}, TOLERANCE)


def detector() -> Race:
    """dynamax has no such filter, so the peer is the same mixture written on its two steps."""
    from dynamax.linear_gaussian_ssm.inference import _condition_on, _predict

    p, model = 0.8, cj.Model(MATERN.signal, MATERN.noise, p=0.8)
    y = cj.simulate(model, GRID, key=KEY, trials=1000).observed
    dynamics, emissions = (
        getattr(peer_parameters(LOGS), name) for name in ("dynamics", "emissions")
    )
    none = jnp.zeros(0)

    def step(state: Any, sample: jax.Array) -> Any:
        mean, covariance = state
        after, smaller = _condition_on(
            mean,
            covariance,
            emissions.weights,
            jnp.zeros((1, 0)),
            0.0,
            emissions.cov,
            none,
            sample[None],
        )
        present = p * jax.scipy.stats.norm.pdf(sample, mean[0], jnp.sqrt(covariance[0, 0] + NOISE))
        weight = present / (present + (1 - p) * jax.scipy.stats.norm.pdf(sample, 0, NOISE**0.5))
        move = after - mean
        covariance += weight * (smaller - covariance + (1 - weight) * jnp.outer(move, move))
        mean += weight * move
        return _predict(
            mean, covariance, dynamics.weights, jnp.zeros((2, 0)), 0.0, dynamics.cov, none
        ), mean[0]

    peer = jax.jit(
        jax.vmap(lambda own: jax.lax.scan(step, (jnp.zeros(2), jnp.asarray(STATIONARY)), own)[1])
    )
    return Race(
        lambda: cj.Detector(model).filter(y, GRID).mean, {"dynamax": lambda: peer(y)}, TOLERANCE
    )


def study() -> Race:
    """Both sides draw, filter and average 10,000 trials. Their draws differ, but not their law."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_joint_sample

    @jax.jit
    def chunk(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 1000)
        x, y = jax.vmap(lambda own: lgssm_joint_sample(peer_parameters(LOGS), own, GRID.length))(
            keys
        )
        return jnp.mean((peer_means("filter", LOGS, y[..., 0]) - x[..., 0]) ** 2, 0)

    peers = {"dynamax": lambda: np.mean([chunk(key) for key in jax.random.split(KEY, 10)])}
    return Race(
        lambda: (
            cj.monte_carlo(cj.Discrete(MATERN), MATERN, GRID, trials=10_000, key=KEY).overall_mse
        ),
        peers,
        0.01,
    )
