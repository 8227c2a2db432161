"""Every estimator, verb and route gives one answer, and refuses the same things.

The answer of a call alone is checked against independent solutions elsewhere. A new estimator joins
by a line in `ESTIMATORS`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.continuous import closed_form
from covest_jax.core.arrays import float_type
from covest_jax.estimators import calls, field, precision, segments
from covest_jax.kalman import chandrasekhar, steady_state
from covest_jax.linalg import building, factor, loops, matrix
from experiments.own_updates import Huber
from tests.net.routes import ROUTES, VERBS, VERBS_OF_TIMES, alone


class Cautious(cj.Discrete):
    """A subclass with a stage of its own, which no fast route may skip."""

    def _gains(self, system, observed):
        return super()._gains(system._replace(noise=system.noise.scaled(4.0)), observed)


def model_of(signal, **options):
    return cj.Model(signal, cj.White(0.2), **options)


SMOOTH, WILD = k.Matern32(1.3, 4.0), cj.Outliers(0.1, 9.0)
CART = k.LinearSystem([[1, 1], [0, 1.0]], [0.01, 0.04], initial_mean=1.0, initial_variance=3.0)
FIELD = k.Separable(k.Exponential(1.0, 4.0), k.Matern32(), [0.0, 1.0])
ESTIMATORS = {
    "Discrete": cj.Discrete(model_of(SMOOTH, p=0.8, mean=1.0)),
    "diffuse": cj.Discrete(model_of(k.LocalLevel(0.1) + k.Seasonal(5.0, 0.01, 1)), transform="log"),
    "tracker": cj.Discrete(model_of(CART, observation=[[1, 0], [1, 0.5]])),
    "subclass": Cautious(model_of(k.Exponential())),
    "Detector": cj.Detector(model_of(k.Exponential(1.0, 4.0), p=0.9, mean=2.0, outliers=WILD)),
    "Extended": cj.Extended(model_of(SMOOTH, observation=lambda x: x + 0.3 * jnp.sin(x))),
    "Recursive": cj.Recursive(model_of(SMOOTH, mean=1.0), Huber(1.0)),
    "DiscreteHInfinity": cj.DiscreteHInfinity(model_of(SMOOTH), gamma=3.0),
    "Continuous": cj.Continuous(model_of(k.Exponential(1.0, 4.0), p=0.9)),
    "HInfinity": cj.HInfinity(model_of(k.Exponential(1.0, 4.0)), gamma=3.0),
    "Field": cj.Field(model_of(FIELD)),
}
#: `make test` runs these, and the rest are slow.
QUICK = {("Discrete", "filter"), ("subclass", "log_likelihood")}
#: The other routes compute in float64 in either lane. With its optimizations XLA compiles for
#: longer, so the float32 lane also takes three verbs alone.
FLOAT32_ROUTES = "jit", "vmap", "large_batch", "stream", "stream_in_scan"
FLOAT32_VERBS = "filter", "smooth", "log_likelihood"
IS_NARROW = float_type() == np.float32


def samples(estimator, length=14, gaps=(5,)):
    shape = (length, *estimator.model.sample_shape)
    y = 2 + np.sin(np.arange(np.prod(shape)) / 3).reshape(shape)
    y[list(gaps)] = np.nan
    return y, 1.0 + np.arange(length)


def assert_same(found, expected):
    """A mean is compared in its own deviations, and any other number with its own size or 1."""
    tolerance = 2e-3 if float_type() == np.float32 else 2e-6
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
        return
    if isinstance(expected, cj.Estimate):
        np.testing.assert_allclose(found.variance, expected.variance, tolerance)
        assert (abs(found.mean - expected.mean) <= tolerance * expected.std).all()
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, tolerance, tolerance)
        assert np.shape(pair[0]) == np.shape(pair[1])


def with_negative_noise(estimator):
    return eqx.tree_at(lambda e: e.model.noise.variance, estimator, np.asarray(-0.2))


def bad_calls(estimator, verb, y, t):
    """Give calls that must be refused, each with words of its message."""
    yield with_negative_noise(estimator), y, t, "variance must"
    # A LinearSystem compiles anew for uneven times, so one verb tries them by each route.
    if verb == "filter" or not estimator.model.linear_systems:
        yield estimator, y, np.where(t == t[10], t[2], t), "non-decreasing"
    if verb in VERBS_OF_TIMES:
        return
    infinite = y.copy()
    infinite[9] = np.inf
    yield estimator, infinite, t, "infinite sample"
    if not estimator.transform:  # No float holds the detail of these samples, nor of their mean.
        far = eqx.tree_at(lambda e: e.model.mean, estimator, np.asarray(1e17))
        far = eqx.tree_at(lambda e: e.model.p, far, np.asarray(1.0))
        H = estimator.model.observation
        yield far, y + 1e17 * (1 if H is None or callable(H) else H.sum(1)), t, "so far from 0"


def routes(estimator, verb):
    names = FLOAT32_ROUTES if IS_NARROW else ROUTES
    return [name for name in names if ROUTES[name].serves(estimator, verb)]


def cases():
    for name, estimator in ESTIMATORS.items():
        verbs = VERBS | VERBS_OF_TIMES if estimator.linear else VERBS
        for verb in FLOAT32_VERBS if IS_NARROW else verbs:
            marks = [] if (name, verb) in QUICK else [pytest.mark.slow]
            yield from (
                pytest.param(name, verb, own, marks=marks) for own in routes(estimator, verb)
            )


@pytest.mark.parametrize(("name", "verb", "route"), list(cases()))
def test_each_route_gives_the_same_answer_and_the_same_refusals(name, verb, route):
    estimator, (y, t) = ESTIMATORS[name], samples(ESTIMATORS[name])
    if verb in VERBS_OF_TIMES and estimator.transform:
        with pytest.raises(ValueError, match="untransformed"):
            ROUTES[route](estimator, verb, y, t)
        estimator = estimator.untransformed()
    assert_same(ROUTES[route](estimator, verb, y, t), alone(estimator, verb, y, t))
    for bad, bad_y, bad_t, words in bad_calls(estimator, verb, y, t):
        for run in alone, ROUTES[route]:
            with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=words):
                jax.block_until_ready(run(bad, verb, bad_y, bad_t))


@pytest.mark.parametrize("verb", VERBS_OF_TIMES)
def test_a_nonlinear_estimator_refuses_the_verbs_of_times_by_each_route(verb):
    for estimator in ESTIMATORS.values():
        for route in [] if estimator.linear else [alone, *map(ROUTES.get, routes(estimator, verb))]:
            with pytest.raises(TypeError, match="is not linear"):
                route(estimator, verb, *samples(estimator))


@pytest.mark.slow
def test_a_large_batch_that_tries_shared_gains_in_vain_gets_its_own(monkeypatch):
    monkeypatch.setattr(calls, "LARGE_BATCH", 0)
    call = ESTIMATORS["Discrete"], "smooth", *samples(ESTIMATORS["Discrete"])
    assert_same(ROUTES["own_gaps"](*call), alone(*call))


def test_every_estimator_has_joined():
    exported = (getattr(cj, name) for name in cj.__all__)
    kinds = {own for own in exported if isinstance(own, type) and issubclass(own, cj.Estimator)}
    assert kinds - set(map(type, ESTIMATORS.values())) == {cj.Estimator}


LARGE = cj.Discrete(model_of(k.Matern52(1.0, 9.0) + k.SHO(0.5, 7.0, 3.0), mean=1.0))
TWO_CHANNELS = cj.Discrete(model_of(LARGE.model.signal, observation=[[1.0], [0.5]]))
#: Each constant or test that picks a route, with a value that picks the other, and a case.
THRESHOLDS = {
    "padding": (calls, "_may_pad", lambda *_: False, ESTIMATORS["Discrete"], "predict"),
    "unrolled": (building, "LARGEST_UNROLLED", 0, ESTIMATORS["tracker"], "smooth"),
    "unrolled, fused": (building, "LARGEST_UNROLLED", 0, ESTIMATORS["diffuse"], "log_likelihood"),
    "unrolled, mixture": (building, "LARGEST_UNROLLED", 0, ESTIMATORS["Detector"], "smooth"),
    "whitening": (factor, "LARGEST_UNROLLED", 1, TWO_CHANNELS, "filter"),
    "inverse": (factor, "_LARGEST_ELIMINATED", 0, cj.Continuous(LARGE.model), "filter"),
    "products": (matrix, "_LARGEST_FUSED_PRODUCT", 0, LARGE, "smooth"),
    "steady state": (steady_state, "may_pay", lambda *_: False, LARGE, "smooth"),
    "Chandrasekhar": (chandrasekhar, "may_apply", lambda _: False, LARGE, "log_likelihood"),
    "likelihood's segments": (segments, "pay", lambda *_: True, LARGE, "log_likelihood"),
    "loop's segments": (loops, "_MOST_KEPT", 1, ESTIMATORS["Discrete"], "fixed_lag"),
    "closed form": (closed_form, "MOST_CHANNELS", 0, ESTIMATORS["Continuous"], "smooth"),
    "split field": (field.Field, "_splits", lambda *_: False, ESTIMATORS["Field"], "smooth"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", THRESHOLDS)
def test_both_sides_of_a_threshold_give_the_same(name, monkeypatch):
    owner, attribute, other_side, estimator, verb = THRESHOLDS[name]
    y, t = samples(estimator, 600, gaps=[599])
    for step in "_is_large_or_placed", "_first_trial_agrees":  # So float32 is tried first.
        monkeypatch.setattr(precision, step, lambda *_: True)
    sides = []
    try:
        for _ in "this", "other":
            jax.clear_caches()
            sides.append(alone(estimator, verb, y, t))
            for bad, bad_y, bad_t, words in bad_calls(estimator, verb, y, t):
                with pytest.raises(ValueError, match=words):
                    alone(bad, verb, bad_y, bad_t)
            monkeypatch.setattr(owner, attribute, other_side)
    finally:
        jax.clear_caches()
    assert_same(*sides)
