"""The filters of the manual's updates, in plain NumPy."""

import equinox as eqx
import jax
import numpy as np
import scipy.stats

import covest_jax as cj
from experiments.own_updates import Gate, Huber, NetworkGain


class Usual(cj.Update):
    def __call__(self, prior, sample, memory):
        return *prior.condition(sample.linearize(prior)), memory


def network(states, channels, seed=0, hidden=4):
    keys = jax.random.split(jax.random.key(seed))
    head = eqx.nn.Linear(hidden, states * channels, key=keys[1])
    head = eqx.tree_at(lambda own: (own.weight, own.bias), head, (head.weight / 5, head.bias / 5))
    return NetworkGain(eqx.nn.GRUCell(channels, hidden, key=keys[0]), head)


def by_hand(update, A, Q, H, R, mean, P, y):
    """Give the filter's and the Rauch-Tung-Striebel smoother's moments, and the likelihood."""
    priors, posteriors, total, hidden = [], [], 0.0, np.zeros(4)
    for sample in y:
        priors.append((mean, P))
        seen, e = ~np.isnan(sample), np.nan_to_num(sample - H @ mean)
        S, used, noise = H @ P @ H.T + R, seen, R
        if seen.any():
            total += scipy.stats.multivariate_normal.logpdf(e[seen], cov=S[np.ix_(seen, seen)])
        if isinstance(update, Gate):
            used = seen & (e**2 < update.limit**2 * np.diag(S))
        if isinstance(update, Huber):
            noise = R * max(1, np.sqrt(np.sum(e**2 / np.diag(R))) / update.width)
        K = np.zeros(H.T.shape)
        K[:, used] = P @ H[used].T @ np.linalg.inv((H @ P @ H.T + noise)[np.ix_(used, used)])
        if isinstance(update, NetworkGain):
            hidden = update.cell(e, hidden)
            K = np.asarray(update.head(hidden)).reshape(K.shape) * seen
        kept = np.eye(len(P)) - K @ H
        mean, P = mean + K @ e, kept @ P @ kept.T + K @ noise @ K.T
        posteriors.append((mean, P))
        mean, P = A @ mean, A @ P @ A.T + Q
    smoothed = [posteriors[-1]]
    for (mean, P), (ahead, spread) in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
        G, (later, error) = P @ A.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (mean + G @ (later - ahead), P + G @ (error - spread) @ G.T))
    filtered, smoothed = (
        [*map(np.array, zip(*own, strict=True))] for own in (posteriors, smoothed)
    )
    return filtered, smoothed, total
