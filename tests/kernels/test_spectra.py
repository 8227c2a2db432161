"""Spectra, and the two kernels that are defined through theirs."""

import numpy as np
import pytest
import scipy.integrate
import statsmodels.api as sm
from statsmodels.tsa.arima_process import arma_acovf

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close

LAGS = np.linspace(0, 20, 401)


def test_the_squared_exponential_against_its_formula():
    def error(**order):
        found = k.SquaredExponential(3.0, 2.5, **order)(LAGS, 0.0)
        return abs(found / 3 - np.exp(-(LAGS**2) / 12.5)).max()

    assert error() < 1e-3
    assert error(order=6) > 4 * error(order=8) > 16 * error(order=10) > 64 * error(order=12)


def test_a_squared_exponential_smoother_against_the_dense_solve():
    t = np.sort(np.random.default_rng(0).uniform(0, 30, 60))
    y, K = np.sin(t), np.exp(-(np.subtract.outer(t, t) ** 2) / 8)
    found = cj.Discrete(cj.Model(k.SquaredExponential(1.0, 2.0), cj.White(0.1))).smooth(y, t)
    assert abs(found.mean - K @ np.linalg.solve(K + 0.1 * np.eye(60), y)).max() < 3e-3


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3], [0.4]), ([], [0.4, 0.2]), ([0.9], [])])
def test_arma_autocovariances(ar, ma):
    expected = arma_acovf(np.r_[1, -np.array(ar)], np.r_[1, ma], 8, 2.0)
    assert_close(k.ARMA(ar, ma, 2.0, step=0.5)(0.5 * np.arange(8), 0.0), expected)


def test_an_arma_fit_to_the_sunspots_against_statsmodels():
    y = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    peer = sm.tsa.ARIMA(y, order=(2, 0, 1)).fit()
    model = cj.Model(k.ARMA([0.1, 0.1], [0.1], 100.0), cj.White(0.0), mean=40.0)
    result = cj.fit(cj.Discrete(model), y, learn=["signal", "mean"])
    assert -result.loss >= peer.llf - 1e-6
    assert_close(result.parameters["signal.ar"], peer.arparams, 1e-3)
    assert_close(result.parameters["signal.ma"], peer.maparams, 1e-2)
    assert all(abs(np.roots(np.r_[1, -ar])).max() < 1 for ar in result.path["signal.ar"])


SPECTRA = {
    "matern": k.Matern32(2.0, 3.0) + 0.5 * k.DampedCosine(1.0, 4.0, 2.0),
    "product": k.Periodic(1.5, 1.0, 3.0, 2) * k.Exponential(1.0, 2.0),
    "by factors": k.Realization([[-1.0]], [1.0], [2.0]),
    "arma": k.ARMA([0.5, -0.3], [0.4], 2.0, step=0.5),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.slow
def test_the_spectrum_is_the_transform_of_the_covariance(name):
    kernel = SPECTRA[name]
    f = np.linspace(0, 1, 4001) if kernel.lattice else np.r_[0, np.geomspace(1e-4, 1e5, 4000)]
    assert_close(2 * scipy.integrate.simpson(kernel.spectrum(f), x=f), kernel(0.0, 0.0), 1e-4)
    lags = np.arange(-6000, 6001) * (kernel.lattice or 0.01)
    waves = np.cos(2 * np.pi * np.outer([0.1, -0.45], lags))
    expected = waves @ np.asarray(kernel(lags, 0.0)) * (lags[1] - lags[0])
    assert_close(kernel.spectrum([0.1, -0.45]), expected, 1e-4)


def test_what_has_no_density_is_refused():
    with pytest.raises(ValueError, match="Only a stationary kernel"):
        k.LocalLevel().spectrum(1.0)
    with pytest.raises(ValueError, match="never fades"):
        k.Periodic().spectrum(1.0)
    with pytest.raises(ValueError, match="not stationary"):
        k.ARMA([1.2])
