import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import FACTORS, Y, every_option, matern_at, uneven_times
from tests.oracle import Dense, assert_close
from tests.transformations import finite_differences


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    def loss(point):
        return matern_at(point).log_likelihood(Y, uneven_times())

    point = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
    slope = jax.jit(jax.grad(loss))
    assert_close(jax.jit(jax.jacfwd(loss))(point), slope(point), 1e-10)
    assert_close(jax.jit(jax.hessian(loss))(point), finite_differences(slope, point), 1e-6)


def test_gradient_in_samples_and_times():
    estimator, t = matern_at([1.3, 0.8, 0.2, 0.7, 0.4]), np.arange(14.0) / 3
    by_y, by_t = jax.jit(jax.grad(estimator.log_likelihood, (0, 1)))(Y, jnp.asarray(t))
    assert_close(by_y, finite_differences(lambda y: estimator.log_likelihood(y, t), Y), 1e-6)
    assert_close(by_t, finite_differences(lambda t: estimator.log_likelihood(Y, t), t), 1e-6)


@pytest.mark.parametrize(
    "signal", [FACTORS, k.Matern32() + k.DampedCosine()], ids=["unrolled", "blocks"]
)
@pytest.mark.slow
def test_the_likelihoods_own_gradient_against_the_dense_one(signal):
    model, y = every_option(signal)

    def varied(x):
        colored = k.Exponential(0.2 * x[0], 0.5 * x[1])
        noise = cj.White(model.noise.variance + 0.01 * (x[2] - 1) * np.ones((2, 2)))
        return cj.Model(
            x[3] * signal, noise, colored, 0.8 * x[4], x[5], model.observation + x[6] - 1
        )

    slope = jax.jit(jax.grad(lambda x: cj.Discrete(varied(x)).log_likelihood(y, uneven_times())))
    expected = finite_differences(
        lambda x: Dense(varied(x), uneven_times()).log_likelihood(y), np.ones(7)
    )
    assert_close(slope(np.ones(7)), expected, 1e-6)


@pytest.mark.parametrize("t", [uneven_times(), cj.Grid(0.3, 14)], ids=["uneven", "grid"])
def test_the_two_state_likelihood_and_its_gradient_against_the_dense_one(t):
    def expected(point):
        return Dense(matern_at(point).model, getattr(t, "times", t)).log_likelihood(Y)

    point = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
    slope = jax.jit(jax.grad(lambda point: matern_at(point).log_likelihood(Y, t)))(point)
    assert_close(matern_at(point).log_likelihood(Y, t), expected(point), 1e-12)
    assert_close(slope, finite_differences(expected, point), 1e-6)
