"""The exact diffuse start, against dense generalized least squares and statsmodels."""

import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import Diffuse, assert_close, pairs_of
from tests.transformations import assert_transformations, finite_differences

RNG = np.random.default_rng(0)
# Eighths stay exact when a Julian day or a Unix second is added.
T = np.cumsum(RNG.integers(2, 14, 30)) / 8
AT = np.array([T[-1] + 2, T[3], (T[10] + T[11]) / 2, T[0] - 1])
ROWS = np.unique(np.append(T, AT))
X = RNG.normal(size=(len(ROWS), 2)) * [1, 1000]
Y = np.where(np.arange(30) % 7 == 3, np.nan, 500 + 2 * T + 3 * np.sin(T) + RNG.normal(size=30))
VERBS = {
    "filter": {},
    "smooth": {},
    "fixed_lag": {"lag": 3},
    "fixed_point": {"index": 4},
    "predict": {"at": AT},
}


def structural(origin=0.0, **options):
    signal = (
        k.LocalTrend(0.3, 0.02)
        + k.Seasonal(6.5, 0.01, harmonics=2)
        + k.Regression(X, origin + ROWS, intensity=[0.05, 0.0])
        + k.Matern32(0.5, 2.0)
    )
    return cj.Discrete(cj.Model(signal, cj.White(0.4)), **options)


def assert_estimate(found, mean, variance, tolerance=1e-7):
    known = np.isfinite(variance)
    assert (np.isinf(found.variance) == ~known).all()
    assert_close(found.mean[known] - 500, mean[known] - 500, tolerance)
    assert_close(found.variance[known] / variance[known], np.ones(known.sum()), tolerance)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 1e-2)])
@pytest.mark.parametrize("verb", [*VERBS, "log_likelihood"])
def test_every_verb_from_any_origin_against_least_squares(verb, double, tolerance):
    options = VERBS.get(verb, {})
    dense = Diffuse(structural().model, T, options.get("at"))
    for origin in (0.0, 2_460_000.5, 1.7e9):
        with jax.enable_x64(double):
            shifted = {name: origin + AT if name == "at" else v for name, v in options.items()}
            found = jax.device_get(getattr(structural(origin), verb)(Y, origin + T, **shifted))
        if verb == "log_likelihood":
            assert_close(found, dense.log_likelihood(Y), tolerance)
        else:
            assert_estimate(found, *dense.estimates(Y, pairs_of(verb, 30, **options)), tolerance)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 1e-2)])
@pytest.mark.slow
def test_a_season_up_to_half_the_sampling_rate_against_statsmodels(double, tolerance):
    season = [{"period": 4, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(Y, "llevel", freq_seasonal=season, use_exact_diffuse=True)
    peer = peer.smooth([0.4, 0.3, 0.01])
    estimator = cj.Discrete(cj.Model(k.LocalLevel(3.6) + k.Seasonal(1 / 3, 0.12, 2), cj.White(0.4)))
    t = 1969 + np.arange(30) / 12
    with jax.enable_x64(double):
        level, found = estimator.components(Y, t)
        between = estimator.predict(Y, t, at=[t[5] + 0.04, t[-1] + 1 / 12]).variance
        assert_close(estimator.log_likelihood(Y, t), peer.llf, tolerance)
        innovations = np.asarray(estimator.innovations(Y, t))
    assert_close(level.mean, peer.level.smoothed, tolerance)
    assert_close(level.variance, peer.level.smoothed_cov, tolerance)
    assert_close(found.mean, peer.freq_seasonal[0].smoothed, tolerance)
    assert np.isinf(between).tolist() == [True, False]
    used = ~np.isnan(innovations)
    assert used.sum() == np.isfinite(Y).sum() - 4
    assert_close(innovations[used], peer.standardized_forecasts_error[0, used], tolerance)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_harmonics_that_alias_change_no_estimate(double):
    def smoothed(harmonics):
        signal = k.LocalLevel(0.3) + k.Seasonal(7, harmonics=harmonics)
        return cj.Discrete(cj.Model(signal, cj.White(0.4))).smooth(Y)

    with jax.enable_x64(double):
        few, many = smoothed(3), smoothed(6)
    assert_estimate(many, np.asarray(few.mean), np.asarray(few.variance), 1e-7 if double else 1e-3)


@pytest.mark.parametrize("scale", [0.3, 40.0])
def test_a_damped_trend_against_least_squares(scale):
    model = cj.Model(
        k.DampedTrend(0.3, 2.0, scale) + k.DampedSeasonal(1.0, 9.0, 6.5), cj.White(0.4)
    )
    dense = Diffuse(model, T, AT)
    found = cj.Discrete(model).predict(Y, T, at=AT)
    assert_estimate(found, *dense.estimates(Y, pairs_of("predict", 30, at=AT)))
    assert_close(cj.Discrete(model).log_likelihood(Y, T), dense.log_likelihood(Y))


@pytest.mark.slow
def test_the_likelihoods_derivatives_in_the_samples_the_times_and_to_second_order():
    def loss(x):
        model = cj.Model(k.LocalTrend(x[0], x[1]), cj.White(0.4), mean=lambda t: x[2] * t**2)
        return cj.Discrete(model).log_likelihood(np.nan_to_num(Y) * x[3] + 0 * Y, T * x[4])

    point, slope = np.array([0.3, 0.02, 0.01, 1.0, 1.0]), jax.jit(jax.grad(loss))
    assert_close(slope(point), finite_differences(jax.jit(loss), point), 1e-6)
    assert_close(jax.jit(jax.hessian(loss))(point), finite_differences(slope, point), 1e-5)


def test_one_sample_gives_the_level_and_leaves_the_slope_unknown():
    estimator = cj.Discrete(cj.Model(k.LocalTrend(), cj.White(0.4)))
    found = estimator.predict([7.0], [3.0], at=[3.0, 4.0])
    assert_close(found.mean[0], 7.0)
    assert found.variance.tolist() == [pytest.approx(0.4), np.inf]
    assert_close(estimator.log_likelihood([7.0], [3.0]), -np.log(2 * np.pi) / 2)
    with pytest.raises(ValueError, match="undetermined"):
        cj.sample_posterior(estimator, [7.0], [3.0], at=[3.0, 4.0], key=jax.random.key(0))


def test_a_level_without_noise_is_its_samples():
    estimator, known = cj.Discrete(cj.Model(k.LocalLevel(2.0), cj.White(0.0))), ~np.isnan(Y)
    assert_close(estimator.smooth(Y, T).mean, np.interp(T, T[known], Y[known]), 1e-12)


@pytest.mark.slow
def test_collinear_and_future_regressors_have_infinite_variance_where_they_matter():
    law = 1.0 * (T[-1] < ROWS)
    signal = k.LocalLevel(0.3) + k.Regression(np.c_[X[:, 0], np.full(len(ROWS), 5.0), law], ROWS)
    model = cj.Model(1e12 * signal, cj.White(0.4e12))
    found = cj.Discrete(model).predict(1e6 * Y, T, at=AT)
    assert np.isinf(found.variance).tolist() == [True, False, False, False]
    assert all(np.isinf(part.variance).all() for part in cj.Discrete(model).components(1e6 * Y, T))
    dense = Diffuse(model, T).log_likelihood(1e6 * Y)
    assert_close(cj.Discrete(model).log_likelihood(1e6 * Y, T), dense, 1e-10)


@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
@pytest.mark.slow
def test_jit_vmap_and_grad(verb):
    def build(point):
        level, slope, period, noise = point
        signal = k.LocalTrend(level, slope) + k.Seasonal(period, 0.01, harmonics=1)
        return cj.Discrete(cj.Model(signal, cj.White(noise)))

    # A gap among the first samples would give an estimate of infinite variance.
    y = np.where(np.arange(30) == 20, np.nan, np.sin(T))
    assert_transformations(build, np.array([[0.3, 0.02, 6.5, 0.4]]), verb, y, T)


@pytest.mark.slow
def test_batches_the_parallel_scan_and_two_times():
    estimator, dense = structural(), Diffuse(structural().model, T)
    mean, variance = dense.estimates(Y, pairs_of("smooth", 30))
    assert_estimate(structural(parallel=True).smooth(Y, T), mean, variance)
    weights = estimator.impulse_response(T, index=12)
    complete = np.nan_to_num(Y, nan=520.0)
    mean, variance = dense.estimates(complete, [(12, 30)])
    assert_close(weights @ complete, mean[0])
    # The error at a sample's time has the covariance weight·noise with any other error.
    assert_close(estimator.error_covariance(T, index=12), 0.4 * weights, 1e-7)
    trials = complete + np.random.default_rng(1).normal(size=(20, 30))
    expected = dense.estimates(trials[7], pairs_of("filter", 30))[0]
    assert_close(estimator.filter(trials, T).mean[7], expected)


@pytest.mark.parametrize("times", [ROWS, None], ids=["by time", "by position"])
@pytest.mark.slow
def test_a_saved_stream_equals_the_filter(times, tmp_path):
    model = cj.Model(k.LocalTrend(0.3, 0.02) + k.Regression(X, times), cj.White(0.4))
    stream, found = cj.Stream.of(cj.Discrete(model)), []
    for start in range(0, 30, 3):
        stream, estimate = stream.update(Y[start : start + 3], T[start : start + 3])
        cj.save(tmp_path / "stream.json", stream)
        stream = cj.load(tmp_path / "stream.json")
        found.append(estimate)
    mean, variance = (np.concatenate([getattr(e, n) for e in found]) for n in ("mean", "variance"))
    assert_estimate(cj.Discrete(model).filter(Y, T), mean, variance, 1e-9)


@pytest.mark.slow
def test_posterior_draws_and_a_study_have_the_claimed_variance():
    estimator, key = structural(), jax.random.key(0)
    paths, claimed = (
        cj.sample_posterior(estimator, Y, T, key=key, samples=4000),
        estimator.smooth(Y, T),
    )
    assert abs((paths.mean(0) - claimed.mean) / claimed.std).max() < 0.07
    assert_close(paths.var(0) / claimed.variance, np.ones(30), 0.1)
    study = cj.monte_carlo(estimator, estimator.model, T, trials=4000, key=key)
    assert_close(study.calibration, np.ones(30), 0.1)


LEVEL = cj.Model(k.LocalLevel(), cj.White(0.1))
REFUSED = {
    "p < 1.*LocalLevel": lambda: cj.Discrete(dataclasses.replace(LEVEL, p=0.9)),
    "Detector needs a proper prior.*LocalLevel": lambda: cj.Detector(LEVEL),
    "Continuous needs a proper prior": lambda: cj.Continuous(LEVEL),
    "product of kernels.*Seasonal": lambda: k.Seasonal(12) * k.Exponential(),
    r"K\(t, s\).*LocalTrend": lambda: k.LocalTrend()(1.0, 2.0),
    "expected_mse.*LocalLevel": lambda: cj.expected_mse(cj.Discrete(LEVEL), LEVEL, T),
    "'x1' is nan in row 2": lambda: k.Regression([[0, 1], [0, 1], [0, np.nan]]),
    "times must increase": lambda: k.Regression([1, 2], [3, 3]),
    "no row for the time 1700000003.3": lambda: structural(1.7e9).predict(
        Y, 1.7e9 + T, at=1.7e9 + np.append(AT[1:], 3.3)
    ),
    "no row for the time 4": lambda: cj.Discrete(
        cj.Model(k.Regression([1, 2, 3]), cj.White(0.1))
    ).predict([1, 2], at=[3, 4]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
