import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import FACTORS, every_option, uneven_times
from tests.oracle import assert_close, assert_matches
from tests.transformations import outputs


@pytest.mark.parametrize("verb", ["smooth", "log_likelihood"])
@pytest.mark.slow
def test_the_parallel_scan_with_every_option(verb):
    model, y = every_option(FACTORS)
    run = getattr(cj.Discrete(model, parallel=True), verb)
    assert "scan[" not in str(jax.make_jaxpr(lambda: run(y, uneven_times()))())
    assert_matches(cj.Discrete(model, parallel=True), y, uneven_times(), verb)


@pytest.mark.slow
def test_parallel_and_sequential_gradients_agree():
    y, t = np.array([0.3, np.nan, -1.0, 0.2, 0.9]), np.array([0.0, 0.3, 0.3, 1.0, 1.2])

    def total(x, parallel):
        estimator = cj.Discrete(
            cj.Model(k.Matern32(1.0, x[0]), cj.White(x[1]), p=x[2]), parallel=parallel
        )
        return sum(
            outputs(estimator, verb, y, t).sum() for verb in ("filter", "smooth", "log_likelihood")
        )

    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    for found, expected in zip(
        *(both(np.array([0.8, 0.2, 0.7]), p) for p in (True, False)), strict=True
    ):
        assert_close(found, expected)
