"""Calls that share a compiled program give what a program of their own would."""

import contextlib

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import VERBS, Y, matern_at, uneven_times
from tests.oracle import Dense, assert_close, pairs_of
from tests.transformations import finite_differences

T, POINT = uneven_times(), np.array([1.3, 0.8, 0.2, 0.7, 0.4])
RANDOM = np.random.default_rng(0).normal(size=(2, 100))


@contextlib.contextmanager
def compiling_nothing(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
    assert [r.getMessage()[:80] for r in caplog.records if "Compiling" in r.getMessage()] == []


@pytest.mark.parametrize("verb", ["filter", "smooth", "fixed_lag", "predict", "log_likelihood"])
def test_a_new_length_compiles_nothing_and_changes_nothing(verb, caplog):
    estimator = matern_at(POINT)
    method = getattr(estimator, verb)
    method(Y[:9], T[:9], **VERBS[verb])
    with compiling_nothing(caplog):
        found = method(Y, T, **VERBS[verb])
    unpadded = jax.jit(lambda: method(Y, T, **VERBS[verb]))()
    for ours, expected in zip(*map(jax.tree.leaves, (found, unpadded)), strict=True):
        assert ours.shape == expected.shape
        assert_close(ours, expected)


def walk(origin):
    signal = k.IntegratedWiener(0.7, origin=origin) + k.Exponential()
    return cj.Discrete(cj.Model(signal, cj.White(0.2))), origin + T


def lattice(step):
    signal = k.Autoregressive(1.3, [0.5, -0.2], step=step)
    return cj.Discrete(cj.Model(signal, cj.White(0.2))), step * np.arange(3, 17)


@pytest.mark.parametrize(("case", "setting"), [(walk, 2460000.5), (lattice, 0.1)])
@pytest.mark.slow
def test_a_far_origin_or_a_small_step_gives_the_dense_solve(case, setting):
    estimator, t = case(setting)
    estimate, result = estimator.smooth(Y, t), cj.fit(estimator, Y, t, learn="noise")
    mean, error = Dense(estimator.model, t).estimates(Y, pairs_of("smooth", 14))
    assert_close(estimate.mean, mean[:, 0])
    assert_close(estimate.variance, error[:, 0, 0])
    assert_close(result.loss, -Dense(result.estimator.model, t).log_likelihood(Y))
    assert result.estimator.model.signal == estimator.model.signal


def test_a_message_gives_the_users_own_origin():
    estimator, t = walk(1234.5)
    with pytest.raises(ValueError, match=r"origin, 1234\.5,"):
        estimator.smooth(Y, t - 1)


def test_new_regressors_compile_nothing(caplog):
    def effect(X):
        model = cj.Model(k.Regression(X[:, None]), cj.White(1.0))
        return cj.Discrete(model).smooth(RANDOM[0]).mean

    effect(RANDOM[0])
    with compiling_nothing(caplog):
        found = effect(X := RANDOM[1])
    assert_close(found, X * (X @ RANDOM[0]) / (X @ X))


@pytest.mark.parametrize("gaps_differ", [False, True])
def test_vmap_over_the_samples_equals_a_leading_axis(gaps_differ):
    y = Y + np.random.default_rng(0).normal(size=(33, 14))
    y[5, 0] = np.nan if gaps_differ else 1.0
    estimator = matern_at(POINT)
    mapped = jax.jit(jax.vmap(lambda own: estimator.filter(own, T)))
    # Only the blocked filter writes its means over the samples.
    assert "tensor<33x14xf64>, tensor<8x" in mapped.lower(y).as_text()
    found = mapped(y)
    for i in (0, 5):
        mean, error = Dense(estimator.model, T).estimates(y[i], pairs_of("filter", 14))
        assert_close(found.mean[i], mean[:, 0])
        assert_close(found.variance[i], error[:, 0, 0])


def test_the_gradient_of_a_mapped_filter():
    y = RANDOM[:, :14]

    @jax.jit
    def loss(point):
        return (jax.vmap(lambda own: matern_at(point).filter(own, T).mean)(y) ** 2).sum()

    assert_close(jax.jit(jax.grad(loss))(POINT), finite_differences(loss, POINT), 1e-6)
