import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.cases import KERNELS, every_option, uneven_times
from tests.transformations import finite_differences

TRIALS = 100_000


@pytest.mark.parametrize("name", ["matern52", "sum", "unstable", "vector factors"])
@pytest.mark.slow
def test_draws_have_the_models_moments(name):
    model, t = every_option(KERNELS[name])[0], uneven_times()
    trials = cj.simulate(model, t, key=jax.random.key(0), trials=TRIALS)
    dense = oracle.Dense(model, t)
    y = np.reshape(trials.observed, (TRIALS, -1)) - dense.offset
    x = np.reshape(trials.signal - model.mean, (TRIALS, -1))
    for left, expected in ((y, dense.yy), (x, dense.xy)):
        standard_error = np.sqrt((left**2).T @ y**2) / TRIALS
        assert np.all(abs(left.T @ y / TRIALS - expected) < 5 * standard_error)
    np.testing.assert_allclose(np.mean(trials.present, 0), model.p, atol=0.01)
    np.testing.assert_allclose(trials.signal[:, 5], trials.signal[:, 6], atol=1e-5)


def test_a_trial_depends_only_on_the_key_and_its_index():
    model, key = cj.Model(k.Exponential(), cj.White(intensity=0.1)), jax.random.key(3)
    batch = cj.simulate(model, cj.Grid(0.1, 5), key=key, trials=4)
    alone = cj.simulate(model, cj.Grid(0.1, 5), key=jax.random.fold_in(key, 2))
    oracle.assert_close(batch.observed[2], alone.observed, 1e-13)


def test_draws_are_differentiable_at_repeated_times():
    def draw(x):
        model = cj.Model(k.Matern32(x[0], x[1]), cj.White(x[2]), k.Wiener(x[3]), p=0.7)
        return cj.simulate(model, uneven_times(), key=jax.random.key(0)).observed

    x = np.array([1.0, 2.0, 0.1, 0.5])
    oracle.assert_close(jax.jit(jax.jacrev(draw))(x), finite_differences(draw, x), 1e-6)
