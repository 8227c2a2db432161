"""Draws, expected errors and studies, on models that are hard in float32."""

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.net.faults import CASES, DAYS, NOISE, SPOILT_EARLY, model_of, tracker
from tests.net.precise import Precise


@pytest.mark.float32
@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.slow("smooth")
def test_the_expected_error_of_a_tracker_is_its_variance_in_float32(verb):
    model, t = tracker([[1, 1], [0, 1.0]], [0.01, 0.04], 100.0), np.arange(400.0)
    expected = getattr(Precise(model, NOISE, t), verb)()[1]

    def errors(model):
        return cj.expected_mse(cj.Discrete(model), model, t, verb=verb)

    np.testing.assert_allclose(errors(model), expected, 0.01)
    with pytest.raises(Exception, match="loses the error's digits"):
        jax.block_until_ready(jax.jit(errors)(model))


def study(unit=1.0, mean=0.0, entry=cj.Discrete, **options):
    model = cj.Model(k.Matern32(unit**2, 5.0), cj.White(0.1 * unit**2), mean=mean)
    t, key = cj.Grid(1.0, 30), jax.random.key(0)
    found = cj.monte_carlo(entry(model), model, t, trials=2000, key=key, **options)
    squares = found.overall_mse, found.overall_standard_error, found.standard_error[-1]
    return np.array(squares) / unit**2


@pytest.mark.float32
@pytest.mark.parametrize(
    "options", [{"mean": 1e6}, {"unit": 1e-9}, {"unit": 1e-25}, {"unit": 1e12}]
)
def test_a_study_is_the_same_for_any_mean_and_unit(options):
    np.testing.assert_allclose(study(**options), study(), 1e-3)


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize(
    "baseline", [lambda y, t: y, lambda y, t: np.asarray(y)], ids=["jax", "numpy"]
)
def test_so_is_that_of_a_baseline(baseline):
    found, expected = (study(mean=mean, entry=lambda _: baseline) for mean in (1e6, 0.0))
    np.testing.assert_allclose(found, expected, 1e-3)


@pytest.mark.slow
def test_a_study_across_a_long_gap_is_honest():
    model, _, t = CASES["long gap"]
    found = cj.monte_carlo(cj.Discrete(model), model, t, trials=4000, key=jax.random.key(0))
    assert found.variance[50] == pytest.approx(1, rel=1e-3)
    assert abs(found.mse[50] - 1) < 4 * found.standard_error[50] < 0.1


@pytest.mark.float32
@pytest.mark.slow
def test_posterior_paths_far_from_zero_have_the_smoothers_spread():
    estimator, y = cj.Discrete(model_of(k.Exponential(), mean=1e8)), 1e8 + NOISE[:14]
    paths = cj.sample_posterior(estimator, y, key=jax.random.key(0), samples=4000)
    mean, variance = Precise(estimator.model, y, np.arange(14.0)).smooth()
    np.testing.assert_array_less(abs(paths.mean(0) - mean), 4 * np.sqrt(variance / 4000))
    np.testing.assert_allclose(paths.var(0), variance, 4 * np.sqrt(2 / 4000))


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize("name", ["double root", "many cycles in a step"])
def test_posterior_paths_in_float32_come_from_matrices_that_are_built_rightly(name):
    (estimator, t), y = SPOILT_EARLY[name], 0.1 * NOISE[:200]
    paths = cj.sample_posterior(estimator, y, t, key=jax.random.key(0), samples=4000)
    variance = estimator.smooth(y, t).variance
    np.testing.assert_allclose(
        np.var(np.asarray(paths, float), 0), variance, 4.5 * (2 / 4000) ** 0.5
    )


@pytest.mark.float32
@pytest.mark.slow
def test_a_draw_far_from_zero_keeps_its_noise():
    def draw(mean):
        model = model_of(k.Matern32(), mean=mean, outliers=cj.Outliers(0.1, 9.0))
        return cj.simulate(model, DAYS[:30], key=jax.random.key(0), trials=3)

    far, near = draw(1e8), draw(0.0)
    assert near.observed.dtype == np.float32
    np.testing.assert_allclose(far.observed - 1e8, near.observed, atol=1e-5)
    np.testing.assert_array_equal(far.outlier, near.outlier)


@pytest.mark.float32
@pytest.mark.slow
def test_a_draw_with_almost_no_noise_stays_in_float32_unless_its_signal_is_rounded_away():
    def draw(signal, noise, mean=0.0):
        model = cj.Model(signal, cj.White(noise), mean=mean)
        return cj.simulate(model, DAYS[:30], key=jax.random.key(0)).observed

    near = draw(k.Matern32(), 0.0)
    assert draw(k.Matern32(), 1e-12).dtype == draw(k.Constant(), 0.0).dtype == np.float32
    np.testing.assert_allclose(draw(k.Matern32(), 0.0, 1e8) - 1e8, near, atol=1e-5)


@pytest.mark.float32
@pytest.mark.slow
def test_the_expected_error_sees_a_small_bias_in_a_large_mean():
    def errors(level):
        believed, true = (model_of(k.Exponential(), mean=level + bias) for bias in (0.0, 0.5))
        return cj.expected_mse(cj.Discrete(believed), true, DAYS[:14])

    np.testing.assert_allclose(errors(1e7), errors(0.0), 1e-4)
    with pytest.raises(Exception, match="loses the error's digits"):
        jax.block_until_ready(jax.jit(errors)(1e7))
