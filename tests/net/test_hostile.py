"""On hostile models, each entry is right or the call says that it cannot be."""

import equinox as eqx
import numpy as np
import pytest

import covest_jax as cj
from covest_jax.core.arrays import float_type
from tests.net import hostile
from tests.net.precise import Precise
from tests.oracle import assert_likelihood, assert_within_deviations

# The guard's constants were chosen on seeds from 1,000 on.
SEEDS = range(20)
VERBS = "filter", "smooth", "fixed_lag", "fixed_point", "predict", "log_likelihood"
QUICK = {("trend", "smooth")}


def call(estimator, verb, y, t, options):
    return getattr(estimator, verb)(y, t, **options, throw=False)


@pytest.mark.parametrize(
    ("family", "verb"),
    [
        pytest.param(family, verb, marks=[] if (family, verb) in QUICK else [pytest.mark.slow])
        for family in hostile.FAMILIES
        for verb in VERBS
    ],
)
def test_it_is_right_or_says_that_it_cannot_be(family, verb):
    answered = {call: 0, eqx.filter_jit(call): 0}
    for seed in SEEDS:
        model, y, t, at = hostile.draw(family, seed)
        options = {"fixed_lag": {"lag": 3}, "fixed_point": {"index": 1}, "predict": {"at": at}}
        options = options.get(verb, {})
        expected = getattr(Precise(model, y, t, options.get("at", ())), verb)(**options)
        for run in answered:
            found = run(cj.Discrete(model), verb, y, t, options)
            if verb == "log_likelihood" and found > -np.inf:
                assert_likelihood(found, expected)
            elif verb != "log_likelihood" and not found.status:
                assert_within_deviations(found, *expected)
            else:
                continue
            answered[run] += 1
    # Refusing everything would also pass, so most calls must answer.
    plain, traced = answered.values()
    assert plain >= 0.85 * len(SEEDS)
    assert traced >= (1 if float_type() == np.float32 else len(SEEDS) / 3)
