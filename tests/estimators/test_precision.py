"""A change of units, of the mean or of the origin of time changes nothing else."""

import dataclasses
import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.oracle import assert_close

T = 0.25 * np.array([1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 14.0])
Y = np.sin(2 * T) + 0.2 * np.random.default_rng(0).normal(size=len(T))


def every_kernel(v, origin):
    """Each kernel, in sums that compile together, with its variances times v."""
    root, F = v**0.5, [[-0.5, 2.0], [-1.0, -1.5]]
    return {
        "matern": k.Exponential(v) + k.Matern32(v) + k.Matern52(v) + k.Constant(v),
        "waves": k.DampedCosine(v)
        + k.SHO(v)
        + k.Periodic(v, harmonics=1)
        + k.DampedSeasonal(v, harmonics=1),
        "walks": k.Wiener(v, origin)
        + k.IntegratedWiener(v, origin) * k.Exponential()
        + k.SquaredExponential(v, order=3),
        "equations": k.CARMA([2.0, 1.0], [root])
        + k.StateSpace(F, [root, 0], [1, 1])
        + k.Realization([[-1.0]], [1.0], [v]),
        "lattice": k.Autoregressive(v, [0.5], 0.25)
        + k.ARMA([0.3], [0.2], v, 0.25)
        + k.LinearSystem(1.0, v, initial_variance=v, step=0.25),
        "diffuse": k.LocalTrend(v, v)
        + k.Seasonal(1.3, v, 1)
        + k.Regression(np.cos(5 * T), T + origin, v),
        "levels": k.LocalLevel(v) + v * k.Exponential(),
        "damped": k.DampedTrend(v, v),
        "one": k.Matern32(v),
        "field": k.Separable(k.Exponential(v), k.Matern32(), [0.0, 1.0]),
        "mixture": k.Mixture([k.Exponential(), k.Constant()], root * np.array([[1, 1], [1, -1]])),
    }


ESTIMATORS = {
    "Discrete": cj.Discrete,
    "Continuous": cj.Continuous,
    "HInfinity": lambda model: cj.HInfinity(model, 3 * model.noise.variance**0.5),
    "DiscreteHInfinity": lambda model: cj.DiscreteHInfinity(model, 3 * model.noise.variance**0.5),
    "Detector": lambda model: cj.Detector(
        dataclasses.replace(model, outliers=cj.Outliers(0.1, 50 * model.noise.variance))
    ),
    "Extended": lambda model: cj.Extended(dataclasses.replace(model, observation=jnp.positive)),
    "Field": cj.Field,
}
CASES = [
    *(("Discrete", name) for name in every_kernel(1.0, 0.0) if name not in ("one", "field")),
    *((name, "field" if name == "Field" else "one") for name in list(ESTIMATORS)[1:]),
]


def standardized(kind, name, unit, mean, origin):
    signal = every_kernel(unit**2, origin)[name]
    y = np.stack([Y, Y[::-1]], -1) if signal.shape else Y
    estimator = ESTIMATORS[kind](cj.Model(signal, cj.White(0.05 * unit**2), mean=mean * unit))
    found = estimator.smooth((y + mean) * unit, T + origin)
    return np.asarray(found.mean, float) / unit - mean, np.asarray(found.variance, float) / unit**2


@pytest.mark.parametrize(("kind", "name"), CASES)
@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(
    st.integers(-30, 30),
    st.sampled_from([0.0, -3.0, 1e3, 1e7]),
    st.sampled_from([0.0, -50.0, 2.46e6, 1.7e9]),
)
@example(-17, 0.0, 0.0)
@example(-12, 0.0, 0.0)
@example(13, 0.0, 0.0)
@example(0, 1e7, 1.7e9)
@pytest.mark.slow
def test_units_mean_and_origin(kind, name, exponent, mean, origin):
    expected = standardized(kind, name, 1.0, 0.0, 0.0)
    for is_wide, tolerance in (True, 1e-6), (False, 2e-3):
        with jax.enable_x64(is_wide):
            found = standardized(kind, name, 10.0**exponent, mean, origin)
        for pair in zip(found, expected, strict=True):
            assert_close(*pair, tolerance)


@pytest.mark.parametrize(
    ("unit", "mean", "message"),
    [(1e-17, 0.0, "too small"), (1e-15, 0.0, "too small"), (1.0, 1e7, "so far from 0")],
)
def test_float32_gives_the_likelihood_or_under_jit_the_cause(unit, mean, message):
    model, y = cj.Model(k.Matern32(unit**2), cj.White(0.01 * unit**2), mean=mean), unit * Y + mean
    with jax.enable_x64(False):
        assert_close(
            cj.Discrete(model).log_likelihood(y, T), oracle.Dense(model, T).log_likelihood(y), 1e-6
        )
        with pytest.raises(Exception, match=message):
            jax.jit(lambda y: cj.Discrete(model).log_likelihood(y, T))(y).block_until_ready()


def exact_integrated_wiener(t, y, noise):
    """The smoother's means and variances and the likelihood, in rational arithmetic."""
    t, N = [Fraction(own) for own in t], len(t)
    K = np.array([[min(a, b) ** 2 * (3 * max(a, b) - min(a, b)) / 6 for a in t] for b in t])
    identity, y = np.eye(N, dtype=int).astype(object), np.array([Fraction(own) for own in y])
    rows, log_determinant = np.hstack([K + Fraction(noise) * identity, identity]), 0.0
    for i in range(N):
        log_determinant += np.log(2 * np.pi * float(rows[i, i]))
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    weights = K @ rows[:, N:]
    likelihood = -(float(y @ rows[:, N:] @ y) + log_determinant) / 2
    return (weights @ y).astype(float), np.diag(K - weights @ K).astype(float), likelihood


@pytest.mark.parametrize("origin", [19_723.0, 2_460_000.0, 1.7e9])
@pytest.mark.parametrize("is_wide", [True, False])
@pytest.mark.slow
def test_a_walk_that_began_long_ago(origin, is_wide):
    estimator = cj.Discrete(cj.Model(k.IntegratedWiener(), cj.White(0.01)))
    with jax.enable_x64(is_wide):
        smoothed = estimator.smooth(Y, T + origin)
        found = smoothed.mean, smoothed.variance, estimator.log_likelihood(Y, T + origin)
    for pair in zip(found, exact_integrated_wiener(T + origin, Y, 0.01), strict=True):
        assert_close(*pair, 1e-8 if is_wide else 1e-4)


@pytest.mark.slow
def test_such_a_walk_is_fitted_and_detected():
    model = cj.Model(k.IntegratedWiener(), cj.White(0.01))
    result = cj.fit(cj.Discrete(model), Y, T + 2.46e6, learn="noise")
    assert_close(
        -result.loss,
        exact_integrated_wiener(T + 2.46e6, Y, float(result.parameters["noise.variance"]))[2],
    )
    mean = exact_integrated_wiener(T + 2.46e6, Y, 0.01)[0]
    assert_close(cj.Detector(model).smooth(Y, T + 2.46e6).mean, mean)


@pytest.mark.slow
def test_a_stiff_continuous_model_keeps_its_digits_in_float32():
    estimator = cj.Continuous(
        cj.Model(k.Realization([[-1.0]], [1.0], [1.0]), cj.White(intensity=1e-9))
    )
    with jax.enable_x64(False):
        found = estimator.filter(Y).variance
    assert found.dtype == np.float32
    assert_close(found[-1], 1e-9 * (np.sqrt(1 + 2e9) - 1), 1e-5)


def test_uneven_dates_without_t_get_a_warning():
    estimator, dates = (
        cj.Discrete(cj.Model(k.Exponential(), cj.White(0.1))),
        pd.Timestamp("2024") + pd.to_timedelta(4 * T, "D"),
    )
    with pytest.warns(UserWarning, match="uneven dates"):
        assert_close(estimator.smooth(pd.Series(Y, dates)).mean, estimator.smooth(Y).mean)
    for index in (
        pd.date_range("2024", periods=12, freq="ME"),
        pd.period_range("2024", periods=12, freq="M"),
    ):
        estimator.smooth(pd.Series(Y, index))
    for t in dates.to_period("D"), dates - dates[0]:
        assert_close(estimator.smooth(Y, t).mean, estimator.smooth(Y, dates).mean)


def test_what_cannot_fit_in_memory_is_refused():
    t = np.cumsum(np.random.default_rng(0).random(2_000_000))
    estimator = cj.Discrete(
        cj.Model(k.StateSpace(-np.eye(300), np.ones(300), np.ones(300)), cj.White(1.0))
    )
    with pytest.raises(ValueError, match=r"GB of memory.*Grid"):
        estimator.smooth(t, t)


def default_products(function, *arguments):
    text = (
        jax.jit(jax.value_and_grad(function))
        .trace(*arguments)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    return [line for line in re.findall(r"stablehlo.dot_general.*", text) if "HIGHEST" not in line]


@pytest.mark.parametrize(("kind", "name"), CASES)
@pytest.mark.slow
def test_no_product_runs_at_a_gpus_default_precision(kind, name):
    def total(v):
        signal = every_kernel(v, 0.0)[name]
        model, y = cj.Model(signal, cj.White(0.05 * v)), np.stack([Y, Y], -1) if signal.shape else Y
        estimator = (
            cj.Field(model, [0.5], split=True) if kind == "Field" else ESTIMATORS[kind](model)
        )
        return estimator.predict(y, T, at=T[:2], throw=False).mean.sum() + estimator.log_likelihood(
            y, T, throw=False
        )

    assert default_products(total, 1.0) == []


def test_nor_does_one_in_the_terms():
    def total(v):
        term = cj.terms.FixedPointTerm(
            cj.HInfinity(cj.Model(k.Matern32(v), cj.White(intensity=v)), 5.0, throw=False), jnp.sin
        )
        filtering = cj.terms.FilterTerm(term.estimator, jnp.sin)
        state = term.initial(0.0, filtering.initial(0.0))
        found = term.vf(0.0, state, None), filtering.estimate(0.0, state.filter)
        return sum(leaf.sum() for leaf in jax.tree.leaves(found))

    assert default_products(total, 1.0) == []
