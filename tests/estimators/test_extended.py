import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import FACTORS, VERBS, Y, uneven_times
from tests.oracle import assert_close
from tests.transformations import assert_transformations

A, Q, R = np.array([[0.99, 0.1], [-0.1, 0.98]]), np.diag([0.02, 0.05]), np.diag([0.1, 0.01])


def radar(x):
    return jnp.array([jnp.hypot(x[0] + 9, x[1]), jnp.arctan2(x[1], x[0] + 9)])


MODEL = cj.Model(
    k.LinearSystem(A, Q, initial_mean=[3.0, 1.0], initial_variance=2.0),
    cj.White(R),
    observation=radar,
)
T = cj.Grid(1.0, 40)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_it_matches_dynamax():
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    y = cj.simulate(MODEL, T, key=jax.random.key(0)).observed
    parameters = ParamsNLGSSM(jnp.array([3.0, 1.0]), 2 * jnp.eye(2), lambda x: A @ x, Q, radar, R)
    expected, estimator = extended_kalman_smoother(parameters, y), cj.Extended(MODEL)
    assert_close(estimator.filter(y).mean, expected.filtered_means, 1e-6)
    assert_close(estimator.smooth(y).mean, expected.smoothed_means, 1e-6)
    assert_close(estimator.smooth(y).covariance, expected.smoothed_covariances, 1e-6)
    assert_close(estimator.log_likelihood(y), expected.marginal_loglik, 1e-6)


@pytest.mark.parametrize(
    ("verb", "options"),
    [("smooth", {}), ("innovations", {}), ("predict", VERBS["predict"] | {"noise": True})],
)
@pytest.mark.slow
def test_a_linear_function_gives_the_linear_estimator(verb, options):
    model = cj.Model(
        FACTORS, cj.White(0.2), k.Exponential(0.3), mean=1.5, outliers=cj.Outliers(0.1, 1.0)
    )
    extended = cj.Extended(dataclasses.replace(model, observation=lambda x: x), iterations=2)
    found, expected = (
        getattr(e, verb)(Y, uneven_times(), **options) for e in (extended, cj.Discrete(model))
    )
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_iterations_reach_the_posterior_mode():
    model = cj.Model(k.Constant(1.0), cj.White(0.01), mean=1.0, observation=lambda x: x**3)
    mode = scipy.optimize.brentq(lambda x: (x - 1) - 3 * x**2 * (5 - x**3) / 0.01, 1, 3)
    assert_close(cj.Extended(model, iterations=12).filter([5.0]).mean[0], mode)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def build(point):
        return cj.Extended(
            cj.Model(
                k.Exponential(1.0, point[0]),
                cj.White(0.3),
                observation=lambda x: jnp.tanh(point[1] * x),
            ),
            2,
        )

    assert_transformations(build, np.array([[2.0, 1.5]]), "smooth", Y, uneven_times())


@pytest.mark.slow
def test_a_detector_finds_outliers_through_the_function():
    model = dataclasses.replace(MODEL, p=0.9, persistence=0.6, outliers=cj.Outliers(0.1, 400 * R))
    trial = cj.simulate(model, T, key=jax.random.key(1), trials=50)
    found = cj.Detector(model).smooth(trial.observed)
    assert np.mean((found.outlier_probability > 0.5) == trial.outlier) > 0.98
    assert np.mean((found.mean - trial.signal) ** 2 / found.variance) == pytest.approx(1, abs=0.25)


def test_what_cannot_work_is_refused(tmp_path):
    with pytest.raises(TypeError, match="use Extended"):
        cj.Discrete(MODEL)
    with pytest.raises(ValueError, match="use Detector"):
        cj.Extended(dataclasses.replace(MODEL, p=0.5))
    cj.save(tmp_path / "model.json", cj.Extended(MODEL))
    with pytest.raises(ValueError, match="not its code.*`like`"):
        cj.load(tmp_path / "model.json")
