"""A user's functions and updates, in calls that change their precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.net.faults import DAYS, NOISE, model_of
from tests.net.precise import Precise
from tests.oracle import assert_within_deviations


@pytest.mark.float32
@pytest.mark.slow
def test_float64_still_serves_an_estimator_that_a_jit_has_closed_over():
    estimator, y = cj.Discrete(model_of(k.Exponential())), NOISE[:14]
    kept = jax.jit(lambda: estimator.log_likelihood(y))
    assert cj.fit(estimator, y).history[0] == pytest.approx(-float(kept()), 1e-5)
    assert cj.fit(estimator, y).converged


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 1e7])
def test_a_function_that_closes_over_a_numpy_array_serves_in_both_precisions(level):
    knots, values, t = np.array([0.0, 13.0]), level + np.array([0.3, 2.3]), np.arange(14.0)
    own = cj.Discrete(model_of(k.Exponential(), mean=lambda t: jnp.interp(t, knots, values)))
    centred, trend = cj.Discrete(model_of(k.Exponential())), np.interp(t, knots, values)
    y, right = trend + NOISE[:14], centred.smooth(NOISE[:14])
    traced = jax.jit(lambda y: own.filter(y, t, throw=False))
    assert traced(y).status == (cj.Status.BREAKDOWN if level else cj.Status.OK)
    np.testing.assert_allclose(own.smooth(y, t).mean - trend, right.mean, atol=1e-4)
    fitted = cj.fit(own, y, t).estimator
    expected = cj.fit(centred, NOISE[:14]).estimator.log_likelihood(NOISE[:14])
    np.testing.assert_allclose(fitted.log_likelihood(y, t), expected, 1e-4)
    assert jax.jit(lambda x: x * knots)(2.0).dtype == np.float32


@pytest.mark.float32
def test_a_function_that_takes_float32_alone_still_serves():
    slope, y, t = jnp.float32(0.5), NOISE[:14], DAYS[:14]
    estimator = cj.Discrete(model_of(k.Exponential(), mean=lambda t: jax.lax.mul(slope, t)))
    found = estimator.filter(y, t), cj.Stream.of(estimator).update(y, t)[1]
    mean, variance = Precise(model_of(k.Exponential()), y - 0.5 * t, t).filter()
    for estimate in found:
        assert_within_deviations(estimate, mean + 0.5 * t, variance)


@pytest.mark.float32
@pytest.mark.slow
def test_a_baseline_that_takes_float32_alone_serves_in_a_study_that_would_turn_to_float64():
    model, t = cj.Model(k.Matern32(1e3, 20.0), cj.White(0.1)), cj.Grid(1.0, 12)
    entries = [cj.Discrete(model), lambda y, t: jax.lax.mul(y, jnp.ones(12, jnp.float32))]
    own, samples = cj.monte_carlo(entries, model, t, trials=2000, key=jax.random.key(0))
    assert abs(samples.overall_mse - 0.1) < 4 * samples.overall_standard_error
    assert own.overall_mse < samples.overall_mse


class Timed(cj.Update):
    def __call__(self, prior, sample, memory):
        linear = sample.linearize(prior)
        return *prior.condition(
            linear._replace(noise=linear.noise * (sample.time - 1.7e9 + 1))
        ), None


def reading(noise=1.0, observation=None):
    return cj.Model(cj.kernels.Exponential(), cj.White(noise), observation=observation)


READERS = {
    "White's function": cj.Discrete(reading(lambda t, u: t - 1.7e9 + 1)),
    "The observation function": cj.Extended(reading(1.0, lambda x, u, t: x + (t - 1.7e9))),
    "Timed": cj.Recursive(reading(), Timed()),
    "": cj.Discrete(reading(lambda t, u: u)),
}


@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize("name", READERS)
def test_code_that_reads_unix_seconds_is_refused_under_jit(name):
    def run(y):
        return READERS[name].filter(y, 1.7e9 + np.arange(9), inputs=np.ones(9)).mean

    plain = run(np.ones(9))
    if not name:
        np.testing.assert_allclose(jax.jit(run)(np.ones(9)), plain, 1e-5)
        return
    with pytest.raises(Exception, match=f"{name} reads the times"):
        jax.block_until_ready(jax.jit(run)(np.ones(9)))
