"""Seeded models and records that strain a filter's digits.

Each family keeps its shapes from seed to seed, so that it compiles once.
"""

from typing import NamedTuple

import numpy as np

import covest_jax as cj
from covest_jax import kernels as k

LENGTH = 48


class Case(NamedTuple):
    model: cj.Model
    y: np.ndarray
    t: np.ndarray
    at: np.ndarray


def _size(rng, low, high, count=None):
    """Draw a power of ten between those two. Half of the draws are ordinary ones, near 1."""
    wild = rng.uniform(low, high, count)
    return 10.0 ** np.where(rng.random(count) < 0.5, wild, np.clip(wild / 6, -1, 1))


def _times(rng, longest_gap):
    steps = np.ones(LENGTH)
    steps[rng.integers(1, LENGTH)] += np.ceil(_size(rng, 0, longest_gap))
    return np.cumsum(steps)


def _case(rng, signal, t, shape, observation=None, offset=False):
    """Put samples around a shape, with an offset, gaps, and outliers at the ends."""
    channels = () if observation is None else (len(observation),)
    noise = _size(rng, -12, 1, channels or None)
    level = rng.choice([0, _size(rng, 0, 9)])
    y = (shape + level + np.sqrt(noise)[..., None] * rng.normal(size=(*channels, LENGTH))).T
    for end in 0, -1:
        y[end] += rng.choice([0, 0, _size(rng, 0, 7)])
    first = rng.integers(LENGTH)
    y[first : first + rng.choice([0, 3, 30])] = np.nan
    y[rng.random(y.shape) < 0.05] = np.nan
    mean = level if offset else 0.0
    model = cj.Model(signal, cj.White(noise), mean=mean, observation=observation)
    return Case(model, y, t, np.array([t[0], t[LENGTH // 2] + 1, t[-1] + 1, t[-1] + 3]))


def _walk(rng):
    return np.cumsum(rng.normal(size=LENGTH))


def stationary(rng):
    variance, t = _size(rng, -3, 8), _times(rng, 6)
    signal = k.Matern52(variance, 3 * _size(rng, 0, 4))
    return _case(rng, signal, t, variance**0.5 * np.sin(t / signal.scale), offset=True)


def unequal_sum(rng):
    signal = k.Constant(_size(rng, -3, 14)) + k.Matern32(_size(rng, -3, 5), 3 * _size(rng, 0, 3))
    return _case(rng, signal, _times(rng, 6), _walk(rng))


def trend(rng):
    signal = k.LocalTrend(*_size(rng, -8, 1, 2) * (rng.random(2) < 0.8))
    return _case(rng, signal, _times(rng, 7), _walk(rng))


def old_walk(rng):
    signal = k.IntegratedWiener(_size(rng, -6, 1))
    return _case(rng, signal, _times(rng, 5) + np.ceil(_size(rng, 0, 9)), _walk(rng))


def tracker(rng):
    """Position, speed and acceleration, whose priors are vague and unequal."""
    signal = k.LinearSystem(
        [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]],
        _size(rng, -8, 1, 3) * [0, 1, 1],
        initial_mean=_size(rng, -1, 6, 3),
        initial_variance=_size(rng, -4, 14, 3),
    )
    return _case(rng, signal, _times(rng, 2), _walk(rng), np.eye(1, 3))


def unstable(rng):
    """Two channels see a system whose modes grow, in a basis that mixes them."""
    basis = np.eye(2) + 0.4 * rng.normal(size=(2, 2))
    A = basis @ np.diag(rng.uniform(0.9, 1.25, 2)) @ np.linalg.inv(basis)
    signal = k.LinearSystem(A, _size(rng, -4, 1, 2), initial_variance=_size(rng, -2, 10, 2))
    H = np.array([[1, 0], [1, rng.choice([0, 1])]])
    return _case(rng, signal, _times(rng, 2.3), _walk(rng), H)


def twins(rng):
    """Two channels nearly repeat each other, and only their difference tells the states apart."""
    Q, start = _size(rng, -4, 1, 2), _size(rng, -2, 6, 2)
    signal = k.LinearSystem([[1, 0.1], [0, 0.95]], Q, initial_variance=start)
    H = np.array([[1, 1], [1, 1 + 1 / _size(rng, 0, 6)]])
    return _case(rng, signal, _times(rng, 1), _walk(rng), H)


def many_states(rng):
    """Two trackers in one, which is too large to be unrolled."""
    A = np.kron(np.eye(2), [[1, 1, 0.5], [0, 1, 1], [0, 0, 0.9]])
    signal = k.LinearSystem(A, _size(rng, -6, 1, 6), initial_variance=_size(rng, -2, 12, 6))
    H = np.array([[1, 0, 0, 0.5, 0, 0], [0, 0, 0, 1, 0, 0]])
    return _case(rng, signal, _times(rng, 2), _walk(rng), H)


def regressors(rng):
    """They lie far from 0, in odd units."""
    t = _times(rng, 0)
    rows = np.union1d(t, np.arange(t[-1] + 4))
    rows = np.append(rows, rows[-1] + 1 + np.arange(LENGTH + 16 - len(rows)))
    varying = np.c_[rows / 10, rng.normal(size=len(rows))]
    X = (varying + _size(rng, 0, 10, 2)) * _size(rng, -9, 9, 2)
    signal = k.LocalLevel(rng.choice([0, 0.1])) + k.Regression(X, rows)
    return _case(rng, signal, t, varying[np.searchsorted(rows, t)] @ rng.normal(size=2))


def season(rng):
    """The record may hold a small part of one period."""
    period, t = 9.7 * _size(rng, 0, 2.5), _times(rng, 1)
    signal = k.LocalLevel(rng.choice([0, 0.1])) + k.Seasonal(period, rng.choice([0, 1e-3]), 2)
    return _case(rng, signal, t, 3 * np.sin(2 * np.pi * t / period))


FAMILIES = {
    family.__name__: family
    for family in (
        stationary,
        unequal_sum,
        trend,
        old_walk,
        tracker,
        unstable,
        twins,
        many_states,
        regressors,
        season,
    )
}


def draw(family, seed):
    return FAMILIES[family](np.random.default_rng(seed))
