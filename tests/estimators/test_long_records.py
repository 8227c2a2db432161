"""Long records run in segments, so that their gradients fit in memory."""

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.estimators import segments, trials
from covest_jax.linalg import loops
from tests.cases import matern_at
from tests.oracle import assert_close

POINT = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
RNG = np.random.default_rng(0)


def value_and_gradient(loss):
    return jax.jit(jax.value_and_grad(loss))(POINT)


@pytest.mark.parametrize("t", [cj.Grid(0.3, 31), np.cumsum(RNG.uniform(size=31))], ids=type)
@pytest.mark.slow
def test_the_likelihood_in_segments_equals_the_fused_one(t, monkeypatch):
    y = np.where(np.arange(31) % 7 == 3, np.nan, np.sin(np.arange(31)))

    def loss(point):
        return matern_at(point).log_likelihood(y, t)

    expected, lengths = value_and_gradient(loss), []
    monkeypatch.setattr(segments, "pay", lambda *call: not lengths.append(len(call[2].timeline)))
    trials.run_trials._nested.clear_cache()
    found = value_and_gradient(lambda point: loss(point))
    trials.run_trials._nested.clear_cache()
    assert set(lengths) == {31}
    assert_close(np.append(*found), np.append(*expected))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_in_segments_equals_the_plain_one(reverse, monkeypatch):
    def loss(point):
        def step(carry, value):
            return point[1] * carry + point[0] * value, carry**2

        last, each = loops.scan(step, point[2], np.sin(np.arange(29.0)), reverse=reverse)
        return last + each @ np.arange(29)

    expected = value_and_gradient(loss)
    monkeypatch.setattr(loops, "_MOST_KEPT", 1)
    assert str(jax.make_jaxpr(lambda point: loss(point))(POINT)).count("scan[") == 3
    assert_close(np.append(*value_and_gradient(lambda point: loss(point))), np.append(*expected))


@pytest.mark.parametrize("is_even", [True, False])
def test_the_gradient_of_a_million_samples_of_48_states_takes_under_2_gb(is_even):
    def loss(scale, y, t):
        model = cj.Model(k.DampedSeasonal(1.0, scale, 400.0, harmonics=24), cj.White(0.1))
        return cj.Discrete(model).log_likelihood(y, None if is_even else t)

    series = jax.ShapeDtypeStruct((1_000_000,), float)
    program = jax.jit(jax.grad(loss)).lower(300.0, series, series).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e9
