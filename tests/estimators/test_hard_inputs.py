import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.cases import KERNELS, every_option, uneven_times
from tests.oracle import assert_close, assert_matches

T = np.linspace(1, 8, 14)
Y = np.sin(T)


@pytest.mark.parametrize("noise", [0.0, 1e-14])
def test_without_noise_the_samples_are_interpolated(noise):
    estimator = cj.Discrete(cj.Model(k.Matern32(), cj.White(noise)))
    assert_close(estimator.smooth(Y, T).mean, Y, 1e-10)
    assert_matches(estimator, Y, T, "predict", at=T + 0.2)
    assert_matches(estimator, Y, T, "log_likelihood")
    twice = np.repeat(T[:7], 2)
    assert_close(estimator.smooth(np.sin(twice), twice).mean, np.sin(twice), 1e-10)


def test_noise_free_samples_that_contradict_each_other_are_refused():
    with pytest.raises(ValueError, match="impossible without noise"):
        cj.Discrete(cj.Model(k.Matern32(), cj.White(0.0))).smooth(Y, np.repeat(T[:7], 2))


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", ["matern52", "overdamped", "state space"])
@pytest.mark.slow
def test_huge_gaps_and_tiny_steps(name, double):
    t = np.concatenate([1e-9 * np.arange(7), 1e9 + np.arange(7)])
    kernel, estimates = KERNELS[name], {}
    for noise in (0.1, 1e-14, 0.0):
        with jax.enable_x64(double):
            estimates[noise] = cj.Discrete(cj.Model(kernel, cj.White(noise))).smooth(np.sin(t), t)
        assert np.all(estimates[noise].variance >= 0)
    model = cj.Model(kernel, cj.White(0.1))
    halves = [
        oracle.Dense(model, part - part[0]).estimates(np.sin(part), oracle.pairs_of("smooth", 7))
        for part in (t[:7], t[7:])
    ]
    tolerance = 1e-8 if double else 1e-4
    assert_close(estimates[0.1].mean, np.concatenate([mean[:, 0] for mean, _ in halves]), tolerance)
    assert_close(
        estimates[0.1].variance, np.concatenate([error[:, 0, 0] for _, error in halves]), tolerance
    )
    assert_close(estimates[0.0].mean, np.sin(t), tolerance)


@pytest.mark.slow
def test_a_channel_that_is_missing_throughout_in_a_process_that_is_not_reversible():
    kernel = KERNELS["vector product"].parts[0]
    assert abs(kernel(1.0, 0.0) - kernel(0.0, 1.0)).max() > 0.1
    model, y = every_option(kernel)
    y[:, 0] = np.nan
    assert_matches(cj.Discrete(model), y, uneven_times(), "smooth")


def test_no_samples_at_all_give_the_prior():
    found = cj.Discrete(cj.Model(k.Matern32(2.0), cj.White(0.1), mean=3.0)).smooth(Y * np.nan, T)
    assert_close(found.mean, np.full(14, 3.0))
    assert_close(found.variance, np.full(14, 2.0))


def test_too_many_states_are_refused_before_any_is_made():
    season = k.Periodic(harmonics=30)
    with pytest.raises(ValueError, match="3,721 states, above the limit"):
        cj.Discrete(cj.Model(season * season, cj.White(1.0))).filter(Y)


SIZES = st.floats(0.3, 3)
LEAVES = st.one_of(
    st.builds(k.Exponential, SIZES, SIZES),
    st.builds(k.Matern32, SIZES, SIZES),
    st.builds(k.Matern52, SIZES, SIZES),
    st.builds(k.DampedCosine, SIZES, SIZES, SIZES),
    st.builds(k.SHO, SIZES, SIZES, SIZES),
    st.builds(k.IntegratedWiener, SIZES),
    st.builds(k.Wiener, SIZES),
    st.just(KERNELS["factors"]),
)
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(lambda a, b: a + b, inner, inner),
        st.builds(lambda a, b: a * b, inner, LEAVES),
        st.builds(lambda a, b: a * b, SIZES, inner),
    ),
    max_leaves=3,
)


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS, st.data())
def test_random_kernels_times_and_masks(kernel, data):
    estimator = cj.Discrete(
        cj.Model(kernel, cj.White(data.draw(SIZES)), p=data.draw(st.floats(0.1, 1)))
    )
    for _ in range(3):
        t = 0.05 + np.cumsum(data.draw(st.lists(st.floats(0, 0.4), min_size=9, max_size=9)))
        gaps = [False, *data.draw(st.lists(st.booleans(), min_size=8, max_size=8))]
        assert_matches(estimator, np.where(gaps, np.nan, np.cos(np.arange(9))), t, "smooth")
