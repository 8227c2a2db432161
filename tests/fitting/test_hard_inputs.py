import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.fitting.test_fit import GRID, matern
from tests.oracle import assert_close

Y = np.asarray(cj.simulate(matern().model, GRID, key=jax.random.key(0)).observed)


@pytest.mark.parametrize(
    "y",
    [
        np.full(1000, 3.0),
        np.zeros(1000),
        np.repeat(Y[::100], 100),
        np.append(2.0, np.full(999, np.nan)),
    ],
    ids=["constant", "zero", "stretches", "one known"],
)
@pytest.mark.slow
def test_degenerate_series_are_reproduced_with_a_remark(y):
    result = cj.fit(matern(), y, GRID)
    found, known = result.estimator.smooth(y, GRID), ~np.isnan(y)
    assert result.notes or np.ptp(y) > 0
    assert np.isfinite(result.loss)
    assert np.all(found.variance >= 0)
    assert np.all(
        abs(found.mean - y)[known]
        <= 2 * np.sqrt(result.estimator.model.noise.level).max() + np.ptp(y[known]) + 1e-6
    )
    assert "nan" not in result.summary().lower()


@pytest.mark.parametrize("level", [7.3, 1e3, 11.0])
@pytest.mark.slow
def test_a_likelihood_without_bound_is_followed_to_its_end_whatever_the_rounding(level):
    result = cj.fit(matern(), np.full(1000, level), GRID)
    assert result.converged
    assert result.notes


@pytest.mark.parametrize("y", [[1.0], [1.0, 2.0]])
def test_one_or_two_samples_cannot_tell_three_parameters(y):
    result = cj.fit(matern(), y)
    assert result.unidentified or result.runaway
    assert np.isfinite(result.estimator.smooth(y).mean).all()


def test_all_missing_is_refused():
    with pytest.raises(ValueError, match="Every sample in y is missing"):
        cj.fit(matern(), np.full(1000, np.nan), GRID)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_data_changes_only_the_variances(unit):
    plain, scaled = (cj.fit(matern(), factor * Y, GRID).parameters for factor in (1, unit))
    assert scaled["signal.scale"] == pytest.approx(plain["signal.scale"], rel=1e-3)
    assert scaled["noise.variance"] / unit**2 == pytest.approx(plain["noise.variance"], rel=1e-3)


def test_a_near_unit_root_finds_the_walks_intensity():
    y = np.cumsum(np.random.default_rng(0).normal(size=1000))
    result = cj.fit(cj.Discrete(cj.Model(k.Exponential(), cj.White(0.1))), y)
    signal = result.estimator.model.signal
    assert result.converged
    assert 2 * signal.variance / signal.scale == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(
    "start",
    [k.CARMA(alpha=[1.0, 2.0], beta=[1.0]), k.SHO(period=6.0, quality=0.5)],
    ids=["CARMA", "SHO"],
)
def test_a_fit_starts_from_a_double_root_and_contains_matern(start):
    result = cj.fit(cj.Discrete(cj.Model(start, cj.White(0.1))), Y, GRID)
    assert result.converged
    assert 0 <= cj.fit(matern(), Y, GRID).loss - result.loss < 3


def test_carma_with_repeated_roots_is_matern_and_has_its_spectrum():
    rate, lags = np.sqrt(5) / 300, np.linspace(0, 900, 7)
    triple = k.CARMA([rate**3, 3 * rate**2, 3 * rate], [np.sqrt(16 / 3 * rate**5)])
    assert_close(triple(lags, 0.0), k.Matern52(1.0, 300.0)(lags, 0.0), 1e-10)
    # The 1998 example has the transfer function (s + 2)/(s² + 4s + 3).
    expected = 3 / 16 * np.exp(-lags / 300) + 5 / 48 * np.exp(-lags / 100)
    assert_close(k.CARMA([3.0, 4.0], [2.0, 1.0])(lags / 300, 0.0), expected, 1e-10)
    with pytest.raises(ValueError, match="unstable"):
        k.CARMA([9.0, 1.0, 1.0], [1.0])
