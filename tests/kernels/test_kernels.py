import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.linalg import as_matrix
from tests import oracle
from tests.cases import KERNELS, B, F, uneven_times
from tests.oracle import assert_close, assert_matches
from tests.transformations import finite_differences


@pytest.mark.parametrize("name", KERNELS)
def test_covariance_follows_the_formula(name):
    kernel, t, s = KERNELS[name], np.array([0.0, 0.3, 2.0]), np.array([1.0, 0.3, 0.31, 9.0])
    expected = oracle.covariance(kernel, t, s)
    assert_close(kernel(t, s), expected if kernel.shape else expected[..., 0, 0], 1e-12)


def test_shapes_of_times_carry_over():
    assert k.Matern32()(0.0, 1.0).shape == ()
    assert k.Matern32()(np.zeros((2, 3)), np.ones(4)).shape == (2, 3, 4)


def test_periodic_approaches_the_exponential_of_a_squared_sine():
    lags = np.linspace(0, 3, 31)
    exact = 2 * np.exp(-2 * np.sin(np.pi * lags / 1.3) ** 2)
    assert_close(k.Periodic(variance=2.0, scale=1.0, period=1.3)(0.0, lags), exact, 3e-6)


@pytest.mark.parametrize("step", [1e-9, 1e-3, 0.06, 0.2, 3.0])
@pytest.mark.parametrize("name", ["matern52", "ringing", "critical", "overdamped"])
def test_every_entry_of_the_process_noise_is_accurate(name, step):
    kernel = KERNELS[name]
    drift = np.asarray(jax.jacfwd(lambda h: as_matrix(kernel.transition(h)).array())(0.0))
    variance = np.asarray(as_matrix(kernel.state_variance()).array())
    intensity = -2 * (drift @ variance)[-1, -1]

    def gained(fraction):
        response = scipy.linalg.expm(drift * step * fraction)[:, -1]
        return step * intensity * np.outer(response, response)

    expected = scipy.integrate.fixed_quad(
        lambda nodes: np.stack([gained(u) for u in nodes], -1), 0, 1, n=200
    )[0]
    actual = as_matrix(kernel.process_noise(np.float64(step))).array()
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-15 * min(step, 1) ** 5)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: k.SHO(1.0, 2.0 * x[0], 0.5 * x[1]),
        lambda x: k.Periodic(1.0, x[0], x[1], harmonics=1) * k.Matern52(scale=x[0]),
        lambda x: k.StateSpace(F * x[0], B + x[1], [1.0, 0.0]) + k.IntegratedWiener(x[1]),
    ],
)
@pytest.mark.slow
def test_gradients_at_repeated_times(build):
    def loss(x):
        estimator = cj.Discrete(cj.Model(build(x), cj.White(0.1)))
        return estimator.log_likelihood(np.sin(np.arange(14)), uneven_times())

    assert_close(jax.jit(jax.grad(loss))(np.ones(2)), finite_differences(loss, np.ones(2)), 1e-6)


def test_state_space_on_more_steps_than_one_batch():
    t = np.cumsum(np.random.default_rng(0).exponential(size=1500))
    general, closed = k.StateSpace([[-0.5]], [1.0], [1.0]), k.Exponential(1.0, 2.0)
    assert_close(general(t, 700.0), closed(t, 700.0), 1e-12)


class Markov(k.Stationary):
    variance: float = k.parameter("variance", "variance")
    rate: float = k.parameter("positive")

    def transition(self, step):
        return jax.numpy.exp(-self.rate * step)

    def state_variance(self):
        return self.variance

    def formula(self, t, s):
        return self.variance * np.exp(-self.rate * (t - s))


def test_a_user_adds_a_kernel_with_one_small_class():
    estimator = cj.Discrete(cj.Model(Markov(2.0, 0.7) * k.Matern32(), cj.White(0.1), p=0.8))
    assert_matches(estimator, np.sin(np.arange(14)), uneven_times(), "smooth")
    with pytest.raises(ValueError, match="rate must be positive"):
        Markov(1.0, -1.0)


def test_expressions_print_as_they_are_written():
    kernel = np.float64(2) * (k.Wiener() + k.Constant(3.0))
    assert repr(kernel) == "2 * (Wiener(intensity=1, origin=0.0) + Constant(variance=3))"


@pytest.mark.parametrize("turns", [0.0, 0.25, 0.5, 0.5 + 1e-9, 1.0, 1234.5])
def test_a_damped_cosine_and_its_derivatives_at_any_phase(turns):
    def at(period):
        return k.DampedCosine(variance=1.0, scale=1e300, period=period)(turns, 0.0)

    angle = 2 * np.pi * turns
    found = at(1.0), jax.grad(at)(1.0), jax.hessian(at)(1.0)
    cosine, sine = np.cos(angle), np.sin(angle)
    expected = cosine, angle * sine, -(angle**2) * cosine - 2 * angle * sine
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-14 * (1 + angle**2))
