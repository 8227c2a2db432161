"""The paths that many trials take: shared gains, blocks, chunks, and gains of their own."""

import re
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.batching.chunks import choose_layout
from covest_jax.estimators import calls
from covest_jax.estimators import paths as routing
from covest_jax.estimators.trials import run_trials
from covest_jax.estimators.verbs import Filter, LogLikelihood, Smooth
from covest_jax.model.record import Record, as_record
from tests.cases import KERNELS, every_option, uneven_times
from tests.oracle import Dense, assert_close, pairs_of
from tests.transformations import finite_differences

T = uneven_times()
GAPS = np.where(np.arange(14) % 5 == 3, np.nan, 0.0)


def model_of(point):
    variance, scale, noise, p, mean = point
    return cj.Model(k.Matern32(variance, scale), cj.White(noise), p=p, mean=mean)


POINT = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
MODEL = model_of(POINT)


def paths(estimator, verb, y, t=T):
    """Trace such a call, and list the paths that it takes on this machine."""
    found, record, run = [], as_record(estimator.model, y, t), routing._run_by

    def spy(method, *call):
        trials = call[4].shape[:-2]
        found.append(f"{method} {choose_layout(*trials, True) if trials else 'single'}")
        return run(method, *call)

    if isinstance(y, np.ndarray):
        record = record.replace(same_gaps=calls._have_same_gaps(estimator, record))
    with mock.patch.object(routing, "_run_by", spy):
        eqx.filter_eval_shape(lambda *call: run_trials.__wrapped__(*call), estimator, verb, record)
    return found


def dense(model, y, verb):
    mean, error = Dense(model, T).estimates(y, pairs_of(verb, len(T)))
    variance = np.einsum("kii->ki", error)
    return (mean, variance) if model.signal.shape else (mean[:, 0], variance[:, 0])


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize(
    ("trials", "layout"), [((2, 3), "in_turn"), ((4, 5), "vmapped"), ((777,), "chunked")]
)
def test_leading_axes_are_trials_whatever_their_gaps(verb, trials, layout):
    shared = "blocked" if verb == "filter" and layout != "in_turn" else "shared_gains"
    for odd_one in (None, "has a gap more", "has a gap less"):
        y = np.random.default_rng(0).normal(size=(*trials, 14)) + GAPS
        rows = y.reshape(-1, 14)
        if odd_one:
            rows[-1, 7 if "more" in odd_one else 3] = np.nan if "more" in odd_one else 1.0
        found = getattr(cj.Discrete(MODEL), verb)(y, T)
        ran = paths(cj.Discrete(MODEL), Filter() if verb == "filter" else Smooth(), y)
        assert ran == [f"{'own_gains' if odd_one else shared} {layout}"]
        assert found.mean.shape == found.variance.shape == y.shape
        for i in (0, 4, len(rows) // 2, -1):
            mean, variance = dense(MODEL, rows[i], verb)
            assert_close(found.mean.reshape(-1, 14)[i], mean)
            assert_close(found.variance.reshape(-1, 14)[i], variance)


@pytest.mark.parametrize(
    ("signal", "channels"),
    [("exponential", 1), ("exponential", 2), ("mixture", 3), ("periodic", 1)],
)
def test_the_blocked_filter_with_channels_and_every_option(signal, channels):
    model, y = every_option(KERNELS[signal], channels=channels)
    trials = y * np.random.default_rng(0).normal(size=(131, *y.shape))
    found = cj.Discrete(model).filter(trials, T)
    assert paths(cj.Discrete(model), Filter(), trials) == ["blocked vmapped"]
    for i in (0, 77, 130):
        mean, variance = dense(model, trials[i], "filter")
        assert_close(found.mean[i], mean)
        assert_close(found.variance[i], variance)


@pytest.mark.parametrize("signal", ["exponential", "factors"])
@pytest.mark.slow
def test_gains_of_their_own_with_channels_and_every_option(signal):
    model, y = every_option(KERNELS[signal])
    trials = np.stack([y, y[::-1]])
    found = cj.Discrete(model).filter(trials, T)
    assert paths(cj.Discrete(model), Filter(), trials) == ["own_gains in_turn"]
    for i, trial in enumerate(trials):
        mean, variance = dense(model, trial, "filter")
        assert_close(found.mean[i], mean)
        assert_close(found.variance[i], variance)


@pytest.mark.slow
def test_the_blocked_filter_of_a_continuous_filter_equals_each_trials_own():
    model = cj.Model(MODEL.signal, cj.White(intensity=0.02), p=np.linspace(0.5, 1, 14), mean=0.4)
    estimator, grid = cj.Continuous(model, estimand="received"), cj.Grid(0.2, 14)
    y = np.random.default_rng(0).normal(size=(33, 14)) + GAPS
    assert paths(estimator, Filter(), y, grid) == ["blocked vmapped"]
    assert_close(estimator.filter(y, grid).mean[-1], estimator.filter(y[-1], grid).mean)


def test_the_blocked_filter_never_copies_the_samples():
    # Within its loop, that would make the time quadratic.
    means = jax.jit(lambda y: cj.Discrete(MODEL).apply(Filter(), Record(y, timeline, True)).mean)
    timeline = MODEL.timeline(T)
    program = means.lower(np.zeros((67, 14))).compile().as_text()
    assert re.search(r"f64\[67,14\]\S* dynamic-update-slice", program)
    assert not re.search(r"f64\[67,14\]\S* copy", program)


def test_the_blocked_filters_gradient_against_the_dense_one():
    y, weights = np.random.default_rng(0).normal(size=(2, 32, 14))
    y = y + GAPS

    def loss(point, y):
        assert paths(cj.Discrete(MODEL), Filter(), y) == [
            "blocked vmapped",
            "own_gains vmapped",
        ]
        return (cj.Discrete(model_of(point)).filter(y, T).mean * weights).sum()

    def expected(point, y):
        solved = Dense(model_of(point), T)
        means = [solved.estimates(row, pairs_of("filter", len(T)))[0][:, 0] for row in y]
        return (np.array(means) * weights).sum()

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


@pytest.mark.parametrize("count", [3, 20])
def test_one_bad_trial_is_named_and_spoils_no_other(count):
    y = np.random.default_rng(0).normal(size=(2, count, 14))
    y[1, 1, 9] = np.inf
    with pytest.raises(ValueError, match=r"infinite sample.*Trial 1, 1"):
        cj.Discrete(MODEL).filter(y, T)
    found = cj.Discrete(MODEL).filter(y, T, throw=False)
    assert (found.status == cj.Status.BAD_SAMPLE * np.isinf(y).any(-1)).all()
    assert np.isnan(found.variance[1, 1]).all()
    assert_close(found.mean[1, 2], dense(MODEL, y[1, 2], "filter")[0])


def test_the_likelihood_is_fused_unless_trials_can_share_their_gains():
    estimator, y = cj.Discrete(MODEL), np.random.default_rng(0).normal(size=(3, 14))
    uneven = np.where(np.eye(3, 14), np.nan, y)
    for samples, path in (
        (y[0], "adjoint single"),
        (y, "shared_gains in_turn"),
        (uneven, "adjoint in_turn"),
    ):
        assert paths(estimator, LogLikelihood(), samples) == [path]
        expected = np.apply_along_axis(Dense(MODEL, T).log_likelihood, -1, samples)
        assert_close(estimator.log_likelihood(samples, T), expected)


def likelihood(point, y):
    return cj.Discrete(model_of(point)).log_likelihood(y, T)


def test_the_derivative_of_one_series_compares_no_gaps_but_that_of_a_vmap_does():
    def compares_gaps(function, y):
        return "custom_vmap" in str(jax.make_jaxpr(jax.grad(function))(POINT, y))

    def of_each(point, y):
        estimator = cj.Discrete(model_of(point))
        return jax.vmap(jax.checkpoint(lambda own: estimator.log_likelihood(own, T)))(y).sum()

    assert not compares_gaps(likelihood, GAPS)
    assert compares_gaps(of_each, np.stack([GAPS, GAPS]))


def test_that_derivative_stays_right_under_a_later_vmap():
    y = np.where(np.eye(2, 14), np.nan, np.random.default_rng(0).normal(size=(2, 14)))
    found = jax.vmap(jax.jit(jax.grad(likelihood)), (None, 0))(POINT, y)
    for slope, own in zip(found, y, strict=True):
        dense = finite_differences(lambda p, y=own: Dense(model_of(p), T).log_likelihood(y), POINT)
        assert_close(slope, dense, 1e-6)
