"""Starts from which a fit could settle for a poor minimum; priors; and trials fitted alone."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.kernels.carma import from_routh, to_routh
from tests.fitting.test_fit import GRID, matern
from tests.fitting.test_hard_inputs import Y
from tests.oracle import assert_close

NOISE = np.random.default_rng(0).normal(size=(6, 1000))
DAYS = np.arange(1.0, 1001)


@pytest.mark.parametrize(("level", "unit"), [(101325, 10), (-1e9, 1), (1e-6, 1e-12)])
def test_a_mean_is_learnt_from_far_away(level, unit):
    near = cj.fit(matern(), Y, GRID, learn=["signal", "noise", "mean"])
    far = cj.fit(matern(), level + unit * Y, GRID, learn=["signal", "noise", "mean"])
    assert (far.parameters["mean"] - level) / unit == pytest.approx(
        near.parameters["mean"], abs=0.01
    )
    assert far.loss - 1000 * np.log(unit) == pytest.approx(near.loss, abs=1e-3)


@pytest.mark.parametrize("start", [1.0, 6.5, 14.2])
@pytest.mark.slow
def test_a_clear_weekly_cycle_is_found_from_any_period(start):
    y = np.sin(2 * np.pi * DAYS / 7) + 0.3 * NOISE[0]
    result = cj.fit(cj.Discrete(cj.Model(k.Periodic(period=start), cj.White(1.0))), y[:200])
    assert result.parameters["signal.period"] == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize("scale", [1.0, 30.0, 3000.0])
def test_a_yearly_cycle_in_noise_keeps_its_period(scale):
    y = np.sin(2 * np.pi * DAYS / 365.25) + 3 * NOISE[1]
    model = cj.Model(k.DampedCosine(1.0, scale, 364.0), cj.White(0.01))
    assert cj.fit(cj.Discrete(model), y).parameters["signal.period"] == pytest.approx(365, rel=0.1)


def test_positive_routh_ratios_are_exactly_the_stable_polynomials():
    for ratios in np.exp(2 * NOISE[:, :6]):
        alpha = np.asarray(from_routh(ratios))
        assert np.roots(np.append(alpha, 1)[::-1]).real.max() < 0
        assert_close(to_routh(alpha) / ratios, np.ones(6), 1e-6)


@pytest.mark.slow
def test_restarts_of_a_high_order_carma_find_a_better_minimum():
    y = np.sin(DAYS[:150]) + np.sin(2.3 * DAYS[:150]) + 0.1 * NOISE[2, :150]
    start = cj.Discrete(cj.Model(k.CARMA(np.poly([-0.1] * 6)[:0:-1], [1e-5]), cj.White(1.0)))
    assert cj.fit(start, y, restarts=4).loss < cj.fit(start, y).loss - 10


def test_a_prior_adds_to_the_log_likelihood():
    def prior(scale):
        return -50 * (scale - 3) ** 2

    def loss(scale):
        return float(-matern(scale=scale).log_likelihood(Y, GRID) - prior(scale))

    result = cj.fit(matern(), Y, GRID, learn="signal.scale", priors={"signal.scale": prior})
    expected = scipy.optimize.minimize_scalar(loss, (2, 3))
    assert result.parameters["signal.scale"] == pytest.approx(expected.x, rel=1e-4)
    assert result.loss == pytest.approx(expected.fun)
    assert result.aic == pytest.approx(2 + 2 * (expected.fun + prior(expected.x)), abs=0.01)
    with pytest.raises(ValueError, match="priors names 'p'"):
        cj.fit(matern(), Y, GRID, priors={"p": jnp.log})
    with pytest.raises(TypeError, match="jax.scipy.stats"):
        cj.fit(matern(), Y, GRID, priors={"noise": scipy.stats.expon.logpdf})


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.slow
def test_trials_fitted_separately_equal_their_own_fits(as_list):
    y = np.stack([Y, 1e3 * Y + 300 * NOISE[3], NOISE[4], np.full(1000, np.nan), Y + np.inf])
    given = ([*y[:4], y[4, :900]], [GRID] * 4 + [GRID.times[:900]]) if as_list else (y, GRID)
    with pytest.warns(RuntimeWarning, match="2 of 5 series"):
        results = cj.fit(matern(), *given, separately=True)
    for own, result in zip(y[:3], results, strict=False):
        alone = cj.fit(matern(), own, GRID)
        assert result.loss == pytest.approx(alone.loss, abs=1e-3)
        assert_close(result.forecast(3).upper, alone.forecast(3).upper, 1e-3)
    errors = cj.fit(matern(), Y, GRID).standard_errors
    for name, error in errors.items():
        assert results[0].standard_errors[name] == pytest.approx(error, rel=1e-2)
    assert "infinite sample" in results[4].notes[0]


def test_a_forecast_of_an_autoregression_has_its_closed_form():
    y = np.stack([Y, -Y])
    result = cj.fit(cj.Discrete(cj.Model(k.Exponential(), cj.White(0.0))), y, GRID)
    signal, forecast = result.estimator.model.signal, result.forecast(4, level=0.8)
    decay = np.exp(-0.1 * np.arange(1, 5) / signal.scale)
    assert forecast.times.tolist() == [100.1, 100.2, 100.3, 100.4]
    assert_close(forecast.median, y[:, -1:] * decay)
    assert_close(
        forecast.upper,
        y[:, -1:] * decay + 1.2815516 * np.sqrt(signal.variance * (1 - decay**2)),
        1e-7,
    )
