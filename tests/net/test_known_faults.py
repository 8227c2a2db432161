"""Inputs that once gave a wrong number with a good status.

A plain call must be right. Under `jit` it must be right too, or refuse by name.
"""

import contextlib
import dataclasses
import operator
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import covest_jax as cj
from covest_jax import kernels as k
from tests.net.faults import (
    CASES,
    DAYS,
    NOISE,
    SPOILT_EARLY,
    model_of,
    on_regressor,
)
from tests.net.precise import Precise
from tests.oracle import assert_close, assert_within_deviations
from tests.transformations import finite_differences

REFUSAL = "loses its digits|too weakly|so far from 0|too small or too large|overflow"
QUICK = {"long gap"}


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


SHARE = 1 / (1 + np.exp(NOISE[:200]))
REDUNDANT = {
    "a multiple": (NOISE[:200, None] * [1, 3], NOISE[:200]),
    "shares of a whole": (np.c_[SHARE, 1 - SHARE], SHARE),
}


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize("name", REDUNDANT)
def test_a_regressor_that_repeats_the_others_changes_nothing_under_jit(name):
    repeated, alone = (on_regressor(X, SHARE + NOISE[200:]) for X in REDUNDANT[name])
    model, y, t = repeated
    found = jax.jit(lambda y: cj.Discrete(model).smooth(y, t))(y)
    assert_within_deviations(found, *Precise(*alone).smooth())


@pytest.mark.float32
@pytest.mark.slow
def test_one_that_nearly_repeats_them_is_not_taken_for_that():
    X = np.c_[SHARE, 3 * SHARE, SHARE + 1e-9 * NOISE[200:]]
    model, y, t = on_regressor(X, NOISE[200:])
    found = jax.jit(lambda y: cj.Discrete(model).smooth(y, t, throw=False))(y)
    assert found.status == cj.Status.BREAKDOWN


ANSWERED = [
    "gap",
    "missing",
    "vague speed",
    "calendar years",
    "Julian days",
    "Unix seconds",
    "pascals",
]


@pytest.mark.float32
@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "gap" else [pytest.mark.slow]) for name in ANSWERED],
)
def test_under_jit_it_is_right_to_a_thousandth_with_its_gradient(name, verb):
    model, y, t = CASES[name]
    y, weights = y + NOISE[-len(y) :].reshape(y.shape), np.cos(np.arange(len(y) - 10))

    def with_noises(point):
        signal = model.signal
        if isinstance(signal, k.Sum):
            signal = eqx.tree_at(lambda own: own.parts[0].intensity, signal, point[0] / 100)
        else:
            name = "Q" if isinstance(signal, k.LinearSystem) else "slope_intensity"
            signal = eqx.tree_at(
                operator.attrgetter(name), signal, point[0] * getattr(signal, name)
            )
        return dataclasses.replace(model, signal=signal, noise=cj.White(point[1]))

    def summary(found):
        """The first estimates may be undetermined."""
        if verb == "log_likelihood":
            return found[None]
        mean, variance = (own.reshape(len(y), -1)[10:, 0] for own in found)
        return jnp.stack([weights @ mean, variance.sum()])

    def computed(point, y):
        found = getattr(cj.Discrete(with_noises(point)), verb)(y, t)
        return summary(found if verb == "log_likelihood" else (found.mean, found.variance)), found

    def precise(point):
        return getattr(Precise(with_noises(point), y, t), verb)()

    gradient, found = jax.jit(jax.jacrev(computed, has_aux=True))(np.ones(2), y)
    if verb == "log_likelihood":
        assert found == pytest.approx(precise(np.ones(2)), rel=1e-5)
    else:
        assert_within_deviations(found, *precise(np.ones(2)), 1e-3)
    with jax.enable_x64(True):
        slopes = finite_differences(
            lambda own: summary(jax.tree.map(jnp.asarray, precise(own))), np.ones(2), 1e-4
        )
    for own, expected in zip(gradient, slopes, strict=True):
        assert_close(own, expected, 1e-3)


NOISE_FREE = {
    "constant": (k.Constant(1.0), 0.7 + 0 * DAYS[:30], DAYS[:30]),
    "line": (
        k.LinearSystem([[1, 1], [0, 1.0]], 0.0, [1, 0.0], initial_variance=9.0),
        1 + 0.3 * DAYS[:30],
        DAYS[:30],
    ),
    "repeats": (k.Matern32(1.0, 3.0), np.sin(DAYS[:30] // 6), DAYS[:30] // 6),
}


@pytest.mark.parametrize("name", NOISE_FREE)
@pytest.mark.slow
def test_samples_without_noise_may_repeat_what_is_known(name):
    signal, y, t = NOISE_FREE[name]
    estimator = cj.Discrete(cj.Model(signal, cj.White(0.0)))
    for method in estimator.filter, estimator.smooth:
        for found in method(y, t), jax.jit(lambda y, method=method: method(y, t))(y):
            np.testing.assert_allclose(found.mean, y, atol=2e-5)
            assert ((found.variance >= 0) & (found.variance < 1e-7)).all()


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.slow
def test_the_gradient_holds_with_no_noise_and_a_singular_q(verb):
    y = np.where(DAYS[:40] % 9 == 4, np.nan, np.cumsum(NOISE[:40]))

    def loss(point):
        Q = point[0] * np.outer([0.5, 1], [0.5, 1])
        signal = k.LinearSystem([[1, 1], [0, 0.8]], Q, [1, 0.0], initial_variance=1.0)
        found = getattr(cj.Discrete(cj.Model(signal, cj.White(point[1]))), verb)(y)
        return found.mean.sum() + found.variance.sum()

    with jax.enable_x64(True):
        expected = finite_differences(loss, np.array([1.0, 0.0]))
    assert_close(jax.jit(jax.grad(loss))(np.array([1.0, 0.0])), expected, 1e-3)


@pytest.mark.float32
@pytest.mark.slow
def test_a_regressor_that_float32_would_take_for_zero():
    model, y, t = on_regressor(1e-50 * DAYS, 0.1 * DAYS)
    assert_within_deviations(cj.Discrete(model).smooth(y, t), *Precise(model, y, t).smooth())


@pytest.mark.float32
@pytest.mark.slow
def test_a_noise_free_sample_that_float32_would_take_for_infinite():
    y = np.full(12, 1e39)
    found = cj.Discrete(cj.Model(k.Exponential(1e78), cj.White(0.0))).filter(y)
    np.testing.assert_allclose(found.mean, y)


@pytest.mark.float32
@pytest.mark.parametrize("name", ["gap", "long gap", "unstable", "vague speed", "calendar years"])
@pytest.mark.slow("gap", "long gap", "unstable", "calendar years")
def test_a_stream_is_right_in_float32(name):
    model, y, t = CASES[name]
    stream, found = cj.Stream.of(cj.Discrete(model)), []
    for sample, time in zip(y, t, strict=True):
        stream, estimate = stream.update(sample, time)
        found.append(estimate)
    stacked = jax.tree.map(lambda *each: np.stack(each), *found)
    assert_within_deviations(stacked, *Precise(model, y, t).filter())


@pytest.mark.float32
@pytest.mark.parametrize("name", ["long gap", "Unix seconds", "part of a season"])
@pytest.mark.slow
def test_a_fitted_estimator_gives_the_likelihood_that_was_reported(name):
    model, y, t = CASES[name]
    y = y + NOISE[-len(y) :]
    result = cj.fit(cj.Discrete(model), y, t, learn="noise")
    found = result.estimator.log_likelihood(y, t)
    assert result.converged
    assert -result.loss == pytest.approx(Precise(result.estimator.model, y, t).log_likelihood())
    assert found == pytest.approx(-result.loss, abs=0.01)


@pytest.mark.float32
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

    check(method(y))
    with unless_refused():
        check(jax.block_until_ready(jax.jit(method)(y)))


@pytest.mark.float32
@pytest.mark.slow
def test_a_likelihood_in_segments_has_the_guard_too():
    y = np.random.default_rng(2).normal(size=20_001)
    signal = k.Autoregressive(1.0, np.append(np.zeros(59), 0.5))
    expected = cj.Discrete(model_of(signal)).log_likelihood(y)
    estimator = cj.Discrete(model_of(signal, mean=1e8))
    assert estimator.log_likelihood(y + 1e8) == pytest.approx(float(expected), abs=0.05)
    assert jax.jit(lambda y: estimator.log_likelihood(y, throw=False))(y + 1e8) == -np.inf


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


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize("trials", [(), (6000,)], ids=["one", "large batch"])
@pytest.mark.parametrize("name", SPOILT_EARLY)
def test_a_plain_call_in_float32_builds_its_matrices_rightly(name, trials):
    estimator, t = SPOILT_EARLY[name]
    with jax.enable_x64(True):
        y = np.asarray(cj.simulate(estimator.model, t, key=jax.random.key(0)).observed)
        expected = jax.device_get(estimator.smooth(y, t))
    found = estimator.smooth(np.broadcast_to(y, (*trials, len(y))), t)
    last = jax.tree.map(lambda leaf: leaf[-1], found) if trials else found
    assert_within_deviations(last, expected.mean, expected.variance)


@pytest.mark.float32
@pytest.mark.slow
def test_points_far_from_zero_give_the_same_field_or_under_jit_are_refused():
    def field(origin):
        points = origin + 0.77 * DAYS[:3]
        return cj.Field(model_of(k.Separable(k.Exponential(1.0, 5.0), k.Matern32(1, 3), points)))

    y = NOISE[:60].reshape(20, 3)
    expected = jax.device_get(field(0.0).smooth(y))
    assert_within_deviations(field(5e6).smooth(y), expected.mean, expected.variance)
    with pytest.raises(Exception, match="points of a Separable"):
        jax.block_until_ready(jax.jit(field(5e6).smooth)(y))


@pytest.mark.float32
@pytest.mark.slow
def test_a_mean_function_of_julian_days_is_refused_under_jit():
    estimator, t = SPOILT_EARLY["mean on Julian days"]
    with pytest.raises(Exception, match="times rounded"):
        jax.block_until_ready(jax.jit(lambda y: estimator.smooth(y, t))(NOISE[:200]))


@pytest.mark.float32
@pytest.mark.slow
def test_the_logarithm_of_samples_that_hardly_differ_from_one():
    model, logs = cj.Model(k.Exponential(1e-14, 5.0), cj.White(1e-14)), 1e-7 * NOISE[:14]
    estimator, y = cj.Discrete(model, transform="log"), np.exp(logs)
    mean, variance = Precise(model, logs, DAYS[:14]).smooth()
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


@pytest.mark.float32
@pytest.mark.slow
def test_a_refusal_names_a_regressor_and_the_transformations():
    model, y, t = CASES["cubic"]
    with pytest.raises(Exception, match="regressor.*jit, vmap and grad"):
        jax.block_until_ready(jax.vmap(lambda y: cj.Discrete(model).smooth(y, t))(y[None]))
