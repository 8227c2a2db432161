import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k

MODEL = cj.Model(k.Exponential(), cj.White(0.1))
ESTIMATOR = cj.Discrete(MODEL)
Y = np.ones(4)


def discrete(signal=MODEL.signal, noise=MODEL.noise, **options):
    return cj.Discrete(cj.Model(signal, noise, **options))


GROWING = k.SemiDegenerate(lambda t: jnp.exp(-5 * t), lambda s: jnp.exp(5 * s))
IMPOSSIBLE = k.SemiDegenerate(lambda t: jnp.exp(t), lambda s: jnp.exp(-s))
CASES = {
    "non-decreasing": lambda: ESTIMATOR.filter(Y, [0, 2, 1, 3]),
    "must be finite": lambda: ESTIMATOR.filter(Y, [0, np.nan, 1, 3]),
    "times must be finite, got nan": lambda: k.Regression([1.0, 2.0, 4.0], [0.0, np.nan, 2.0]),
    "`at` must be finite": lambda: ESTIMATOR.predict(Y, at=[np.nan]),
    "lengths differ": lambda: ESTIMATOR.filter(Y, [0, 1, 2]),
    "infinite sample": lambda: ESTIMATOR.filter([0, np.inf, 1, 1]),
    "no channel axis": lambda: ESTIMATOR.filter(Y[:, None]),
    "no samples": lambda: ESTIMATOR.filter([]),
    "complex": lambda: ESTIMATOR.filter(Y + 1j),
    "must hold numbers": lambda: ESTIMATOR.filter(["a", "b"]),
    "dates, not text": lambda: ESTIMATOR.predict(Y, at="2016-01-01"),
    "such as jax.random.key": lambda: cj.simulate(MODEL, cj.Grid(1.0, 4), key=0),
    "takes a `component`": lambda: cj.plots.estimate(ESTIMATOR.filter([Y, Y])),
    "lag must not be negative": lambda: ESTIMATOR.fixed_lag(Y, lag=-1),
    "whole number": lambda: ESTIMATOR.fixed_lag(Y, lag=0.5),
    "index 4 is outside": lambda: ESTIMATOR.fixed_point(Y, index=4),
    "variance must be finite and not negative, got -1": lambda: k.Matern32(variance=-1.0),
    "scale must be positive": lambda: k.Matern32(scale=0.0),
    "one number": lambda: k.Matern32(scale=[1.0, 2.0]),
    "exactly one": lambda: cj.White(),
    "positive semidefinite": lambda: cj.White([[1.0, 2.0], [2.0, 1.0]]),
    "p must lie between 0 and 1, got 1.5": lambda: discrete(p=1.5),
    "p has 3 values": lambda: discrete(p=[1, 1, 1]).filter(Y),
    "noise must be White": lambda: discrete(noise=0.1),
    r"shape \(m, 1\)": lambda: discrete(observation=np.ones((2, 3))),
    r"\(..., N, 2\)": lambda: discrete(observation=np.ones((2, 1))).filter(Y),
    "unstable.*initial_variance": lambda: k.StateSpace([[0.0]], [1.0], [1.0]),
    "repeated times": lambda: discrete(noise=cj.White(intensity=1.0)).filter(Y, [0, 1, 1, 2]),
    "origin": lambda: discrete(k.Wiener()).filter(Y, [-1, 0, 1, 2]),
    "overflow, or are NaN, at t = 80": lambda: discrete(GROWING).filter(Y, [1, 2, 80, 90]),
    "not positive semidefinite": lambda: discrete(IMPOSSIBLE).filter(Y),
    "takes a Model": lambda: cj.Discrete(k.Matern32()),
    "step must be positive": lambda: cj.Grid(step=0.0, length=3),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_a_value_that_bypassed_the_constructor_is_caught():
    broken = eqx.tree_at(lambda e: e.model.signal.scale, ESTIMATOR, -2.0)
    with pytest.raises(ValueError, match="signal.scale must be positive and finite, got -2"):
        broken.filter(Y)


def test_traced_values_raise_through_a_callback():
    with pytest.raises(jax.errors.JaxRuntimeError, match="p must lie between 0 and 1, got 2"):
        jax.jit(jax.grad(lambda p: discrete(p=p).log_likelihood(Y)))(2.0).block_until_ready()
    unstable = jax.jit(lambda f: discrete(k.StateSpace(f, [1.0], [1.0])).filter(Y).mean)
    with pytest.raises(jax.errors.JaxRuntimeError, match="unstable"):
        unstable(np.array([[0.0]])).block_until_ready()


def test_times_rounded_by_an_outer_jit_are_refused():
    with (
        jax.enable_x64(False),
        pytest.raises(jax.errors.JaxRuntimeError, match="Subtract an origin"),
    ):
        jax.jit(ESTIMATOR.filter)(Y, 1.7e9 + 0.01 * np.arange(4)).mean.block_until_ready()


def test_without_throwing_each_trial_has_a_status():
    y = np.array([Y, [1, np.inf, 1, 1]])
    estimate = cj.Discrete(MODEL, throw=False).filter(y)
    assert estimate.status.tolist() == [cj.Status.OK, cj.Status.BAD_SAMPLE]
    np.testing.assert_allclose(estimate.mean[0], ESTIMATOR.filter(Y).mean)
    assert np.isnan(estimate.mean[1]).all()
    assert ESTIMATOR.log_likelihood(y, throw=False)[1] == -np.inf
    with pytest.raises(ValueError, match="Trial 1"):
        ESTIMATOR.filter(y)


def test_queries_and_streamed_times_rounded_by_an_outer_jit_are_refused():
    t = 1.7e9 + np.arange(4.0)
    with jax.enable_x64(False):
        predict = jax.jit(lambda at: ESTIMATOR.predict(Y, t, at=at, throw=False).status)
        assert predict(t + 0.5) == cj.Status.BAD_TIMES
        assert predict(t + 1e9) == cj.Status.OK
        streamed = jax.lax.scan(
            lambda s, x: s.update(*x, throw=False), cj.Stream.of(ESTIMATOR), (Y, t)
        )
        assert streamed[1].status[-1] == cj.Status.BAD_TIMES


def test_a_trial_is_named_unless_all_have_its_fault():
    def run(variances):
        filtered = jax.vmap(lambda v, y: discrete(k.Exponential(v)).filter(y).mean)
        return np.asarray(filtered(np.array(variances), np.stack([np.inf * Y, Y])))

    with pytest.raises(Exception, match=r"infinite sample.*Trial 0"):
        run([1.0, -2.0])
    with pytest.raises(Exception, match=r"not negative, got -1\.(?! \(Trial)"):
        run([-1.0, -2.0])


def test_a_failed_trial_leaves_the_others_in_float32():
    with jax.enable_x64(False):
        found = ESTIMATOR.filter(np.stack([Y, np.inf * Y]), throw=False)
    assert isinstance(found.mean, jax.Array)
    assert found.mean.dtype == np.float32
