import jax
import numpy as np
import pytest
import scipy.linalg
import statsmodels.datasets
from statsmodels.regression.linear_model import yule_walker

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close, assert_matches
from tests.transformations import finite_differences

SUNSPOTS = statsmodels.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy()
AR = k.Autoregressive


def test_sunspots_match_r_in_any_precision():
    with jax.enable_x64(False):
        kernel = AR.from_data(SUNSPOTS, order=4)
        expected = [1.2831003106, -0.4524092437, -0.2077029856, 0.0479436481]
        np.testing.assert_allclose(kernel.coefficients, expected, atol=1e-9, rtol=0)
    assert kernel.innovation_variance == pytest.approx(282.5096, abs=1e-4)


def test_coefficients_and_order_match_statsmodels():
    fits = [yule_walker(SUNSPOTS, n, method="mle", result_object=False) for n in range(1, 25)]
    assert_close(AR.from_data(SUNSPOTS, 24).coefficients, fits[-1][0], 1e-9)
    criteria = [309 * np.log(sigma**2) + 2 * n for n, (_, sigma) in enumerate(fits)]
    assert AR.from_data(SUNSPOTS).order == np.argmin(criteria) + 1 == 9


@pytest.mark.parametrize(("order", "gaps"), [(2, False), (7, False), (3, True)])
@pytest.mark.slow
def test_against_the_dense_solve(order, gaps):
    kernel = AR.from_data(SUNSPOTS / 40, order, step=0.5)
    t = 0.5 * np.cumsum([1, 1, 3, 0, 1, 7, 1, 2, 1, 1] if gaps else np.ones(10))
    estimator = cj.Discrete(
        cj.Model(kernel + k.Wiener(0.1) if gaps else kernel, cj.White(0.2), p=0.8)
    )
    for verb in ("smooth", "log_likelihood"):
        assert_matches(estimator, np.sin(t), t, verb)
    if gaps:
        assert_matches(estimator, np.sin(t), t, "predict", at=np.array([20.0, 2.0]))


def test_the_1995_recursion_on_a_record_long_enough_to_settle():
    n, R, point, y = 6, 0.3, 700, np.random.default_rng(0).normal(size=900)
    x = (SUNSPOTS - SUNSPOTS.mean()) / 40
    r = np.array([x[: 309 - i] @ x[i:] / 309 for i in range(n + 1)])
    K = scipy.linalg.toeplitz(r[:n])
    Phi = np.vstack([np.eye(n)[1:], np.linalg.solve(K, r[1:])[::-1]])
    y[600] = np.nan  # unsettles it
    state, S, filtered, smoothed = np.zeros(n), np.zeros((n, n)), [], []
    for L, sample in enumerate(y):
        S, state, seen = Phi @ S @ Phi.T, Phi @ state, not np.isnan(sample)
        rest, innovation = (K - S)[0], np.nan_to_num(sample - state[0])
        gain = seen * rest / (R + rest[0])
        state, S = state + gain * innovation, S + np.outer(gain, rest)
        filtered.append(state[0])
        if point == L:
            q, ahead, smoothed = S, K, [state[0]]
        elif point < L:
            q, ahead = q @ Phi.T, ahead @ Phi.T
            h = (ahead - q)[:, 0] / (R + rest[0])
            q = q + np.outer(h, rest)
            smoothed.append(smoothed[-1] + h[0] * innovation)
    estimator = cj.Discrete(cj.Model(AR.from_autocovariance(r), cj.White(R)))
    assert "scan_until_steady" in str(jax.make_jaxpr(lambda: estimator.filter(y).mean)())
    assert_close(estimator.filter(y).mean, filtered, 1e-12)
    assert_close(estimator.fixed_point(y, index=point).mean, smoothed, 1e-12)


@pytest.mark.parametrize("verb", ["filter", "log_likelihood"])
@pytest.mark.slow
def test_gradient_in_the_autocovariances_through_the_fast_path(verb):
    y = np.random.default_rng(0).normal(size=700)

    def loss(r):
        result = getattr(cj.Discrete(cj.Model(AR.from_autocovariance(r), cj.White(0.3))), verb)(y)
        return (result.mean**2 + result.variance).sum() if verb == "filter" else result

    r = 0.7 ** np.arange(6) * np.cos(np.arange(6))
    assert_close(jax.jit(jax.grad(loss))(r), finite_differences(loss, r), 1e-6)


def test_fit_stays_stationary_on_a_random_walk():
    y = np.cumsum(np.random.default_rng(0).normal(size=300))
    start = cj.Discrete(cj.Model(AR(1.0, [0.1, 0.0]), cj.White(0.01)))
    learnt = cj.fit(start, y, learn="signal").estimator.model.signal
    assert 0.9 < abs(np.roots([1, *-learnt.coefficients])).max() < 1


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("not positive definite from lag 2", lambda: AR.from_autocovariance([1, 0.9, 0.1])),
        ("too short", lambda: AR.from_data([1.0, 2.0, 0.0], order=3)),
        ("not constant", lambda: AR.from_data(np.ones(30))),
        ("whole multiples", lambda: AR(1.0, [0.5])(0.0, 1.5)),
        ("whole steps", lambda: cj.Continuous(cj.Model(AR(1.0, [0.5]), cj.White(1.0)))),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounded_and_lone_times_are_on_the_lattice():
    estimator = cj.Discrete(cj.Model(AR(1.0, [0.5], step=0.7), cj.White(1.0)))
    t = np.arange(1, 41, dtype=np.float32) * np.float32(0.7)
    assert_close(
        estimator.filter(np.sin(t), t).mean, estimator.filter(np.sin(t), cj.Grid(0.7, 40)).mean
    )
    with jax.enable_x64(False):
        assert_close(estimator.filter([1.0], [0.7]).mean, [0.5], 1e-5)
        assert_close(cj.Stream.of(estimator).update(1.0, 0.7)[1].mean, 0.5, 1e-5)
