"""The detector's sweeps, where a surrogate has more rows than its sample has channels.

Colored noise doubles the rows. The spare ones hold only rounding, which must not pass for news.
"""

import equinox as eqx
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_within_deviations

TIMES = 0.3 * np.arange(25)


@eqx.filter_jit
def smoothed(model, y):
    return cj.Detector(model).smooth(y, TIMES)


def sensors(seed, order):
    rng = np.random.default_rng(seed)
    H, noise = rng.uniform(0.2, 2, (2, 1)), 10 ** rng.uniform(-2, 0, 3)
    parts = k.Matern32(), cj.White(noise[:2][order]), k.Exponential(noise[2])
    return cj.Model(*parts, observation=H[order], mean=2.0, p=0.8, dropout="channel")


@pytest.mark.slow
def test_the_order_of_the_channels_does_not_matter():
    for seed in range(30):
        model = sensors(seed, [0, 1])
        y = np.array(cj.simulate(model, TIMES, key=jax.random.key(seed)).observed)
        y[np.random.default_rng(seed).random(y.shape) < 0.15] = np.nan
        expected = jax.device_get(smoothed(model, y))
        found = smoothed(sensors(seed, [1, 0]), y[:, ::-1])
        assert_within_deviations(found, expected.mean, expected.variance)
