"""What a GPU needs, checked without one."""

import re

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k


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
@pytest.mark.slow
def test_the_filter_and_its_gradient_lower_for_cuda(name):
    y = np.ones((6, 5) if "field" in name else 6)
    both = jax.jit(jax.value_and_grad(lambda x, y: ESTIMATORS[name](x).filter(y).mean.sum()))
    exported = jax.export.export(both, platforms=["cuda"])(2.0, y)
    assert exported.platforms == ("cuda",)
    assert "python_gpu_callback" not in exported.mlir_module()


@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
def test_a_program_for_cuda_takes_all_trials_at_once(verb):
    def loop_shapes(platform):
        run = jax.jit(lambda y: jax.tree.leaves(getattr(ESTIMATORS["discrete"](2.0), verb)(y))[0])
        text = jax.export.export(run, platforms=[platform])(np.ones((777, 14))).mlir_module()
        return set(re.findall(r"stablehlo.dynamic_slice.*-> tensor<(\d+)x", text))

    # A chunk holds 64 trials, and a pass of the blocked filter 8. A loop over time takes 1 row.
    assert "64" in loop_shapes("cpu")
    assert loop_shapes("cuda") <= {"1"}
