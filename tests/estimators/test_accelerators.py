"""What a GPU needs, checked without one."""

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import FACTORS, every_option, uneven_times
from tests.estimators.transformations import outputs
from tests.oracle import assert_close, assert_matches


@pytest.mark.parametrize("verb", ["smooth", "log_likelihood"])
def test_the_parallel_scan_with_every_option(verb):
    model, y = every_option(FACTORS)
    assert_matches(cj.Discrete(model, parallel=True), y, uneven_times(), verb)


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


def model(scale):
    return cj.Model(k.Matern32(1.0, scale), cj.White(intensity=0.1), p=0.9)


def field(scale, **options):
    signal = k.Separable(k.Exponential(1.0, scale), k.Exponential(1.0, scale), np.arange(5.0))
    return cj.Field(cj.Model(signal, cj.White(0.1)), throw=False, **options)


ESTIMATORS = {
    "discrete": lambda x: cj.Discrete(model(x), throw=False),
    "parallel": lambda x: cj.Discrete(model(x), throw=False, parallel=True),
    "continuous": lambda x: cj.Continuous(model(x), throw=False),
    "h-infinity": lambda x: cj.HInfinity(model(x), x, throw=False),
    "detector": lambda x: cj.Detector(model(x), throw=False),
    "joint field": lambda x: field(x, split=False),
    "split field": lambda x: field(x, split=True),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_filter_and_its_gradient_lower_for_cuda(name):
    y = np.ones((6, 5) if "field" in name else 6)
    both = jax.jit(jax.value_and_grad(lambda x, y: ESTIMATORS[name](x).filter(y).mean.sum()))
    exported = jax.export.export(both, platforms=["cuda"])(2.0, y)
    assert exported.platforms == ("cuda",)
    assert "python_gpu_callback" not in exported.mlir_module()
