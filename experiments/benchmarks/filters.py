"""Races of filters and smoothers, against dynamax, statsmodels and diffrax."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from dynamax.linear_gaussian_ssm import inference

import covest_jax as cj
from covest_jax import kernels
from experiments.benchmarks.limits import copy_of
from experiments.benchmarks.timing import Race

NOISE = 0.05
RATE = np.sqrt(3) / 2
MATERN = cj.Model(kernels.Matern32(variance=1.0, scale=2.0), cj.White(NOISE))
DRIFT = np.array([[0, 1], [-(RATE**2), -2 * RATE]])
STATIONARY = np.diag([1, RATE**2])


def dynamax_parameters(transition: np.ndarray, variance: np.ndarray) -> Any:
    size = len(transition)
    gained = variance - transition @ variance @ transition.T
    arrays = np.zeros(size), variance, transition, gained, np.eye(1, size), np.array([[NOISE]])
    return inference.make_lgssm_params(*map(jnp.asarray, arrays))


def moments(estimate: cj.Estimate) -> tuple[jax.Array, jax.Array]:
    return estimate.mean, estimate.variance


def _trials(verb: str) -> Race:
    grid = cj.Grid(step=0.1, length=1000)
    y = cj.simulate(MATERN, grid, key=jax.random.key(0), trials=10_000).observed
    parameters = dynamax_parameters(scipy.linalg.expm(0.1 * DRIFT), STATIONARY)

    def one_trial(parameters: Any, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        if verb == "filter":
            found = inference.lgssm_filter(parameters, y[:, None])
            return found.filtered_means[:, 0], found.filtered_covariances[:, 0, 0]
        found = inference.lgssm_smoother(parameters, y[:, None])
        return found.smoothed_means[:, 0], found.smoothed_covariances[:, 0, 0]

    peer, product = jax.jit(jax.vmap(one_trial, (None, 0))), getattr(cj.Discrete(MATERN), verb)
    peers = {"dynamax": lambda: peer(parameters, y)}
    # dynamax adds 1e-9 to the diagonal of what it inverts.
    return Race(lambda: moments(product(y, grid)), peers, copy_of(y, 2), 1e-5)


def filter_trials() -> Race:
    return _trials("filter")


def smooth_trials() -> Race:
    return _trials("smooth")
