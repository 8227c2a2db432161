"""The paths that many trials take: shared gains, the sweep, chunks, and gains of their own."""

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import KERNELS, every_option, uneven_times
from tests.estimators.transformations import finite_differences
from tests.oracle import Dense, assert_close, pairs_of

T = uneven_times()
GAPS = np.where(np.arange(14) % 5 == 3, np.nan, 0.0)


def model_of(point):
    variance, scale, noise, p, mean = point
    return cj.Model(k.Matern32(variance, scale), cj.White(noise), p=p, mean=mean)


POINT = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
MODEL = model_of(POINT)


def dense(model, y, verb):
    mean, error = Dense(model, T).estimates(y, pairs_of(verb, len(T)))
    variance = np.einsum("kii->ki", error)
    return (mean, variance) if model.signal.shape else (mean[:, 0], variance[:, 0])


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("trials", [(2, 3), (777,)])
def test_leading_axes_are_trials_whatever_their_gaps(verb, trials):
    for odd_one in (None, "has a gap more", "has a gap less"):
        y = np.random.default_rng(0).normal(size=(*trials, 14)) + GAPS
        rows = y.reshape(-1, 14)
        if odd_one:
            rows[-1, 7 if "more" in odd_one else 3] = np.nan if "more" in odd_one else 1.0
        found = getattr(cj.Discrete(MODEL), verb)(y, T)
        assert found.mean.shape == found.variance.shape == y.shape
        for i in (0, 4, len(rows) // 2, -1):
            mean, variance = dense(MODEL, rows[i], verb)
            assert_close(found.mean.reshape(-1, 14)[i], mean)
            assert_close(found.variance.reshape(-1, 14)[i], variance)


def test_the_sweep_with_channels_and_every_option():
    model, y = every_option(KERNELS["mixture"])
    trials = y * np.arange(1.0, 4.0)[:, None, None]
    found = cj.Discrete(model).filter(trials, T)
    for i, trial in enumerate(trials):
        mean, variance = dense(model, trial, "filter")
        assert_close(found.mean[i], mean)
        assert_close(found.variance[i], variance)
        assert_close(np.einsum("kii->ki", found.covariance[i]), variance)


def test_the_sweeps_gradient_against_the_dense_one():
    y, weights = np.random.default_rng(0).normal(size=(2, 3, 14))
    y = y + GAPS

    def loss(point, y):
        return (cj.Discrete(model_of(point)).filter(y, T).mean * weights).sum()

    def expected(point, y):
        return (np.array([dense(model_of(point), row, "filter")[0] for row in y]) * weights).sum()

    by_point, by_y = jax.jit(jax.grad(loss, (0, 1)))(POINT, y)
    assert_close(by_point, finite_differences(lambda point: expected(point, y), POINT), 1e-6)
    assert_close((by_y * weights).sum(), expected(POINT, y + weights) - expected(POINT, y))


def test_a_shared_variance_behaves_as_any_array():
    y, estimator = np.random.default_rng(0).normal(size=(2, 3, 14)), cj.Discrete(MODEL)
    variance = dense(MODEL, y[0, 0], "filter")[1]
    assert_close(jax.tree.map(lambda a: a[1, 2], estimator.filter(y, T)).variance, variance)
    assert_close(jax.vmap(lambda e: e.std[2])(estimator.filter(y, T))[1], np.sqrt(variance))
    unread = estimator.filter(y, T)
    assert_close(jax.jit(lambda: unread.variance[1, 2])(), variance)
    assert_close(unread.variance[1, 2], variance)
    assert_close(jax.jit(lambda: estimator.filter(y, T).variance[1, 2])(), variance)


def test_one_bad_trial_is_named_and_spoils_no_other():
    y = np.random.default_rng(0).normal(size=(2, 3, 14))
    y[1, 1, 9] = np.inf
    with pytest.raises(ValueError, match=r"infinite sample.*Trial 1, 1"):
        cj.Discrete(MODEL).filter(y, T)
    found = cj.Discrete(MODEL).filter(y, T, throw=False)
    assert found.status.tolist() == [[0, 0, 0], [0, cj.Status.BAD_SAMPLE, 0]]
    assert np.isnan(found.variance[1, 1]).all()
    assert_close(found.mean[1, 2], dense(MODEL, y[1, 2], "filter")[0])


def test_gaps_that_first_differ_compile_nothing(caplog):
    y = np.random.default_rng(0).normal(size=(5, 14))
    jax.block_until_ready(cj.Discrete(MODEL).filter(y, T))
    y[2, 7] = np.nan
    with jax.log_compiles():
        jax.block_until_ready(cj.Discrete(model_of(POINT / 2)).filter(y, T))
    assert "Compiling" not in caplog.text
    assert "compilation" not in caplog.text
