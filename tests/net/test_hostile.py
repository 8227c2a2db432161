"""On hostile models, each entry is right or the call says that it cannot be."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.core.arrays import float_type, traceable
from tests.net import hostile
from tests.net.precise import Precise
from tests.oracle import assert_likelihood, assert_within_deviations

# The guard's constants were chosen on seeds from 1,000 on.
SEEDS = range(20)
#: These of them are wrong with a good status if one of the guard's terms is weakened.
CAUGHT = {
    "twins": [5048, 5064, 5141, 5252, 5284],
    "tracker": [5043, 5080, 5137, 6205, 7147],
    "unstable": [5080, 6138],
}
VERBS = "filter", "smooth", "fixed_lag", "fixed_point", "predict", "log_likelihood"
#: A plain call computes in float64 in both lanes, so float32 checks only how it is narrowed.
PLAIN_VERBS = ("smooth", "log_likelihood") if float_type() == np.float32 else VERBS
QUICK = {("trend", "smooth")}


def call(estimator, verb, y, t, options):
    return getattr(estimator, verb)(y, t, **options, throw=False)


@functools.lru_cache(64)
def drawn_and_filtered(family, seed, predicts):
    """The verbs of one family follow each other, and share its slow forward passes."""
    model, y, t, at = hostile.draw(family, seed)
    return model, y, t, at, Precise(model, y, t, at if predicts else ())


def count_right_answers(estimator_of, family, verb):
    """Check each answer, and count those of plain calls and of calls under `jit`."""
    answered = {call: 0, eqx.filter_jit(call): 0}
    runs = [run for run in answered if run is not call or verb in PLAIN_VERBS]
    for seed in [*SEEDS, *CAUGHT.get(family, [])]:
        model, y, t, at, right = drawn_and_filtered(family, seed, verb == "predict")
        options = {"fixed_lag": {"lag": 3}, "fixed_point": {"index": 1}, "predict": {"at": at}}
        options = options.get(verb, {})
        expected = getattr(right, verb)(**options)
        for run in runs:
            found = run(estimator_of(model), verb, y, t, options)
            if verb == "log_likelihood" and found > -np.inf:
                assert_likelihood(found, expected)
            elif verb != "log_likelihood" and not found.status:
                assert_within_deviations(found, *expected)
            else:
                continue
            answered[run] += seed in SEEDS
    return answered.values()


@pytest.mark.parametrize(
    ("family", "verb"),
    [
        pytest.param(family, verb, marks=[] if (family, verb) in QUICK else [pytest.mark.slow])
        for family in hostile.FAMILIES
        for verb in VERBS
    ],
)
def test_it_is_right_or_says_that_it_cannot_be(family, verb):
    plain, traced = count_right_answers(cj.Discrete, family, verb)
    # Refusing everything would also pass, so most calls must answer.
    assert plain >= 0.85 * len(SEEDS) or verb not in PLAIN_VERBS
    assert traced >= len(SEEDS) / 4 or float_type() == np.float32


def extended(model):
    h = eqx.Partial(jnp.matmul, model.observation)
    return cj.Extended(dataclasses.replace(model, observation=h))


#: With these settings, each has the answer of the Kalman filter.
OTHERS = {
    "parallel": lambda model: cj.Discrete(model, parallel=True),
    "Detector": lambda model: cj.Detector(dataclasses.replace(model, outliers=cj.Outliers(0.1, 0))),
    "Extended": extended,
    "DiscreteHInfinity": lambda model: cj.DiscreteHInfinity(model, gamma=np.inf),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tracker", "twins"])
@pytest.mark.parametrize("name", OTHERS)
def test_so_is_another_estimator_of_the_same_answer(name, family):
    """Most have no square-root form to turn to, so they refuse more."""
    plain, _ = count_right_answers(OTHERS[name], family, "smooth")
    assert plain >= len(SEEDS) / 5


@pytest.mark.float32
@pytest.mark.slow
def test_errors_that_build_up_in_a_sum_of_slow_kernels():
    """The samples tell the sum far better than its parts, and may stay off the model for long."""
    rng, t, answered = np.random.default_rng(0), np.arange(200.0), 0
    run = eqx.filter_jit(call)
    for _ in range(60):
        level, variance, scale, noise = 10 ** rng.uniform([0, 0, 2.5, -1.5], [3, 3, 4.3, 0.5])
        model = cj.Model(k.Constant(level) + k.Matern32(variance, scale), cj.White(noise))
        y = rng.choice([0, 5]) * np.sin(t / 20) + noise**0.5 * rng.normal(size=len(t))
        estimator, right = traceable(cj.Discrete(model)), Precise(model, y, t)
        found = run(estimator, "filter", y, t, {})
        value = run(estimator, "log_likelihood", y, t, {})
        if not found.status:
            assert_within_deviations(found, *right.filter())
        if value > -np.inf:
            assert_likelihood(value, right.log_likelihood())
        answered += int(not found.status) + int(value > -np.inf)
    assert answered >= 30


TIMES = np.arange(300.0)
CART = k.LinearSystem([[1, 1], [0, 1.0]], [0.01, 0.04], initial_variance=100.0)
ORDINARY = {
    "little noise": cj.Model(k.Matern32(1.0, 25.0), cj.White(1e-3)),
    "kelvins": cj.Model(k.Matern32(25.0, 200.0), cj.White(0.01), mean=288.0),
    "slow sum": cj.Model(k.Constant(100.0) + k.Matern32(1.0, 50.0), cj.White(0.1)),
    "cart": cj.Model(CART, cj.White(1.0), observation=[[1.0, 0.0]]),
    "trend and season": cj.Model(
        k.LocalTrend(0.01, 1e-6) + k.Seasonal(12.0, 1e-5, 2), cj.White(0.1)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_model_is_not_refused_under_jit(name):
    """Float32 refuses most hostile models under `jit`, which says nothing of these."""
    model = ORDINARY[name]
    y = np.asarray(cj.simulate(model, TIMES, key=jax.random.key(0)).observed, float)
    found = eqx.filter_jit(call)(cj.Discrete(model), "smooth", y, TIMES, {})
    assert not found.status
    assert_within_deviations(found, *Precise(model, y, TIMES).smooth())
