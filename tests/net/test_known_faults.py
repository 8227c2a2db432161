"""Inputs that once gave a wrong number with a good status.

A plain call must be right. Under `jit` it must be right too, or refuse by name.
"""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.kalman.filter import update
from covest_jax.kalman.forward import filter_with_rule
from covest_jax.model.system import discrete_system
from tests.net.precise import Precise
from tests.oracle import assert_within_deviations

NOISE = np.random.default_rng(0).normal(size=400)
REFUSAL = "loses its digits|too weakly|so far from 0|too small or too large|overflow"


def model_of(signal, **options):
    return cj.Model(signal, cj.White(1.0), **options)


def across_a_gap(length):
    t = np.append(np.arange(50.0), 50 + length + np.arange(50))
    return model_of(k.LocalTrend(1.0, 1.0)), 0.5 * t + NOISE[:100], t


def with_missing(model, first, count):
    y = NOISE[: first + count + 50].reshape(-1, *model.sample_shape).copy()
    y[first : first + count] = np.nan
    return model, y, np.arange(len(y), dtype=float)


def tracker(A, Q, start):
    return model_of(k.LinearSystem(A, Q, initial_variance=start), observation=[[1.0, 0.0]])


def on_regressor(X, y):
    t = np.arange(len(y), dtype=float)
    return model_of(k.LocalLevel(0.0) + k.Regression(X, t)), y, t


DAYS, YEARS = np.arange(200.0), 2015 + np.arange(120) / 12
CASES = {
    "gap": across_a_gap(1000),
    "long gap": across_a_gap(1e6),
    "missing": with_missing(model_of(k.LocalTrend(1.0, 1.0)), 50, 300),
    "unstable": with_missing(tracker([[1.1, 0.1], [0, 1.05]], 1.0, 1.0), 20, 230),
    "vague speed": with_missing(tracker([[1, 1], [0, 1.0]], 0.01, [1, 1e8]), 50, 0),
    "calendar years": on_regressor(2020 + DAYS / 365, 0.1 * DAYS),
    "Julian days": on_regressor(2_460_000 + DAYS, 0.1 * DAYS),
    "Unix seconds": on_regressor(1.7e9 + DAYS / 4, 0.1 * DAYS),
    "pascals": on_regressor(101_325 + 3 * NOISE[:200], NOISE[:200] + NOISE[200:]),
    "tiny units": on_regressor(1e-25 * DAYS, 0.1 * DAYS),
    "cubic": on_regressor(YEARS[:, None] ** [1, 2, 3], 0.1 * (YEARS - 2019) ** 3 + NOISE[:120]),
    "part of a season": (
        model_of(k.LocalLevel(0.0) + k.Seasonal(365.25, harmonics=4)),
        np.sin(DAYS[:100] / 58) + NOISE[:100],
        DAYS[:100],
    ),
}
QUICK = "long gap", "calendar years"


@contextlib.contextmanager
def unless_refused():
    try:
        yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if not re.search(REFUSAL, str(error)):
            raise


def assert_right(verb, found, expected):
    if verb == "log_likelihood":
        assert found == pytest.approx(expected, abs=0.05, rel=1e-4)
    else:
        assert_within_deviations(found, *expected)


@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in CASES],
)
def test_it_is_right_or_under_jit_refused(name, verb):
    model, y, t = CASES[name]
    method, expected = getattr(cj.Discrete(model), verb), getattr(Precise(model, y, t), verb)()
    assert_right(verb, method(y, t), expected)
    with unless_refused():
        assert_right(verb, jax.block_until_ready(jax.jit(lambda y: method(y, t))(y)), expected)


@pytest.mark.slow
def test_a_regressor_that_float32_would_take_for_zero():
    model, y, t = on_regressor(1e-50 * DAYS, 0.1 * DAYS)
    with jax.enable_x64(False):
        assert_within_deviations(cj.Discrete(model).smooth(y, t), *Precise(model, y, t).smooth())


@pytest.mark.parametrize("name", ["gap", "long gap", "unstable", "vague speed", "calendar years"])
@pytest.mark.slow("gap", "long gap", "unstable", "calendar years")
def test_a_stream_is_right_in_float32(name):
    model, y, t = CASES[name]
    with jax.enable_x64(False):
        stream, found = cj.Stream.of(cj.Discrete(model)), []
        for sample, time in zip(y, t, strict=True):
            stream, estimate = stream.update(sample, time)
            found.append(estimate)
    stacked = jax.tree.map(lambda *each: np.stack(each), *found)
    assert_within_deviations(stacked, *Precise(model, y, t).filter())


@pytest.mark.parametrize("name", ["long gap", "Unix seconds", "part of a season"])
@pytest.mark.slow
def test_a_fitted_estimator_gives_the_likelihood_that_was_reported(name):
    model, y, t = CASES[name]
    y = y + NOISE[-len(y) :]
    with jax.enable_x64(False):
        result = cj.fit(cj.Discrete(model), y, t, learn="noise")
        found = result.estimator.log_likelihood(y, t)
    assert result.converged
    assert -result.loss == pytest.approx(Precise(result.estimator.model, y, t).log_likelihood())
    assert found == pytest.approx(-result.loss, abs=0.01)


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.slow
def test_a_line_through_a_million_samples(verb):
    count = 1_000_000
    y = np.linspace(0, 100, count) + np.random.default_rng(1).normal(size=count)
    line = scipy.stats.linregress(np.arange(count), y)
    last, variance = line.intercept + line.slope * (count - 1), 4 / count
    method = getattr(cj.Discrete(model_of(k.LocalTrend(0.0, 0.0))), verb)

    def check(found):
        assert abs(found.mean[-1] - last) < 0.01 * variance**0.5
        assert found.variance[-1] == pytest.approx(variance, rel=0.01)

    with jax.enable_x64(False):
        check(method(y))
        with unless_refused():
            check(jax.block_until_ready(jax.jit(method)(y)))


@pytest.mark.slow
def test_a_likelihood_in_segments_has_the_guard_too():
    y = np.random.default_rng(2).normal(size=20_001)
    signal = k.Autoregressive(1.0, np.append(np.zeros(59), 0.5))
    expected = cj.Discrete(model_of(signal)).log_likelihood(y)
    estimator = cj.Discrete(model_of(signal, mean=1e8))
    with jax.enable_x64(False):
        assert estimator.log_likelihood(y + 1e8) == pytest.approx(float(expected), abs=0.05)
        assert jax.jit(lambda y: estimator.log_likelihood(y, throw=False))(y + 1e8) == -np.inf


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.slow("smooth")
def test_the_expected_error_of_a_tracker_is_its_variance_in_float32(verb):
    model, t = tracker([[1, 1], [0, 1.0]], [0.01, 0.04], 100.0), np.arange(400.0)
    expected = getattr(Precise(model, NOISE, t), verb)()[1]

    def errors(model):
        return cj.expected_mse(cj.Discrete(model), model, t, verb=verb)

    with jax.enable_x64(False):
        np.testing.assert_allclose(errors(model), expected, 0.01)
        with pytest.raises(Exception, match="loses the error's digits"):
            jax.block_until_ready(jax.jit(errors)(model))


def study(unit=1.0, mean=0.0, entry=cj.Discrete, **options):
    model = cj.Model(k.Matern32(unit**2, 5.0), cj.White(0.1 * unit**2), mean=mean)
    with jax.enable_x64(False):
        t, key = cj.Grid(1.0, 30), jax.random.key(0)
        found = cj.monte_carlo(entry(model), model, t, trials=2000, key=key, **options)
    squares = found.overall_mse, found.overall_standard_error, found.standard_error[-1]
    return np.array(squares) / unit**2


@pytest.mark.parametrize(
    "options", [{"mean": 1e6}, {"unit": 1e-9}, {"unit": 1e-25}, {"unit": 1e12}]
)
def test_a_study_is_the_same_for_any_mean_and_unit(options):
    np.testing.assert_allclose(study(**options), study(), 1e-3)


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


@pytest.mark.slow
def test_float64_still_serves_an_estimator_that_a_jit_has_closed_over():
    estimator, y = cj.Discrete(model_of(k.Exponential())), NOISE[:14]
    with jax.enable_x64(False):
        kept = jax.jit(lambda: estimator.log_likelihood(y))
        assert cj.fit(estimator, y).history[0] == pytest.approx(-float(kept()), 1e-5)
        assert cj.fit(estimator, y).converged


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 1e7])
def test_a_function_that_closes_over_a_numpy_array_serves_in_both_precisions(level):
    knots, values, t = np.array([0.0, 13.0]), level + np.array([0.3, 2.3]), np.arange(14.0)
    own = cj.Discrete(model_of(k.Exponential(), mean=lambda t: jnp.interp(t, knots, values)))
    centred, trend = cj.Discrete(model_of(k.Exponential())), np.interp(t, knots, values)
    y, right = trend + NOISE[:14], centred.smooth(NOISE[:14])
    with jax.enable_x64(False):
        traced = jax.jit(lambda y: own.filter(y, t, throw=False))
        assert traced(y).status == (cj.Status.BREAKDOWN if level else cj.Status.OK)
        np.testing.assert_allclose(own.smooth(y, t).mean - trend, right.mean, atol=1e-4)
        fitted = cj.fit(own, y, t).estimator
        expected = cj.fit(centred, NOISE[:14]).estimator.log_likelihood(NOISE[:14])
        np.testing.assert_allclose(fitted.log_likelihood(y, t), expected, 1e-4)
        assert jax.jit(lambda x: x * knots)(2.0).dtype == np.float32


@pytest.mark.slow
def test_posterior_paths_far_from_zero_have_the_smoothers_spread():
    estimator, y = cj.Discrete(model_of(k.Exponential(), mean=1e8)), 1e8 + NOISE[:14]
    with jax.enable_x64(False):
        paths = cj.sample_posterior(estimator, y, key=jax.random.key(0), samples=4000)
    mean, variance = Precise(estimator.model, y, np.arange(14.0)).smooth()
    np.testing.assert_array_less(abs(paths.mean(0) - mean), 4 * np.sqrt(variance / 4000))
    np.testing.assert_allclose(paths.var(0), variance, 4 * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_one_trial_that_fails_leaves_the_others_alone():
    """The first overflows in its gap, and the last holds a sample that no float can follow."""
    model, _, _ = CASES["unstable"]
    y = np.tile(NOISE[:, None], (20, 20, 1))
    y[0, 10:-10], y[-1, 50] = np.nan, 1e18
    for batch in y, y[1:]:
        found = cj.Discrete(model).filter(batch, throw=False).status
        assert np.flatnonzero(found[::-1]).tolist() == ([0, 19] if batch is y else [0])


@pytest.mark.slow("scan")
@pytest.mark.parametrize("how", ["plain", "scan"])
def test_a_stream_takes_a_sample_that_it_refuses_for_a_missing_one(how):
    estimator = cj.Discrete(model_of(k.Matern32(1.0, 3.0)), throw=False)
    stream, y = cj.Stream.of(estimator), np.array([0.0, 1.0, np.inf, 2.0])
    if how == "scan":
        last = jax.lax.scan(cj.Stream.update, stream, y)[1].mean[-1]
    else:
        for sample in y:
            stream, estimate = stream.update(sample)
        last = estimate.mean
    expected = Precise(estimator.model, np.where(np.isinf(y), np.nan, y), np.arange(4.0)).filter()
    assert last == pytest.approx(expected[0][-1], 1e-4)


def plain(signal, noise=0.01, **options):
    return cj.Discrete(cj.Model(signal, cj.White(noise), **options))


SLOW, FAST = 0.99999, 0.9999
#: In float32 these lose their digits while their matrices are built, where the guard cannot see.
SPOILT_EARLY = {
    "double root": (plain(k.ARMA([SLOW + FAST, -SLOW * FAST], [], 4e-13)), DAYS),
    "mean on Julian days": (
        plain(k.Matern32(), mean=lambda t: jnp.sin(5 * t)),
        2_459_000 + 0.37 * DAYS,
    ),
    "many cycles in a step": (plain(k.SHO(1.0, 1e-3, 1e9)), DAYS + 0.3 * np.sin(DAYS)),
    "beside a function": (
        plain(k.SHO(1.0, 1e-3, 1e9), mean=lambda t: 0 * t),
        DAYS + 0.3 * np.sin(DAYS),
    ),
    "stiff": (plain(k.CARMA([1e5, 1e7], [1.4e6]), 0.1), DAYS),
    "p near 1": (plain(k.Exponential(1.0, 20.0), p=1 - 2e-8, mean=1e3), DAYS),
}


@pytest.mark.slow
@pytest.mark.parametrize("trials", [(), (6000,)], ids=["one", "large batch"])
@pytest.mark.parametrize("name", SPOILT_EARLY)
def test_a_plain_call_in_float32_builds_its_matrices_rightly(name, trials):
    estimator, t = SPOILT_EARLY[name]
    with jax.enable_x64(True):
        y = np.asarray(cj.simulate(estimator.model, t, key=jax.random.key(0)).observed)
        expected = jax.device_get(estimator.smooth(y, t))
    with jax.enable_x64(False):
        found = estimator.smooth(np.broadcast_to(y, (*trials, len(y))), t)
    last = jax.tree.map(lambda leaf: leaf[-1], found) if trials else found
    assert_within_deviations(last, expected.mean, expected.variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double root", "many cycles in a step"])
def test_so_do_its_posterior_paths(name):
    (estimator, t), y = SPOILT_EARLY[name], 0.1 * NOISE[:200]
    with jax.enable_x64(False):
        paths = cj.sample_posterior(estimator, y, t, key=jax.random.key(0), samples=4000)
        variance = estimator.smooth(y, t).variance
    np.testing.assert_allclose(
        np.var(np.asarray(paths, float), 0), variance, 4.5 * (2 / 4000) ** 0.5
    )


def test_points_far_from_zero_give_the_same_field_or_under_jit_are_refused():
    def field(origin):
        points = origin + 0.77 * DAYS[:3]
        return cj.Field(model_of(k.Separable(k.Exponential(1.0, 5.0), k.Matern32(1, 3), points)))

    y = NOISE[:60].reshape(20, 3)
    with jax.enable_x64(False):
        expected = jax.device_get(field(0.0).smooth(y))
        assert_within_deviations(field(5e6).smooth(y), expected.mean, expected.variance)
        with pytest.raises(Exception, match="points of a Separable"):
            jax.block_until_ready(jax.jit(field(5e6).smooth)(y))


def test_a_function_that_takes_float32_alone_still_serves():
    with jax.enable_x64(False):
        slope, y, t = jnp.float32(0.5), NOISE[:14], DAYS[:14]
        estimator = cj.Discrete(model_of(k.Exponential(), mean=lambda t: jax.lax.mul(slope, t)))
        found = estimator.filter(y, t), cj.Stream.of(estimator).update(y, t)[1]
    mean, variance = Precise(model_of(k.Exponential()), y - 0.5 * t, t).filter()
    for estimate in found:
        assert_within_deviations(estimate, mean + 0.5 * t, variance)


@pytest.mark.slow
def test_so_does_a_baseline_in_a_study_that_would_turn_to_float64():
    model, t = cj.Model(k.Matern32(1e3, 20.0), cj.White(0.1)), cj.Grid(1.0, 12)
    entries = [cj.Discrete(model), lambda y, t: jax.lax.mul(y, jnp.ones(12, jnp.float32))]
    with jax.enable_x64(False):
        own, samples = cj.monte_carlo(entries, model, t, trials=2000, key=jax.random.key(0))
    assert abs(samples.overall_mse - 0.1) < 4 * samples.overall_standard_error
    assert own.overall_mse < samples.overall_mse


@pytest.mark.slow
def test_a_mean_function_of_julian_days_is_refused_under_jit():
    estimator, t = SPOILT_EARLY["mean on Julian days"]
    with jax.enable_x64(False), pytest.raises(Exception, match="times rounded"):
        jax.block_until_ready(jax.jit(lambda y: estimator.smooth(y, t))(NOISE[:200]))


@pytest.mark.slow
def test_a_draw_far_from_zero_keeps_its_noise():
    def draw(mean):
        model = model_of(k.Matern32(), mean=mean, outliers=cj.Outliers(0.1, 9.0))
        return cj.simulate(model, DAYS[:30], key=jax.random.key(0), trials=3)

    with jax.enable_x64(False):
        far, near = draw(1e8), draw(0.0)
    assert near.observed.dtype == np.float32
    np.testing.assert_allclose(far.observed - 1e8, near.observed, atol=1e-5)
    np.testing.assert_array_equal(far.outlier, near.outlier)


@pytest.mark.slow
def test_a_draw_with_almost_no_noise_stays_in_float32_unless_its_signal_is_rounded_away():
    def draw(signal, noise, mean=0.0):
        model = cj.Model(signal, cj.White(noise), mean=mean)
        return cj.simulate(model, DAYS[:30], key=jax.random.key(0)).observed

    with jax.enable_x64(False):
        near = draw(k.Matern32(), 0.0)
        assert draw(k.Matern32(), 1e-12).dtype == draw(k.Constant(), 0.0).dtype == np.float32
        np.testing.assert_allclose(draw(k.Matern32(), 0.0, 1e8) - 1e8, near, atol=1e-5)


@pytest.mark.slow
def test_the_expected_error_sees_a_small_bias_in_a_large_mean():
    def errors(level):
        believed, true = (model_of(k.Exponential(), mean=level + bias) for bias in (0.0, 0.5))
        return cj.expected_mse(cj.Discrete(believed), true, DAYS[:14])

    with jax.enable_x64(False):
        np.testing.assert_allclose(errors(1e7), errors(0.0), 1e-4)
        with pytest.raises(Exception, match="loses the error's digits"):
            jax.block_until_ready(jax.jit(errors)(1e7))


@pytest.mark.slow
def test_the_logarithm_of_samples_that_hardly_differ_from_one():
    model, logs = cj.Model(k.Exponential(1e-14, 5.0), cj.White(1e-14)), 1e-7 * NOISE[:14]
    estimator, y = cj.Discrete(model, transform="log"), np.exp(logs)
    mean, variance = Precise(model, logs, DAYS[:14]).smooth()
    with jax.enable_x64(False):
        assert_within_deviations(estimator.smooth(y), np.exp(mean), variance)
        for method in estimator.smooth, estimator.log_likelihood:
            with pytest.raises(Exception, match="so far from 0"):
                jax.block_until_ready(jax.jit(method)(y))


def test_a_regressor_that_float32_has_rounded_already_gives_a_warning():
    for X in 1.7e9 + DAYS / 4, 2_460_000 + DAYS / 24:
        with pytest.warns(UserWarning, match="'x1' is in float32"):
            k.Regression(np.c_[DAYS, X].astype(np.float32))
    k.Regression(np.float32([2_460_000 + DAYS[:9], 0 * DAYS[:9] + 0.3, 2020 + DAYS[:9] / 12]).T)


def test_samples_may_come_in_bfloat16():
    estimator, y = cj.Discrete(model_of(k.Exponential())), NOISE[:14].astype(jnp.bfloat16)
    expected = Precise(estimator.model, y.astype(float), DAYS[:14]).filter()
    assert_within_deviations(estimator.filter(y), *expected)


@pytest.mark.slow
def test_a_refusal_names_a_regressor_and_the_transformations():
    model, y, t = on_regressor(1960 + DAYS / 4, DAYS)
    with jax.enable_x64(False), pytest.raises(Exception, match="A regressor.*jit, vmap and grad"):
        jax.block_until_ready(jax.vmap(lambda y: cj.Discrete(model).smooth(y, t))(y[None]))


class Gated(cj.Estimator):
    """This is the least that an estimator with an update of its own supplies."""

    linear = False

    def _system(self, schedule, verb):
        return discrete_system(self.model, schedule)._replace(
            rule=jax.tree_util.Partial(update)
        ), []

    def _gains(self, system, observed):
        return system, []

    def _result(self, system, y, verb):
        return verb(filter_with_rule(system, y), self.model)


def test_an_update_of_ones_own_refuses_what_it_would_ignore():
    with pytest.raises(ValueError, match="needs a proper prior"):
        Gated(model_of(k.LocalLevel())).filter(np.full(9, 100.0))
    with pytest.raises(TypeError, match="observation must be a matrix"):
        Gated(model_of(k.Exponential(), observation=jnp.sin)).filter(np.ones(9))
