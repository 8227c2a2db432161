"""The ways in which one call can reach an estimator. Each gives the result for the series `y`."""

import dataclasses
import functools
import tempfile
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import covest_jax as cj
from covest_jax.core.arrays import float_type
from covest_jax.estimators import precision
from covest_jax.kalman.system import Care

VERBS = {
    "filter": {},
    "smooth": {},
    "fixed_lag": {"lag": 3},
    "fixed_point": {"index": 4, "length": 6},
    "predict": {"at": np.array([17.0, 3.0, 9.0])},
    "components": {},
    "log_likelihood": {},
    "innovations": {},
}
#: These verbs take the times alone, so no batch, list or stream leads to them.
VERBS_OF_TIMES = dict.fromkeys(["impulse_response", "error_covariance"], {"index": 4, "last": 9})
ROUTES = {}


def takes_samples(estimator, verb):
    return verb in VERBS


def route(serves=takes_samples):
    def register(function):
        ROUTES[function.__name__], function.serves = function, serves
        return function

    return register


def alone(estimator, verb, y, t):
    if verb in VERBS_OF_TIMES:
        return getattr(estimator, verb)(t, **VERBS_OF_TIMES[verb])
    return getattr(estimator, verb)(y, t, **VERBS[verb])


def _trial(result, number):
    return jax.tree.map(lambda leaf: leaf[number], result)


def _among(y, trials, gaps_differ):
    """Put `y` last among other trials."""
    shape = (trials - 1, *y.shape)
    level = np.where(np.isnan(y), y, np.nanmedian(y))
    others = level + np.cos(np.arange(np.prod(shape))).reshape(shape)
    if gaps_differ:
        others[0, 1] = np.nan
    return np.concatenate([others, y[None]])


def _in_batch(trials, gaps_differ, estimator, verb, y, t):
    return _trial(alone(estimator, verb, _among(y, trials, gaps_differ), t), -1)


# The layout of a batch changes at 16 trials and above 512, and a filter turns to blocks between.
for name, batch in {
    "few_trials": (3, False),
    "own_gaps": (16, True),
    "many_trials": (513, False),
}.items():
    ROUTES[name] = functools.partial(_in_batch, *batch)
    ROUTES[name].serves = takes_samples


@route(lambda estimator, verb: verb in VERBS and float_type() == np.float32)
def large_batch(estimator, verb, y, t):
    """In float32, a plain call stays in float32 only above a size that is too slow to test."""
    with mock.patch.object(precision, "LARGE_BATCH", 0):
        return _in_batch(513, False, estimator, verb, y, t)


_jitted = eqx.filter_jit(alone)


@route(lambda estimator, verb: True)
def jit(estimator, verb, y, t):
    """Its times are traced, so the program does not know that they are even."""
    return _jitted(estimator, verb, y, t)


@eqx.filter_jit
def _mapped(estimator, verb, trials, t):
    return jax.vmap(lambda y: alone(estimator, verb, y, t))(trials)


@route()
def vmap(estimator, verb, y, t):
    return _trial(_mapped(estimator, verb, _among(y, 17, False), t), -1)


@eqx.filter_jit
def _mapped_over_times(estimator, verb, y, timelines):
    return jax.vmap(lambda t: alone(estimator, verb, y, t))(timelines)


@route(lambda estimator, verb: verb in VERBS_OF_TIMES)
def vmap_of_times(estimator, verb, y, t):
    return _trial(_mapped_over_times(estimator, verb, y, np.stack([2 * t, t])), -1)


@route()
def in_list(estimator, verb, y, t):
    return alone(estimator, verb, [_among(y, 2, False)[0], y], [1.0 + np.arange(len(t)), t])[1]


@route(lambda estimator, verb: hasattr(estimator, "parallel"))
def parallel(estimator, verb, y, t):
    return alone(dataclasses.replace(estimator, parallel=True), verb, y, t)


_factored = eqx.filter_jit(lambda *call: alone(*call))


def _takes_covariances_under_jit(estimator, verb):
    """For the others, `jit` is this very route."""
    is_factored = isinstance(estimator, cj.Recursive) or not estimator.model.signal.stationary
    return not estimator.continuous and not is_factored


@route(_takes_covariances_under_jit)
def square_root(estimator, verb, y, t):
    with precision.taking_care(Care(factored=True)):
        return _factored(estimator, verb, y, t)


def _reloaded(saved):
    with tempfile.TemporaryDirectory() as folder:
        cj.save(Path(folder, "saved.json"), saved)
        return cj.load(Path(folder, "saved.json"))


@route(lambda estimator, verb: not precision.holds_users_code(estimator))
def saved(estimator, verb, y, t):
    return alone(_reloaded(estimator), verb, y, t)


@route(lambda estimator, verb: verb == "filter")
def stream(estimator, verb, y, t):
    """It takes two blocks, and is saved between them if it can be."""
    half = len(y) // 2
    resumed, first = cj.Stream.of(estimator).update(y[:half], t[:half])
    resumed = resumed if precision.holds_users_code(estimator) else _reloaded(resumed)
    second = resumed.update(y[half:], t[half:])[1]
    return jax.tree.map(lambda a, b: np.concatenate([a, b]) if a.ndim else a + b, first, second)


@eqx.filter_jit
def _scanned(stream, y, t):
    return jax.lax.scan(lambda stream, now: stream.update(*now), stream, (y, t))[1]


@route(lambda estimator, verb: verb == "filter")
def stream_in_scan(estimator, verb, y, t):
    found = _scanned(cj.Stream.of(estimator), y, t)
    return dataclasses.replace(found, status=found.status.max())
