"""Observation functions that cannot be linearized where the filter needs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k

T, Y = 3 + np.arange(8) / 2, np.full(8, 5.0)


def tracker(function, start=0.0, kind=cj.Extended, **options):
    signal = k.LinearSystem(np.eye(2), 0.01, initial_mean=start, initial_variance=4.0, step=0.5)
    return kind(cj.Model(signal, cj.White(0.01), observation=function), **options)


def hypot(x):
    return jnp.hypot(x[0], x[1])


def logarithm(x):
    return jnp.log(x[0])


def absolute(x):
    return abs(x[0])


# At 0, JAX 0.10 gives `hypot` an arbitrary slope, and JAX 0.12 gives it NaN.
AT_ZERO = "no finite derivative" if np.isnan(jax.grad(hypot)(np.zeros(2))).any() else "has a corner"
FAULTS = {
    "norm": (jnp.linalg.norm, 0.0, "no finite derivative"),
    "hypot": (hypot, 0.0, AT_ZERO),
    "beacon": (lambda x: hypot(x - 3), 3.0, AT_ZERO),
    "abs": (absolute, 0.0, "has a corner"),
    "relu": (lambda x: jax.nn.relu(x[0]), 0.0, "has a corner"),
    "square": (lambda x: x @ x, 0.0, "is 0 at every estimate"),
    "log": (logarithm, 0.0, "value of the observation function"),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow(
    *(f"True-{name}" for name in FAULTS), "False-beacon", "False-abs", "False-relu", "False-square"
)
def test_the_function_is_blamed_with_the_time_and_the_remedy(name, x64):
    function, start, words = FAULTS[name]
    with jax.enable_x64(x64):
        estimator = tracker(function, start)
        with pytest.raises(ValueError, match=rf"{words}.* t = 3\b.*initial_mean"):
            estimator.filter(Y, T)
        assert estimator.filter(Y, T, throw=False).status == cj.Status.BAD_PARAMETER


def test_a_range_from_elsewhere_is_the_textbook_update():
    with jax.enable_x64(False):
        found = tracker(hypot, 1.0).filter(Y, T).mean[0]
    assert found == pytest.approx(1 + 4 / 4.01 * (5 - 2**0.5) / 2**0.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] + x[1] ** 2,
        lambda x: jnp.where(x[0] < 0, x[0] / 2, x[0]),
        lambda x: jnp.where(x[0] < 0, 0, x[0]),
        lambda x: (x[0] + 1) * jnp.cos(x[1]) - 1,
    ],
)
def test_an_extremum_or_a_harmless_bend_is_no_corner(function):
    with jax.enable_x64(False):
        assert tracker(function).filter(Y, T).mean[0, 0] == pytest.approx(5 * 4 / 4.01, rel=1e-5)


def test_the_function_may_fail_only_where_no_sample_needs_it():
    # The first sample pulls the estimate below 0.
    estimator, y = tracker(logarithm, 1.0), np.array([-5.0, *[np.nan] * 7])
    assert estimator.filter(y, T).mean[-1, 0] == pytest.approx(1 - 5 * 4 / 4.01)
    with pytest.raises(ValueError, match=r"value of the observation function.* t = 6\.5"):
        estimator.filter(np.append(y[:-1], 0.0), T)
    with pytest.raises(ValueError, match="infinite sample"):
        estimator.filter(np.append(np.inf, Y[1:]), T)


@pytest.mark.slow
def test_every_route_names_the_function():
    detector = tracker(jnp.linalg.norm, kind=cj.Detector)
    with pytest.raises(Exception, match="no finite derivative"):
        jax.jit(lambda y: detector.smooth(y, T).mean)(Y).block_until_ready()
    with pytest.raises(ValueError, match="has a corner"):
        cj.fit(tracker(absolute), Y, T, learn="noise")
    with pytest.raises(ValueError, match="has a corner"):
        tracker(absolute).smooth(np.stack([Y, Y]), T)
    with pytest.raises(ValueError, match="has a corner"):
        cj.Stream.of(tracker(absolute)).update(Y, T)
    with pytest.raises(ValueError, match="the iterations reach"):
        tracker(logarithm, 1.0, iterations=3).filter(-Y, T)
