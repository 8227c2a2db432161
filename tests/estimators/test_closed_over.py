"""JAX arrays that a `jit` closes over are concrete, but their operators give traced values."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.net.test_contract import ESTIMATORS, samples

Y, TIMES = np.array([0.3, -0.2, np.nan, 1.0]), np.array([1.0, 2.0, 4.0, 5.0])


def exponential(variance, **options):
    return cj.Model(k.Exponential(variance, 3.0), cj.White(intensity=0.5), **options)


#: Each takes a traced variance, and arrays that were made outside the `jit`.
CALLS = {
    "predict": lambda v, a: cj.Discrete(exponential(v)).predict(Y, a.t, at=a.t).mean,
    "Grid": lambda v, a: cj.Discrete(exponential(v)).predict(Y, cj.Grid(a.one, 4), at=a.t).mean,
    "response": lambda v, a: cj.Continuous(exponential(v)).impulse_response(a.t, index=2),
    "p": lambda v, a: cj.Discrete(exponential(v, p=a.p)).filter(Y, a.t).mean,
    "kernel": lambda v, a: k.Exponential(v)(a.t, a.t),
    "regression": lambda v, a: (
        cj.Discrete(cj.Model(k.Regression(a.p, a.t), cj.White(v))).smooth(Y, a.t).mean
    ),
    "system": lambda v, a: (
        cj.Discrete(
            cj.Model(k.LinearSystem(a.one, v, C=[1.0], initial_variance=a.one), cj.White(0.5))
        )
        .filter(Y, a.t)
        .mean
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_times_and_parameters_give_what_numpy_arrays_do(name):
    def traced(convert):
        given = {"t": TIMES, "one": np.array(1.0), "p": np.array([0.5, 0.25, 1.0, 0.75])}
        arrays = types.SimpleNamespace(**jax.tree.map(convert, given))
        return jax.jit(lambda variance: CALLS[name](variance, arrays))(1.3)

    np.testing.assert_allclose(traced(jnp.asarray), traced(np.asarray), 1e-12)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_an_estimator_is_traced_after_an_optimizer_has_replaced_its_parameters(name):
    def shapes(estimator):
        def calls(y):
            drawn = cj.simulate(estimator.model, t, key=jax.random.key(0))
            return estimator.log_likelihood(y, t), drawn.observed

        return jax.eval_shape(calls, y)

    y, t = samples(ESTIMATORS[name])
    on_device = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, ESTIMATORS[name])
    assert shapes(on_device) == shapes(ESTIMATORS[name])
