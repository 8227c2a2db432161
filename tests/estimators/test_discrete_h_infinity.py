import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.cases import KERNELS, VERBS, Y, every_option, uneven_times
from tests.transformations import assert_transformations

T = np.arange(1.0, 15)
TRACKER = k.LinearSystem([[1.0, 1.0], [0.0, 1.0]], [0.01, 0.1], initial_variance=4.0)
CASES = {
    "autoregression": (cj.Model(k.Autoregressive(2.0, [0.8, -0.3]), cj.White(0.5), p=0.9), 1.0),
    "factors": (cj.Model(KERNELS["factors"], cj.White(0.3), k.Exponential(0.2)), 2.0),
    "tracker": (
        cj.Model(TRACKER, cj.White(1.0), observation=[[1.0, 0.0]]),
        np.array([[0.2, 1.0], [1.0, 0.0]]),
    ),
}


def largest_gain(estimator, target):
    """The errors' covariance is T Tᵀ, where T maps the whitened disturbances to them."""
    model = estimator.model
    dense, y = oracle.Dense(model, T), np.zeros((len(T), *model.sample_shape))
    y[5] = np.nan
    weights = np.reshape(jax.jacobian(lambda y: estimator.filter(y, T).mean)(y), dense.xy.shape)
    cross = weights @ dense.xy.T
    errors = (
        oracle.flat(oracle.signal_moments(model.signal, T)[1])
        - cross
        - cross.T
        + weights @ dense.yy @ weights.T
    )
    L = np.kron(np.eye(len(T)), target)
    return np.sqrt(np.linalg.eigvalsh(L @ errors @ L.T)[-1])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_bound_holds_and_is_tight_at_the_smallest_gamma(case):
    model, target = CASES[case]
    y = np.zeros((len(T), *model.sample_shape))
    y[5] = np.nan
    low = high = cj.smallest_gamma(model, T, target, discrete=True)
    complete = cj.DiscreteHInfinity(model, low * (1 - 1e-5), target)
    with pytest.raises(ValueError, match="gamma = .* is too small"):
        complete.filter(np.nan_to_num(y), T)
    high *= 4
    for _ in range(20):  # The gap raises the limit.
        middle = (low + high) / 2
        fails = cj.DiscreteHInfinity(model, middle, target).filter(y, T, throw=False).status
        low, high = (middle, high) if fails else (low, middle)
    assert (
        0.999 * high
        < largest_gain(cj.DiscreteHInfinity(model, 1.0001 * high, target), target)
        < 1.0001 * high
    )
    assert largest_gain(cj.DiscreteHInfinity(model, 1.2 * high, target), target) < 1.2 * high
    assert largest_gain(cj.Discrete(model), target) > high


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.slow
def test_at_infinite_gamma_it_is_least_squares(verb):
    model, y = every_option(k.Exponential())
    oracle.assert_matches(
        cj.DiscreteHInfinity(model, np.inf), y, uneven_times(), verb, **VERBS[verb]
    )


def test_its_smoother_solves_the_indefinite_problem():
    model = cj.Model(k.Matern32(scale=3.0), cj.White(0.3))
    estimator, y = cj.DiscreteHInfinity(model, 0.9), np.nan_to_num(Y)
    K, made_up = oracle.covariance(model.signal, T, T)[..., 0, 0], estimator.filter(y).mean
    error = np.linalg.inv(np.linalg.inv(K) + (1 / 0.3 - 0.9**-2) * np.eye(14))
    for found in estimator.smooth(y), estimator.predict(y, at=T):
        oracle.assert_close(found.mean, error @ (y / 0.3 - made_up / 0.9**2))
        oracle.assert_close(found.variance, np.diag(error))


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def build(point):
        return cj.DiscreteHInfinity(cj.Model(k.Exponential(1.0, point[0]), cj.White(0.3)), point[1])

    assert_transformations(build, np.array([[2.0, 1.5], [1.0, 9.0]]), "smooth", Y, uneven_times())


@pytest.mark.slow
def test_gamma_is_learnt_under_a_wrong_model():
    t, truth = cj.Grid(1.0, 60), cj.Model(k.Exponential(1.0, 3.0), cj.White(1.0))
    start = cj.DiscreteHInfinity(cj.Model(k.Exponential(0.3, 30.0), cj.White(1.0)), 10.0)
    result = cj.fit(start, None, t, truth=truth, learn="gamma")
    study = cj.monte_carlo(result.estimator, truth, t, trials=4000, key=jax.random.key(0))
    assert abs(study.overall_mse - result.loss) < 4 * study.overall_standard_error
    assert result.loss < 0.9 * cj.expected_mse(cj.Discrete(start.model), truth, t).mean()


def test_the_smallest_gamma_of_a_bad_model_is_nan_without_throw():
    model = cj.Model(cj.kernels.Wiener(origin=3.0), cj.White(1.0))
    assert np.isnan(cj.smallest_gamma(model, cj.Grid(1.0, 5), discrete=True, throw=False))
