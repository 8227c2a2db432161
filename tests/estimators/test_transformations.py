import inspect

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.cases import FACTORS, VERBS, every_option, uneven_times
from tests.estimators.transformations import assert_transformations, finite_differences
from tests.oracle import Dense, assert_close

Y = np.where(np.arange(14) % 5 == 3, np.nan, np.sin(np.arange(14.0)))


def build(point):
    variance, scale, noise, p, mean = point
    return cj.Discrete(cj.Model(k.Matern32(variance, scale), cj.White(noise), p=p, mean=mean))


@pytest.mark.parametrize("verb", VERBS)
def test_jit_vmap_and_grad_at_repeated_times_nan_and_both_ends_of_p(verb):
    points = np.array([[1.3, 0.8, 0.2, p, 0.4] for p in (0.6, 0.0, 1.0)])
    upper = [np.inf, np.inf, np.inf, 1, np.inf]
    assert_transformations(build, points, verb, Y, uneven_times(), upper, **VERBS[verb])


def loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from loops(inner)


def test_gains_are_computed_once_under_vmap_with_no_lapack_in_the_loop():
    estimator = build([1.3, 0.8, 0.2, 0.7, 0.4])
    traced = jax.make_jaxpr(jax.vmap(lambda y: estimator.filter(y, throw=False).mean))
    jaxpr = traced(np.zeros((37, 14)))
    batched = [any(37 in v.aval.shape for v in loop.outvars) for loop in loops(jaxpr.jaxpr)]
    # Gains and means, for trials whose gaps differ and for those that share them.
    assert sorted(batched) == [False, True, True, True]
    assert not any(word in str(jaxpr) for word in ("cholesky", "lu[", "solve", "callback"))


def test_the_likelihood_keeps_one_covariance_under_vmap():
    estimator = build([1.3, 0.8, 0.2, 0.7, 0.4])
    traced = jax.make_jaxpr(jax.vmap(lambda y: estimator.log_likelihood(y, throw=False)))
    found = loops(traced(np.zeros((37, 14))).jaxpr)
    apart, together = (sum(37 in v.aval.shape for v in loop.outvars) for loop in found)
    assert apart - together >= 3


def test_forward_mode_and_second_derivatives():
    def loss(point):
        return build(point).log_likelihood(Y, uneven_times())

    point = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
    slope = jax.jit(jax.grad(loss))
    assert_close(jax.jit(jax.jacfwd(loss))(point), slope(point), 1e-10)
    assert_close(jax.jit(jax.hessian(loss))(point), finite_differences(slope, point), 1e-6)


def test_gradient_in_samples_and_times():
    estimator, t = build([1.3, 0.8, 0.2, 0.7, 0.4]), np.arange(14.0) / 3
    by_y, by_t = jax.jit(jax.grad(estimator.log_likelihood, (0, 1)))(Y, jnp.asarray(t))
    assert_close(by_y, finite_differences(lambda y: estimator.log_likelihood(y, t), Y), 1e-6)
    assert_close(by_t, finite_differences(lambda t: estimator.log_likelihood(Y, t), t), 1e-6)


@pytest.mark.parametrize(
    "signal", [FACTORS, k.Matern32() + k.DampedCosine()], ids=["unrolled", "blocks"]
)
def test_the_likelihoods_own_gradient_against_the_dense_one(signal):
    model, y = every_option(signal)

    def varied(x):
        colored = k.Exponential(0.2 * x[0], 0.5 * x[1])
        noise = cj.White(model.noise.variance + 0.01 * (x[2] - 1) * np.ones((2, 2)))
        return cj.Model(
            x[3] * signal, noise, colored, 0.8 * x[4], x[5], model.observation + x[6] - 1
        )

    slope = jax.jit(jax.grad(lambda x: cj.Discrete(varied(x)).log_likelihood(y, uneven_times())))
    expected = finite_differences(
        lambda x: Dense(varied(x), uneven_times()).log_likelihood(y), np.ones(7)
    )
    assert_close(slope(np.ones(7)), expected, 1e-6)


@pytest.mark.parametrize("t", [uneven_times(), cj.Grid(0.3, 14)], ids=["uneven", "grid"])
def test_the_two_state_likelihood_and_its_gradient_against_the_dense_one(t):
    def expected(point):
        return Dense(build(point).model, getattr(t, "times", t)).log_likelihood(Y)

    point = np.array([1.3, 0.8, 0.2, 0.7, 0.4])
    slope = jax.jit(jax.grad(lambda point: build(point).log_likelihood(Y, t)))(point)
    assert_close(build(point).log_likelihood(Y, t), expected(point), 1e-12)
    assert_close(slope, finite_differences(expected, point), 1e-6)


def test_a_verb_is_a_pytree_of_its_estimator():
    estimator = build([1.3, 0.8, 0.2, 0.7, 0.4])
    by_verb = jax.jit(jax.grad(lambda verb: verb(Y)))(estimator.log_likelihood)
    by_estimator = jax.jit(jax.grad(lambda each: each.log_likelihood(Y)))(estimator)
    assert_close(np.array(jax.tree.leaves(by_verb)), jax.tree.leaves(by_estimator), 1e-12)
    assert list(inspect.signature(estimator.fixed_lag).parameters)[:3] == ["y", "t", "lag"]
    assert estimator.filter.__doc__ == cj.Discrete.filter.__doc__


def test_new_data_and_values_compile_nothing(caplog):
    def work(seed):
        rng = np.random.default_rng(seed)
        y, t = rng.normal(size=(3, 14)), np.cumsum(rng.random(14))
        y[0, :seed] = np.nan
        estimator = build([1.0 + seed, 0.5 + seed, 0.1, 1 / (1 + seed), seed])
        fitted = cj.fit(estimator, y[0], t, learn="noise").estimator
        for each in (estimator, fitted):
            each.fixed_lag(y[0], cj.Grid(1.0 + seed, 14), lag=seed)
            each.log_likelihood(y, t)

    work(0)
    with jax.log_compiles():
        work(2)
    assert "Compiling" not in caplog.text
