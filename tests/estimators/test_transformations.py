import inspect

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import VERBS, Y, matern_at, uneven_times
from tests.oracle import assert_close
from tests.transformations import assert_transformations, finite_differences


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.slow
def test_jit_vmap_and_grad_at_repeated_times_nan_and_both_ends_of_p(verb):
    points = np.array([[1.3, 0.8, 0.2, p, 0.4] for p in (0.6, 0.0, 1.0)])
    upper = [np.inf, np.inf, np.inf, 1, np.inf]
    assert_transformations(matern_at, points, verb, Y, uneven_times(), upper, **VERBS[verb])


def loops(jaxpr):
    """Give the loops of a program, leaving out those that are meant for a CPU alone."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation
        inners = list(jax.extend.core.jaxprs_in_params(equation.params))
        for inner in inners[-1:] if equation.params.get("branches_platforms") else inners:
            yield from loops(inner)


def test_gains_are_computed_once_under_vmap_with_no_lapack_in_the_loop():
    estimator = matern_at([1.3, 0.8, 0.2, 0.7, 0.4])
    traced = jax.make_jaxpr(jax.vmap(lambda y: estimator.filter(y, throw=False).mean))
    jaxpr = traced(np.zeros((37, 14)))
    batched = [any(37 in v.aval.shape for v in loop.outvars) for loop in loops(jaxpr.jaxpr)]
    # Trials whose gaps differ batch both loops, and those that share them only the means.
    assert batched[:2] == [True, True]
    assert batched[2:].count(True) == 1 < len(batched[2:])
    assert not any(word in str(jaxpr) for word in ("cholesky", "lu[", "solve", "callback"))


def test_the_likelihood_keeps_one_covariance_under_vmap():
    estimator = matern_at([1.3, 0.8, 0.2, 0.7, 0.4])
    traced = jax.make_jaxpr(jax.vmap(lambda y: estimator.log_likelihood(y, throw=False)))
    found = loops(traced(np.zeros((37, 14))).jaxpr)
    own, *shared = (sum(37 in v.aval.shape for v in loop.outvars) for loop in found)
    assert own - max(shared) >= 3


def test_a_verb_is_a_pytree_of_its_estimator():
    estimator = matern_at([1.3, 0.8, 0.2, 0.7, 0.4])
    by_verb = jax.jit(jax.grad(lambda verb: verb(Y)))(estimator.log_likelihood)
    by_estimator = jax.jit(jax.grad(lambda each: each.log_likelihood(Y)))(estimator)
    assert_close(np.array(jax.tree.leaves(by_verb)), jax.tree.leaves(by_estimator), 1e-12)
    assert list(inspect.signature(estimator.fixed_lag).parameters)[:3] == ["y", "t", "lag"]
    assert estimator.filter.__doc__ == cj.Discrete.filter.__doc__


def test_new_data_and_values_compile_nothing(caplog):
    def work(seed):
        rng = np.random.default_rng(seed)
        y, t = rng.normal(size=(3, 14)), np.cumsum(rng.random(14))
        y[:, :seed] = np.nan
        estimator = matern_at([1.0 + seed, 0.5 + seed, 0.1, 1 / (1 + seed), seed])
        fitted = cj.fit(estimator, y[0], t, learn="noise").estimator
        for each in (estimator, fitted):
            each.fixed_lag(y[0], cj.Grid(1.0 + seed, 14), lag=seed)
            each.log_likelihood(y, t)

    work(0)
    with jax.log_compiles():
        work(2)
    assert "Compiling" not in caplog.text


LARGE = k.Matern52(1.0, 3.0) + k.SHO(1.0, 3.0, 4.0)
#: Each reaches a function that has a derivative of its own: by its signal, verb and shape of y.
OWN_DERIVATIVES = {
    "steady state": (LARGE, "smooth", (600,)),
    "likelihood": (LARGE, "log_likelihood", (30,)),
    "blocks": (k.Matern32(), "filter", (40, 30)),
    "factor": (k.LocalTrend(0.1, 0.1), "smooth", (30,)),
}


@pytest.mark.parametrize("name", OWN_DERIVATIVES)
@pytest.mark.parametrize("mapped", ["noise", "gaps"])
@pytest.mark.slow
def test_the_gradient_of_a_vmap_is_the_sum_of_the_gradients(name, mapped):
    signal, verb, shape = OWN_DERIVATIVES[name]
    y = np.random.default_rng(0).normal(size=shape)

    def loss(scale, number):
        noise = cj.White(scale * (1 + number * (mapped == "noise")))
        own = y if mapped == "noise" else jnp.where(np.arange(shape[-1]) == 5 + number, np.nan, y)
        found = getattr(cj.Discrete(cj.Model(signal, noise)), verb)(own)
        return jnp.sin(jax.tree.leaves(found)[0]).sum()

    def total(scale):
        return jax.vmap(lambda number: loss(scale, number))(np.arange(2.0)).sum()

    expected = finite_differences(lambda s: loss(s[0], 0.0) + loss(s[0], 1.0), np.array([0.3]))
    assert_close(jax.grad(total)(0.3), expected[0], 1e-5)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_second_derivatives_through_a_factor_match_finite_differences(channels, outer):
    y = np.sin(np.arange(12.0 * channels)).reshape(12, channels)

    def loss(point):
        signal = k.IntegratedWiener(point[0]) + k.Exponential(1.0, point[1])
        model = cj.Model(signal, cj.White(point[2]), observation=np.ones((channels, 1)))
        return jnp.sum(cj.Discrete(model).smooth(y).mean ** 2)

    point, slope = np.array([0.3, 2.0, 0.4]), jax.jit(jax.grad(loss))
    assert_close(jax.jit(outer(slope))(point), finite_differences(slope, point), 1e-5)
