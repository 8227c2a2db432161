"""The exact posterior under dropouts and outliers, summed over every history of a short record."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from tests import oracle


class Posterior(NamedTuple):
    """Each array has the trials first, then the times, and then the outputs or the chains."""

    mean: np.ndarray
    variance: np.ndarray
    dropout_probability: np.ndarray
    outlier_probability: np.ndarray


def _histories(model, length):
    """Yield each history's U at each time and chain, its outlier flags and its log-probability."""
    chains = model.channels if model.dropout == "channel" else 1
    p = np.broadcast_to(model.p, chains)
    chance = model.outliers.probability if model.outliers else 0.0
    options = [(1, 0) if own < 1 else (1,) for own in p] + [(0, 1) if chance else (0,)]
    for history in itertools.product(itertools.product(*options), repeat=length):
        u, struck = np.split(np.array(history), [chains], 1)
        expected = p + (model.persistence or 0) * np.vstack([0 * p, u[:-1] - p])
        chances = np.where(u, expected, 1 - expected), np.where(struck, chance, 1 - chance)
        yield u, struck, sum(np.log(own).sum() for own in chances)


def posterior(model, y, t=None):
    """`y` holds several trials, which share their gaps."""
    (trials, N), n, m = y.shape[:2], model.outputs, model.channels
    t = np.arange(float(N)) if t is None else t
    y = np.reshape(y, (trials, N * m))
    used = ~np.isnan(y[0])
    mean, K = oracle.signal_moments(model.signal, t)
    mean, K = (mean + model.mean).ravel(), oracle.flat(K)
    H = np.kron(np.eye(N), np.eye(n) if model.observation is None else model.observation)
    noise = scipy.linalg.block_diag(*oracle.noise_variances(model, t))
    if model.colored is not None:
        noise = noise + oracle.flat(oracle.covariance(model.colored, t, t) * np.eye(m))
    wild = model.outliers.variance if model.outliers else 0.0
    wild = wild * np.eye(m) if np.ndim(wild) < 2 else wild

    logs, means, variances, flags = [], [], [], []
    for u, struck, log_prior in _histories(model, N):
        seen = (np.broadcast_to(u, (N, m)).reshape(-1, 1) * H)[used]
        added = (noise + np.kron(np.diag(struck[:, 0]), wild))[np.ix_(used, used)]
        root = np.linalg.cholesky(seen @ K @ seen.T + added)
        errors = np.linalg.solve(root, (y[:, used] - seen @ mean).T)
        cross = np.linalg.solve(root, seen @ K)
        logs.append(log_prior - np.log(np.diag(root)).sum() - (errors**2).sum(0) / 2)
        means.append(mean + errors.T @ cross)
        variances.append(np.diag(K) - (cross**2).sum(0))
        flags.append(np.hstack([1 - u, struck]))

    weights = scipy.special.softmax(logs, 0)
    mean = np.einsum("ht,htk->tk", weights, means)
    variance = weights.T @ variances + np.einsum("ht,htk->tk", weights, (means - mean) ** 2)
    flags = np.einsum("ht,hkc->tkc", weights, flags)
    moments = (own.reshape(trials, N, n) for own in (mean, variance))
    return Posterior(*moments, flags[..., :-1], flags[..., -1:])
