"""Inputs that once gave a wrong number with a good status.

A plain call must be right. Under `jit` it must be right too, or refuse by name.
"""

import contextlib

import jax
import numpy as np
import pytest
import scipy.stats

import covest_jax as cj
from covest_jax import kernels as k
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


@contextlib.contextmanager
def unless_refused():
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        assert any(words in str(error) for words in REFUSAL.split("|"))  # noqa: PT017
    except ValueError as error:  # A program that has run before raises this kind.
        assert any(words in str(error) for words in REFUSAL.split("|"))  # noqa: PT017


def assert_right(verb, found, expected):
    if verb == "log_likelihood":
        assert found == pytest.approx(expected, abs=0.05, rel=1e-4)
    else:
        assert_within_deviations(found, *expected)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
@pytest.mark.parametrize("name", CASES)
def test_it_is_right_or_under_jit_refused(name, verb, bits):
    model, y, t = CASES[name]
    method, expected = getattr(cj.Discrete(model), verb), getattr(Precise(model, y, t), verb)()
    with jax.enable_x64(bits == 64):
        assert_right(verb, method(y, t), expected)
        with unless_refused():
            assert_right(verb, jax.block_until_ready(jax.jit(lambda y: method(y, t))(y)), expected)


def test_a_regressor_that_float32_would_take_for_zero():
    model, y, t = on_regressor(1e-50 * DAYS, 0.1 * DAYS)
    with jax.enable_x64(False):
        assert_within_deviations(cj.Discrete(model).smooth(y, t), *Precise(model, y, t).smooth())


@pytest.mark.parametrize("name", ["gap", "long gap", "unstable", "vague speed", "calendar years"])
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


def test_a_likelihood_in_segments_has_the_guard_too():
    y = np.random.default_rng(2).normal(size=20_001)
    signal = k.Autoregressive(1.0, np.append(np.zeros(59), 0.5))
    expected = cj.Discrete(model_of(signal)).log_likelihood(y)
    estimator = cj.Discrete(model_of(signal, mean=1e8))
    with jax.enable_x64(False):
        assert estimator.log_likelihood(y + 1e8) == pytest.approx(float(expected), abs=0.05)
        assert jax.jit(lambda y: estimator.log_likelihood(y, throw=False))(y + 1e8) == -np.inf


@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_the_expected_error_of_a_tracker_is_its_variance_in_float32(verb):
    model, t = tracker([[1, 1], [0, 1.0]], [0.01, 0.04], 100.0), np.arange(400.0)
    expected = getattr(Precise(model, NOISE, t), verb)()[1]

    def errors(model):
        return cj.expected_mse(cj.Discrete(model), model, t, verb=verb)

    with jax.enable_x64(False):
        np.testing.assert_allclose(errors(model), expected, 0.01)
        with pytest.raises(Exception, match="loses the error's digits"):
            jax.block_until_ready(jax.jit(errors)(model))
