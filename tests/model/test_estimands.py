"""Components, slopes, future samples, mean functions, error bars and series of any length."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import Dense, assert_close, covariance, pairs_of

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.2, 1.5, 30))
AT = np.array([T[-1] + 1, T[3], T[0] - 0.5])
Y = np.where(np.arange(30) % 7 == 3, np.nan, np.sin(T) + 0.3 * RNG.normal(size=30))
SEEN = ~np.isnan(Y)
ERRORS = np.where(SEEN, RNG.uniform(0.1, 1, 30), np.nan)
SIGNAL = k.Matern32(1.0, 2.0) + k.SHO(0.5, 3.0, 2.0)
MODEL = cj.Model(SIGNAL, cj.White(0.2))


def gram(kernel, t, s):
    return covariance(kernel, t, s)[..., 0, 0]


def posterior(cross, prior):
    weights = np.linalg.solve(gram(SIGNAL, T[SEEN], T[SEEN]) + 0.2 * np.eye(SEEN.sum()), cross.T).T
    return weights @ Y[SEEN], prior - (weights * cross).sum(1)


@pytest.mark.parametrize("at", [None, AT])
def test_components(at):
    times, found = T if at is None else at, cj.Discrete(MODEL).components(Y, T, at=at)
    for part, kernel in zip(found, SIGNAL.parts, strict=True):
        mean, variance = posterior(gram(kernel, times, T[SEEN]), kernel.variance)
        assert_close(part.mean, mean)
        assert_close(part.variance, variance)


def test_the_slope():
    cross = (gram(SIGNAL, AT + 1e-6, T[SEEN]) - gram(SIGNAL, AT - 1e-6, T[SEEN])) / 2e-6
    mean, variance = posterior(cross, 3 / 2.0**2 + 0.5 * (2 * np.pi / 3) ** 2)
    model = dataclasses.replace(MODEL, mean=lambda t: 2 * t)
    found = cj.Discrete(model).predict(Y + 2 * T, T, at=AT, derivative=1)
    assert_close(found.mean, mean + 2, 1e-5)
    assert_close(found.variance, variance, 1e-5)
    with pytest.raises(ValueError, match="Exponential is too rough"):
        cj.Discrete(cj.Model(k.Exponential(), cj.White(0.1))).predict(Y, T, at=AT, derivative=1)


def test_the_slope_of_a_straight_line_is_that_of_least_squares():
    line, spread = np.polyfit(T[SEEN], Y[SEEN], 1, cov="unscaled")
    estimator = cj.Discrete(cj.Model(k.LocalTrend(0.0, 0.0), cj.White(0.2)))
    found = estimator.predict(Y, T, at=AT, derivative=1)
    assert_close(found.mean, np.full(3, line[0]))
    assert_close(found.variance, np.full(3, 0.2 * spread[0, 0]))


@pytest.mark.slow
def test_a_future_sample_has_the_variance_of_its_innovation():
    model = cj.Model(SIGNAL, cj.White(0.2), colored=k.Exponential(0.3), p=0.8, mean=1.0)
    estimator = cj.Discrete(model)
    found = estimator.predict(Y[:-1], T[:-1], at=T[-1:], noise=True)
    assert_close((Y[-1] - found.mean) / found.std, estimator.innovations(Y, T)[-1:])


def with_errors(errors):
    return cj.Discrete(cj.Model(SIGNAL, cj.White(0.2, errors=errors)))


def smoothed(errors, y, t):
    return Dense(with_errors(errors).model, t).estimates(y, pairs_of("smooth", len(t)))[0].ravel()


@pytest.mark.slow
def test_error_bars_for_one_series_for_trials_and_for_a_list():
    assert_close(with_errors(ERRORS).smooth(Y, T).mean, smoothed(ERRORS, Y, T))
    trials = with_errors(np.stack([ERRORS, 2 * ERRORS])).smooth(np.stack([Y, -Y]), T)
    assert_close(trials.mean[1], smoothed(2 * ERRORS, -Y, T))
    listed = with_errors([ERRORS, ERRORS[:12]]).smooth([Y, Y[:12]], [T, T[:12]])
    assert_close(listed[1].mean, smoothed(ERRORS[:12], Y[:12], T[:12]))
    with pytest.raises(ValueError, match="NaN where y has a value"):
        with_errors(ERRORS).smooth(np.nan_to_num(Y), T)


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("filter", {}),
        ("fixed_lag", {"lag": 2}),
        ("fixed_point", {"index": 1}),
        ("predict", {"at": AT}),
        ("components", {}),
        ("log_likelihood", {}),
    ],
)
def test_every_verb_takes_a_list_of_series(verb, options):
    method = getattr(cj.Discrete(cj.Model(k.Exponential(), cj.White(0.2))), verb)
    found = method([Y, Y[:12]], [T, 2 * T[:12]], **options)
    expected = [method(Y, T, **options), method(Y[:12], 2 * T[:12], **options)]
    jax.tree.map(assert_close, found, expected)


class Line(eqx.Module):
    coefficients: jax.Array

    def __call__(self, t):
        return self.coefficients[0] + self.coefficients[1] * t


@pytest.mark.slow
def test_a_learnt_mean_function_is_generalized_least_squares():
    y, design = Y + 300 - 4 * T, np.c_[np.ones(30), T][SEEN]
    weighted = np.linalg.solve(gram(SIGNAL, T[SEEN], T[SEEN]) + 0.2 * np.eye(SEEN.sum()), design)
    model = dataclasses.replace(MODEL, mean=Line(np.zeros(2)))
    result = cj.fit(cj.Discrete(model), y, T, learn=["mean"])
    expected = np.linalg.solve(weighted.T @ design, weighted.T @ y[SEEN])
    assert_close(result.estimator.model.mean.coefficients, expected, 1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(weighted.T @ design)))
    assert_close(result.standard_errors["mean.coefficients"], errors, 1e-4)


def test_a_jitter_is_learnt_on_top_of_the_error_bars_of_many_series():
    rng, lengths = np.random.default_rng(1), (900, 1000, 300)
    errors = [rng.uniform(0.1, 1, length) for length in lengths]
    y = [np.sqrt(0.25 + e**2) * rng.normal(size=len(e)) for e in errors]
    model = cj.Model(k.Exponential(0.0), cj.White(1.0, errors=errors))
    found = cj.fit(cj.Discrete(model), y, [np.arange(n) for n in lengths], learn="noise")
    total = found.parameters["noise.variance"] + np.concatenate(errors) ** 2
    assert abs(np.sum((np.concatenate(y) ** 2 - total) / total**2)) < 0.5  # The score is 0.
    assert found.parameters["noise.variance"] == pytest.approx(0.25, rel=0.2)
