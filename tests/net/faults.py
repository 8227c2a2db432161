"""Models and samples that are hard in float32, which several files of tests share."""

import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from covest_jax import kernels as k

NOISE = np.random.default_rng(0).normal(size=400)


def model_of(signal, **options):
    return cj.Model(signal, cj.White(1.0), **options)


def across_a_gap(length):
    t = np.append(np.arange(50.0), 50 + length + np.arange(50))
    return model_of(k.LocalTrend(1.0, 1.0)), 0.5 * t + NOISE[:100], t


def with_missing(model, first, count):
    y = NOISE[: first + count + 50].reshape(-1, *model.sample_shape).copy()
    y[first : first + count] = np.nan
    return model, y, np.arange(len(y), dtype=float)


def tracker(A, Q, start):
    return model_of(k.LinearSystem(A, Q, initial_variance=start), observation=[[1.0, 0.0]])


def on_regressor(X, y):
    t = np.arange(len(y), dtype=float)
    return model_of(k.LocalLevel(0.0) + k.Regression(X, t)), y, t


DAYS, YEARS = np.arange(200.0), 2015 + np.arange(120) / 12
CASES = {
    "gap": across_a_gap(1000),
    "long gap": across_a_gap(1e6),
    "missing": with_missing(model_of(k.LocalTrend(1.0, 1.0)), 50, 300),
    "unstable": with_missing(tracker([[1.1, 0.1], [0, 1.05]], 1.0, 1.0), 20, 230),
    "vague speed": with_missing(tracker([[1, 1], [0, 1.0]], 0.01, [1, 1e8]), 50, 0),
    "calendar years": on_regressor(2020 + DAYS / 365, 0.1 * DAYS),
    "Julian days": on_regressor(2_460_000 + DAYS, 0.1 * DAYS),
    "Unix seconds": on_regressor(1.7e9 + DAYS / 4, 0.1 * DAYS),
    "pascals": on_regressor(101_325 + 3 * NOISE[:200], NOISE[:200] + NOISE[200:]),
    "tiny units": on_regressor(1e-25 * DAYS, 0.1 * DAYS),
    "cubic": on_regressor(YEARS[:, None] ** [1, 2, 3], 0.1 * (YEARS - 2019) ** 3 + NOISE[:120]),
    "part of a season": (
        model_of(k.LocalLevel(0.0) + k.Seasonal(365.25, harmonics=4)),
        np.sin(DAYS[:100] / 58) + NOISE[:100],
        DAYS[:100],
    ),
}


def plain(signal, noise=0.01, **options):
    return cj.Discrete(cj.Model(signal, cj.White(noise), **options))


SLOW, FAST = 0.99999, 0.9999
#: In float32 these lose their digits while their matrices are built, where the guard cannot see.
SPOILT_EARLY = {
    "double root": (plain(k.ARMA([SLOW + FAST, -SLOW * FAST], [], 4e-13)), DAYS),
    "mean on Julian days": (
        plain(k.Matern32(), mean=lambda t: jnp.sin(5 * t)),
        2_459_000 + 0.37 * DAYS,
    ),
    "many cycles in a step": (plain(k.SHO(1.0, 1e-3, 1e9)), DAYS + 0.3 * np.sin(DAYS)),
    "beside a function": (
        plain(k.SHO(1.0, 1e-3, 1e9), mean=lambda t: 0 * t),
        DAYS + 0.3 * np.sin(DAYS),
    ),
    "stiff": (plain(k.CARMA([1e5, 1e7], [1.4e6]), 0.1), DAYS),
    "p near 1": (plain(k.Exponential(1.0, 20.0), p=1 - 2e-8, mean=1e3), DAYS),
}
