"""With colored noise and no white noise a variance may be tiny, but it cannot be 0."""

import equinox as eqx
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.net.faults import DAYS, NOISE
from tests.net.precise import Precise
from tests.oracle import assert_within_deviations

pytestmark = pytest.mark.slow
TIMES, SIGNAL = DAYS[:20], k.Exponential(1.0, 10.0)


@eqx.filter_jit
def jitted(estimator, verb, y):
    return getattr(estimator, verb)(y, TIMES, throw=False)


def precise(variance, level, y, verb):
    """The oracle has no colored noise, so the noise becomes a second state of the signal."""
    decay = np.exp(-1 / np.array([10.0, 3.0]))
    variances = np.array([1.0, variance])
    both = k.LinearSystem(np.diag(decay), variances * (1 - decay**2), initial_variance=variances)
    model = cj.Model(both, cj.White(0.0), observation=[[1.0, 1.0]], mean=[level, 0.0])
    return [own[:, 0] for own in getattr(Precise(model, y, TIMES), verb)()]


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("kind", [cj.Discrete, cj.Detector])
def test_it_is_right_or_under_jit_refused(kind, verb):
    for variance, level in (0.1, 0.0), (1e-3, 0.0), (3e-5, 0.0), (1e-8, 0.0), (1e-10, 100.0):
        colored, y = k.Exponential(variance, 3.0), level + NOISE[:20]
        estimator = kind(cj.Model(SIGNAL, cj.White(0.0), colored, mean=level))
        expected = precise(variance, level, y, verb)
        assert_within_deviations(getattr(estimator, verb)(y, TIMES), *expected)
        found = jitted(estimator, verb, y)
        assert found.status == 0 or variance < 0.1
        if not found.status:
            assert_within_deviations(found, *expected)


ALTERNATING = k.LinearSystem(np.diag([-1.0, 0.5]), [0.0, 1.0], C=[1.0, 0.0], initial_variance=1.0)
#: Each of these noises leaves the signal known exactly at some time.
REVEALING = {
    "of variance 0": (SIGNAL, k.Exponential(0.0, 3.0), 0),
    "that starts at 0": (SIGNAL, k.Wiener(1.0), 0),
    "that is never renewed": (ALTERNATING, k.Constant(1.0), 1),
    "that is the signal": (SIGNAL, cj.Correlated(SIGNAL, 1.0), 1),
}


@pytest.mark.parametrize("name", REVEALING)
def test_a_variance_that_is_truly_zero_is_not_refused(name):
    signal, colored, index = REVEALING[name]
    model = cj.Model(signal, cj.White(0.0), colored)
    trial = cj.simulate(model, TIMES, key=jax.random.key(0))
    found = jitted(cj.Discrete(model), "filter", np.where(TIMES < 2, trial.observed, np.nan))
    assert found.status == 0
    assert found.mean[index] == pytest.approx(float(trial.signal[index]), abs=1e-3)
    assert found.variance[index] < 1e-5
