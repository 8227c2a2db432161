import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import covest_jax as cj
from covest_jax import kernels as k
from tests import enumeration, oracle
from tests.cases import FACTORS, VERBS, every_option, uneven_times
from tests.transformations import assert_transformations

MODEL = cj.Model(k.Matern32(variance=1.0, scale=25.0), cj.White(0.01), p=0.75)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.slow
def test_it_is_the_linear_estimator_when_each_u_is_known(verb):
    model, y = every_option(FACTORS if verb == "smooth" else k.Exponential())
    model = dataclasses.replace(model, p=1.0 * (np.arange(14) != 2))
    oracle.assert_matches(cj.Detector(model), y, uneven_times(), verb, **VERBS[verb])


def test_its_filter_is_four_times_better_and_its_smoother_better_still():
    trials = cj.simulate(MODEL, cj.Grid(1.0, 1000), key=jax.random.key(0), trials=100)
    detected = cj.Detector(MODEL).filter(trials.observed)
    estimates = (
        cj.Discrete(MODEL).filter(trials.observed),
        detected,
        cj.Detector(MODEL).smooth(trials.observed),
    )
    linear, filtered, smoothed = (np.mean((e.mean - trials.signal) ** 2) for e in estimates)
    assert 2 * smoothed < filtered < linear / 4
    assert np.mean((detected.presence > 0.5) == trials.present) > 0.9


def test_p_is_learnt_without_the_truth():
    y = cj.simulate(MODEL, cj.Grid(1.0, 3000), key=jax.random.key(1)).observed
    start = cj.Model(k.Matern32(variance=3.0, scale=8.0), cj.White(0.1), p=1.0)
    result = cj.fit(cj.Detector(start), y, learn=["signal", "noise", "p"])
    assert result.parameters["p"] == pytest.approx(0.75, abs=0.04)


def test_it_is_close_to_exact_enumeration():
    t = np.arange(1.0, 11)
    K = oracle.covariance(MODEL.signal, t, t)[..., 0, 0]
    y = np.asarray(cj.simulate(MODEL, t, key=jax.random.key(2), trials=200).observed)
    logs, means, patterns = [], [], np.array(list(itertools.product([0, 1], repeat=10)))
    for u in patterns:
        spread = np.outer(u, u) * K + 0.01 * np.eye(10)
        prior = np.log(np.where(u, 0.75, 0.25)).sum()
        logs.append(prior + scipy.stats.multivariate_normal(cov=spread).logpdf(y))
        means.append(y @ np.linalg.solve(spread, (K * u).T))
    weights = scipy.special.softmax(logs, 0)
    exact = np.einsum("ut,utk->tk", weights, means)
    found = cj.Detector(MODEL).smooth(y, t)
    distance = np.abs(found.mean - exact) / found.std
    assert np.median(distance) < 0.05
    assert np.mean(distance) < 0.2
    assert np.mean(abs(found.presence[:, -1] - patterns[:, -1] @ weights)) < 0.02
    assert (
        np.median(abs(cj.Detector(MODEL).log_likelihood(y, t) - scipy.special.logsumexp(logs, 0)))
        < 0.1
    )


def test_jit_vmap_and_grad():
    def build(point):
        return cj.Detector(cj.Model(k.Exponential(1.0, point[0]), cj.White(point[1]), p=point[2]))

    y = np.where(np.arange(14) == 3, np.nan, np.sin(np.arange(14.0)))
    points = np.array([[0.8, 0.4, p] for p in (0.6, 0.0, 1.0)])
    assert_transformations(build, points, "smooth", y, uneven_times(), [np.inf, np.inf, 1])


def test_noise_free_dropouts_are_found_exactly():
    model = dataclasses.replace(MODEL, noise=cj.White(0.0))
    trial = cj.simulate(model, cj.Grid(1.0, 200), key=jax.random.key(3))
    np.testing.assert_allclose(
        cj.Detector(model).filter(trial.observed).presence, trial.present, atol=1e-6
    )


def test_its_exact_error_is_refused():
    with pytest.raises(TypeError, match="monte_carlo"):
        cj.expected_mse(cj.Detector(MODEL), MODEL, cj.Grid(1.0, 5))


@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({"outliers": cj.Outliers(0.1, 9.0)}, 10),
        ({"p": 0.7, "persistence": 0.8, "mean": 1.0}, 10),
        ({"p": 0.8, "persistence": 0.5, "outliers": cj.Outliers(0.1, 9.0)}, 6),
    ],
)
@pytest.mark.slow
def test_its_smoother_is_nearly_as_good_as_enumeration(options, length):
    model = cj.Model(k.Matern32(scale=5.0), cj.White(0.05), **options)
    trial = cj.simulate(model, cj.Grid(1.0, length), key=jax.random.key(4), trials=500)
    y, detector = np.asarray(trial.observed), cj.Detector(model)
    mean, _, *flags = (own[..., 0] for own in enumeration.posterior(model, y))
    found = detector.smooth(y)
    assert np.mean((found.mean - mean) ** 2) < 0.2 * np.mean((mean - trial.signal) ** 2)
    # The filter has no later sample. The lag looks at them once, and the smoother repeatedly.
    estimates = detector.filter(y), detector.fixed_lag(y, lag=length), found
    misses = [
        np.mean(abs(np.stack([e.dropout_probability, e.outlier_probability]) - np.array(flags)))
        for e in estimates
    ]
    assert misses[1] < 0.7 * misses[0]
    assert misses[2] < 0.02
    oracle.assert_close(found.presence, estimates[0].presence)


@pytest.mark.slow
def test_probabilities_are_given_the_samples_that_the_verb_uses():
    model = dataclasses.replace(MODEL, persistence=0.6, outliers=cj.Outliers(0.1, 4.0))
    y, detector = (
        np.array(cj.simulate(model, cj.Grid(1.0, 30), key=jax.random.key(5)).observed),
        cj.Detector(model),
    )
    lagged, point = detector.fixed_lag(y, lag=2), detector.fixed_point(y, index=7)
    changed = detector.fixed_lag(np.where(np.arange(30) < 20, y, 9.0), lag=2)
    for name in "dropout_probability", "outlier_probability":
        oracle.assert_close(getattr(changed, name)[:18], getattr(lagged, name)[:18])
        assert getattr(point, name)[2] == pytest.approx(getattr(lagged, name)[7])
        oracle.assert_close(
            getattr(detector.predict(y, at=[3.5, 33.0]), name),
            getattr(detector.smooth(y), name),
            1e-6,
        )


@pytest.mark.slow
def test_a_blind_fit_smooths_outliers_nearly_as_well_as_knowing_them():
    truth = cj.Model(k.Matern32(2.0, 12.0), cj.White(0.1), outliers=cj.Outliers(0.05, 50.0))
    trial = cj.simulate(truth, cj.Grid(1.0, 4000), key=jax.random.key(6))
    start = cj.Model(k.Matern32(), cj.White(1.0), outliers=cj.Outliers(0.01, 10.0))
    result = cj.fit(cj.Detector(start), trial.observed)
    told = cj.Discrete(cj.Model(truth.signal, cj.White(0.1 + 50.0 * trial.outlier)))
    found, best = (
        np.mean((e.smooth(trial.observed).mean - trial.signal) ** 2)
        for e in (result.estimator, told)
    )
    assert found < 1.1 * best
    assert result.parameters["outliers.probability"] == pytest.approx(0.05, abs=0.012)
    checks = result.residual_checks
    assert abs(checks.variance - 1) < 0.05
    assert min(checks.whiteness_p, checks.normality_p) > 0.001
    assert "Ljung-Box" in result.summary()


@pytest.mark.slow
def test_each_channel_has_its_own_bursts():
    model = cj.Model(
        k.Matern32(scale=9.0),
        cj.White(0.05),
        p=[0.9, 0.5],
        mean=2.0,
        observation=[[1.0], [0.8]],
        dropout="channel",
        persistence=0.8,
    )
    trial = cj.simulate(model, cj.Grid(1.0, 3000), key=jax.random.key(7))
    start = cj.Detector(dataclasses.replace(model, p=[0.7, 0.7], persistence=0.3))
    result = cj.fit(start, trial.observed, learn=["p", "persistence"])
    np.testing.assert_allclose(result.parameters["p"], [0.9, 0.5], atol=0.06)
    assert result.parameters["persistence"] == pytest.approx(0.8, abs=0.03)
    found = result.estimator.smooth(trial.observed)
    assert np.mean((found.dropout_probability < 0.5) == trial.present) > 0.98
    assert np.var(result.estimator.innovations(trial.observed), 0) == pytest.approx(1, abs=0.1)


def level(start=1e4, **options):
    signal = k.LinearSystem(1.0, 0.01, C=[1.0], initial_variance=start)
    return cj.Model(signal, **{"noise": cj.White(1.0)} | options)


def cart(**options):
    A = [[1.0, 1.0], [0.0, 1.0]]
    signal = k.LinearSystem(A, [0.01, 0.04], B=options.pop("B", None), initial_variance=100.0)
    return cj.Model(signal, cj.White(1.0), observation=[[1.0, 0.0]], **options)


WILD, GAP = cj.Outliers(0.05, 400.0), np.nan
#: Each is the start of a record whose other samples are 0.
HARD_STARTS = {
    "first": [30],
    "second": [0, 30],
    "last": [0] * 11 + [30],
    "first and second": [30, 30],
    "first and second, opposed": [30, -30],
    "first three": [30, 30, 30],
    "first and third": [30, 0, 30],
    "two in a row": [0] * 5 + [30, 31],
    "last two": [0] * 10 + [-30, -30],
    "before a gap": [30, GAP, GAP],
    "after a gap": [GAP, GAP, 30],
    "around a gap": [30, GAP, GAP, 30],
    "of 25 deviations": [0] * 4 + [500],
}


def record(start):
    return np.pad(np.array(start, float), (0, 12 - len(start)))


def assert_is_exact(found, exact):
    """Means are right to 2% of a deviation, variances to 2% and probabilities to 0.005."""
    mean, variance, dropout, outlier = (
        np.reshape(getattr(found, name), own.shape) for name, own in exact._asdict().items()
    )
    assert np.max(abs(mean - exact.mean) / np.sqrt(exact.variance)) < 0.02
    np.testing.assert_allclose(variance, exact.variance, rtol=0.02)
    np.testing.assert_allclose(dropout, exact.dropout_probability, atol=0.005)
    np.testing.assert_allclose(outlier, exact.outlier_probability, atol=0.005)


@pytest.mark.parametrize("name", HARD_STARTS)
@pytest.mark.slow(*list(HARD_STARTS)[5:])
def test_outliers_under_a_vague_prior_are_smoothed_as_by_enumeration(name):
    model, y = level(outliers=WILD), record(HARD_STARTS[name])
    exact = enumeration.posterior(model, y[None])
    assert_is_exact(cj.Detector(model).smooth(y), exact)
    with jax.enable_x64(False):
        found = jitted_smoother(model, y)
    expected = jax.device_get(cj.Detector(model).smooth(y))
    oracle.assert_within_deviations(found, expected.mean, expected.variance)


@jax.jit
def jitted_smoother(model, y):
    return cj.Detector(model).smooth(y, throw=False)


@pytest.mark.parametrize("start", [1e3, 1e4])
@pytest.mark.slow
def test_a_plain_call_in_float32_finds_an_outlier_that_comes_first(start):
    y = record([30])
    exact = enumeration.posterior(level(start, outliers=WILD), y[None])
    with jax.enable_x64(False):
        assert_is_exact(cj.Detector(level(start, outliers=WILD)).smooth(y), exact)


@pytest.mark.slow
def test_predictions_beside_an_outlier_that_comes_first_are_exact():
    model, y = level(outliers=WILD), record([30, GAP] + [0] * 8 + [GAP, GAP])
    exact, at = enumeration.posterior(model, y[None]), np.array([1, 11])
    for noise in False, True:
        found = cj.Detector(model).predict(y[:10], np.arange(10.0), at=1.0 * at, noise=noise)
        np.testing.assert_allclose(found.mean, exact.mean[0, at, 0], atol=0.005)
        added = noise * (1 + WILD.probability * WILD.variance)
        np.testing.assert_allclose(found.variance - added, exact.variance[0, at, 0], rtol=0.02)


@pytest.mark.parametrize("name", ["sample", "channel"])
@pytest.mark.slow
def test_a_prediction_of_samples_is_the_linear_one_when_each_u_is_known(name):
    options = {"observation": [[1.0], [0.5]], "mean": 2.0, "dropout": name}
    p = [1.0, 0.0] if name == "channel" else 1.0
    model = cj.Model(k.Matern32(), cj.White(0.1), k.Exponential(0.2), p=p, **options)
    # Outliers of no variance change nothing, but they make the detector sweep.
    sweeping = cj.Detector(dataclasses.replace(model, outliers=cj.Outliers(0.1, 0.0)))
    y = np.random.default_rng(0).normal(size=(14, 2))
    found, expected = (
        estimator.predict(y, uneven_times(), noise=True, **VERBS["predict"])
        for estimator in (sweeping, cj.Discrete(model))
    )
    oracle.assert_close(found.mean, expected.mean)
    oracle.assert_close(found.covariance, expected.covariance)


def test_two_samples_that_contradict_each_other_leave_both_answers_open():
    found = cj.Detector(level(outliers=WILD)).smooth([30.0, 0.0])
    assert np.all(abs(found.mean[:, None] - np.array([0, 30])) < 2 * found.std[:, None])


@pytest.mark.slow
def test_the_manuals_cart_is_smoothed_better_than_by_its_filter_or_linearly():
    model, t = cart(B=[0.5, 1.0], outliers=WILD), cj.Grid(1.0, 200)
    thrust = 0.1 * np.sin(np.arange(200) / 10)
    trials = cj.simulate(model, t, key=jax.random.key(0), trials=2000, inputs=thrust)
    verbs = cj.Detector(model).smooth, cj.Detector(model).filter, cj.Discrete(model).smooth
    smoothed, filtered, linear = (
        np.mean((verb(trials.observed, t, inputs=thrust).mean - trials.signal) ** 2)
        for verb in verbs
    )
    assert smoothed < min(filtered, linear) / 5


def _decaying(t):
    return jnp.array([100 * jnp.exp(-t / 50)])


def _growing(s):
    return jnp.array([jnp.exp(s / 50)])


TWO_SENSORS = {"observation": [[1.0], [0.7]], "noise": cj.White(np.array([[1, 0.5], [0.5, 2]]))}
#: Each is a model, and a length at which its histories can be counted.
SHORT_RECORDS = {
    "vague level": (level(outliers=WILD), 10),
    "tracker": (cart(outliers=WILD), 10),
    "two sensors": (level(outliers=WILD, **TWO_SENSORS), 8),
    "dropouts": (level(p=0.7), 10),
    "channels": (level(1e3, p=[0.8, 0.6], dropout="channel", **TWO_SENSORS), 5),
    "bursts": (cart(p=0.7, persistence=0.7), 10),
    "colored noise": (level(colored=k.Exponential(0.5, 3.0), outliers=WILD), 10),
    "colored channels": (
        level(1e3, p=[0.8, 0.6], dropout="channel", colored=k.Exponential(0.5, 3.0), **TWO_SENSORS),
        5,
    ),
    "factors": (cj.Model(k.SemiDegenerate(_decaying, _growing), cj.White(0.5), outliers=WILD), 10),
}


@pytest.mark.parametrize("name", SHORT_RECORDS)
@pytest.mark.slow
def test_short_trials_with_a_gap_are_smoothed_nearly_as_by_enumeration(name):
    model, length = SHORT_RECORDS[name]
    t = np.arange(float(length))
    y = np.array(cj.simulate(model, t, key=jax.random.key(8), trials=1000).observed)
    y[:, 2] = np.nan
    exact, found = enumeration.posterior(model, y), cj.Detector(model).smooth(y, t)
    mean, variance, *flags = (
        np.reshape(getattr(found, name), own.shape) for name, own in exact._asdict().items()
    )
    misses = (mean - exact.mean) ** 2
    assert np.median(misses / exact.variance) < 0.02**2
    assert np.median(abs(variance / exact.variance - 1)) < 0.02
    # The worst trials decide these two, which are the excess MSE and the expected NEES.
    assert misses.mean() < 0.2 * exact.variance.mean()
    assert np.mean((misses + exact.variance) / variance) == pytest.approx(1, abs=0.1)
    for own, expected in zip(flags, exact[2:], strict=True):
        assert np.mean(abs(own - expected)) < 0.02


@pytest.mark.slow
def test_two_sensors_of_a_vague_level_are_smoothed_in_float32():
    y = np.stack([record([30, GAP])[:8], record([-20])[:8]], 1)
    exact = enumeration.posterior(level(outliers=WILD, **TWO_SENSORS), y[None])
    with jax.enable_x64(False):
        model = level(outliers=WILD, **TWO_SENSORS)
        assert_is_exact(cj.Detector(model).smooth(y), exact)
        assert_is_exact(jitted_smoother(model, y), exact)


@pytest.mark.slow
def test_lagged_probabilities_stay_finite_where_rounding_spoils_a_belief():
    model, length = SHORT_RECORDS["channels"]
    y = np.array(
        cj.simulate(model, cj.Grid(1.0, length), key=jax.random.key(1), trials=1000).observed
    )
    y[:, 2] = np.nan
    with jax.enable_x64(False):
        found = cj.Detector(model).fixed_lag(y.astype(np.float32), lag=length)
    assert np.isfinite(found.dropout_probability).all()


@pytest.mark.slow
def test_jit_vmap_and_grad_of_the_sweeps():
    def build(point):
        options = {"p": point[1], "persistence": 0.5, "outliers": cj.Outliers(point[2], 9.0)}
        return cj.Detector(cj.Model(k.Exponential(1.0, point[0]), cj.White(0.1), **options))

    y = np.sin(np.arange(14.0)) + 5 * (np.arange(14) == 0)
    y[3] = np.nan
    points = np.array([[2.0, 0.8, 0.1], [0.5, 0.95, 0.01]])
    assert_transformations(build, points, "smooth", y, uneven_times())
