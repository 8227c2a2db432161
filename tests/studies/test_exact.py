import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.cases import KERNELS, VERBS, every_option, uneven_times
from tests.transformations import finite_differences


def dense_errors(wrong, true, t, verb, **options):
    told, real = oracle.Dense(wrong, t), oracle.Dense(true, t)
    errors = []
    for entry, last in oracle.pairs_of(verb, len(t), **options):
        weights, cross = told.weights(entry, last)[0], real.weights(entry, last)[1]
        bias = real.means[0] - told.means[0] - weights @ (real.offset - told.offset)
        spread = real.xx[entry] - 2 * weights @ cross.T + weights @ real.yy @ weights.T
        errors.append(np.diag(spread) + bias**2)
    return np.reshape(errors, (-1, *true.signal.shape))


@pytest.mark.parametrize("verb", ["filter", "smooth", "fixed_lag", "fixed_point"])
@pytest.mark.slow
def test_a_wrong_estimator_against_dense_algebra(verb):
    true = every_option(KERNELS["factors"] if verb == "filter" else k.Matern32())[0]
    wrong = cj.Model(
        k.Exponential(2.0), cj.White(0.3), p=0.9, mean=-1.0, observation=[[1.0], [0.5]]
    )
    found = cj.expected_mse(cj.Discrete(wrong), true, uneven_times(), verb=verb, **VERBS[verb])
    oracle.assert_close(found, dense_errors(wrong, true, uneven_times(), verb, **VERBS[verb]))


def test_the_right_estimator_has_its_own_variance_as_error():
    model, y = every_option(KERNELS["mixture"])
    estimator, t = cj.Discrete(model), uneven_times()
    oracle.assert_close(
        cj.expected_mse(estimator, model, t), estimator.filter(np.ones_like(y), t).variance
    )


def test_its_gradient():
    true = cj.Model(k.Matern32(), cj.White(0.1), p=0.7)

    def error(x):
        wrong = cj.Model(k.Exponential(1.0, x[0]), cj.White(0.2), p=x[1])
        return cj.expected_mse(cj.Discrete(wrong), true, cj.Grid(0.1, 20)).mean()

    x = np.array([2.0, 0.9])
    oracle.assert_close(jax.jit(jax.grad(error))(x), finite_differences(error, x), 1e-6)
