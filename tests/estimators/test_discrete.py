import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import KERNELS, VERBS, every_option, uneven_times
from tests.oracle import Dense, assert_close, assert_matches, covariance


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_every_kernel_with_every_option_solves_wiener_hopf(name):
    (model, y), t = every_option(KERNELS[name]), uneven_times()
    assert_matches(cj.Discrete(model), y, t, "predict", at=np.append(VERBS["predict"]["at"], t))
    assert_matches(cj.Discrete(model), y, t, "log_likelihood")


# A verb sees a kernel only as matrices. These give each form of them: unrolled or in blocks,
# with and without the cross term, and for scalar and vector signals.
@pytest.mark.parametrize("name", ["exponential", "factors", "mixture", "sum"])
@pytest.mark.parametrize("verb", ["filter", "smooth", "fixed_lag", "fixed_point"])
def test_every_verb_with_every_option_solves_wiener_hopf(name, verb):
    model, y = every_option(KERNELS[name])
    assert_matches(cj.Discrete(model), y, uneven_times(), verb, **VERBS[verb])


@pytest.mark.parametrize("verb", VERBS)
def test_one_channel_with_per_sample_noise(verb):
    rng = np.random.default_rng(0)
    noise = cj.White(variance=rng.uniform(0.1, 1, 14))
    model = cj.Model(k.Matern32(), noise, k.Wiener(0.2), p=0.8, mean=2.0)
    y = np.where(rng.random(14) < 0.2, np.nan, rng.normal(size=14))
    assert_matches(cj.Discrete(model), y, uneven_times(), verb, **VERBS[verb])


@pytest.mark.slow
def test_many_channels_with_vector_colored_noise():
    model, y = every_option(KERNELS["mixture"], channels=6)
    colored = k.Mixture([k.Exponential()], np.arange(6.0)[:, None] / 6)
    model = cj.Model(
        model.signal, cj.White(np.linspace(0.1, 1, 6)), colored, 0.7, 1.0, model.observation
    )
    for verb in ("smooth", "log_likelihood"):
        assert_matches(cj.Discrete(model), y, uneven_times(), verb)


@pytest.mark.parametrize("lag", [0, 1, 2, 7, 13, 14, 1000])
def test_any_lag(lag):
    model, y = every_option(k.Exponential())
    assert_matches(cj.Discrete(model), y, uneven_times(), "fixed_lag", lag=lag)


@pytest.mark.slow
def test_fixed_point_with_a_traced_index_is_the_fixed_lag_smoother():
    model, y = every_option(k.Matern32())
    estimator, t = cj.Discrete(model), uneven_times()
    points = jax.vmap(lambda i: estimator.fixed_point(y, t, index=i, length=4))(np.arange(14))
    lagged = estimator.fixed_lag(y, t, lag=3)
    assert_close(points.mean[:, -1], lagged.mean, 1e-12)
    assert_close(points.variance[:, -1], lagged.variance, 1e-12)
    assert_close(estimator.fixed_point(y, t, index=-2).mean, points.mean[12, :2], 1e-12)


def test_one_sample():
    estimator = cj.Discrete(cj.Model(k.Matern32(variance=3.0), cj.White(1.0)))
    assert_close(estimator.smooth([2.0], [5.0]).mean, [1.5])
    assert_close(estimator.fixed_lag([2.0], lag=2).variance, [0.75])


def test_two_million_steps_end_on_the_algebraic_riccati_solution():
    variance, p, noise, step = 10.0, 0.5, 0.09, 0.001
    model = cj.Model(k.Exponential(variance, scale=0.2), cj.White(noise), p=p)
    grid = cj.Grid(step, 2_000_000)
    estimate = cj.Discrete(model).filter(np.zeros(grid.length), grid)
    phi, r = np.exp(-5 * step), (noise + p * (1 - p) * variance) / p**2
    q = variance * (1 - phi**2)
    ahead = np.roots([1, r * (1 - phi**2) - q, -q * r]).max()
    assert_close(estimate.variance[-1], ahead * r / (ahead + r), 1e-9)


@pytest.mark.parametrize("signal", [k.Matern52(scale=0.3), k.Wiener(origin=1.7e9 - 0.25)])
@pytest.mark.slow
def test_float32_keeps_the_differences_of_large_times(signal):
    t = 1.7e9 + 0.01 * np.arange(500)
    y = np.sin(np.arange(500) / 20) + 0.1 * np.random.default_rng(0).normal(size=500)
    estimator = cj.Discrete(cj.Model(signal, cj.White(0.01), p=0.95))

    def results():
        return estimator.smooth(y, t), estimator.predict(y, t, at=t[::7] + 0.004)

    with jax.enable_x64(False):
        singles = results()
    for single, double in zip(singles, results(), strict=True):
        assert single.mean.dtype == np.float32
        assert_close(single.mean, double.mean, 1e-3)
        assert_close(single.variance, double.variance, 1e-3)


@pytest.mark.slow
def test_impulse_response_and_error_covariance():
    model, t = every_option(KERNELS["vector factors"])[0], uneven_times()
    dense, estimator = Dense(model, t), cj.Discrete(model)
    weights = dense.weights(4, 10)[0]
    response = estimator.impulse_response(t, index=4, last=10)
    assert_close(response, weights.reshape(2, 14, 2).swapaxes(0, 1))
    explained = (weights @ dense.xy.T).reshape(2, 14, 2).swapaxes(0, 1)
    expected = covariance(model.signal, t[4:5], t)[0] - explained
    assert_close(estimator.error_covariance(t, index=4, last=10), expected)
