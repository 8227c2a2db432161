import jax
import numpy as np

import covest_jax as cj
from tests import oracle
from tests.cases import uneven_times


def test_paths_have_the_dense_posterior_mean_and_covariance():
    model = cj.Model(cj.kernels.Matern32(), cj.White(0.1), p=0.9, mean=1.0)
    t, at = uneven_times(), np.array([4.5, 1.0, 1.2])
    y = np.where(np.arange(14) % 4 == 1, np.nan, np.sin(t))
    paths = cj.sample_posterior(
        cj.Discrete(model), y, t, key=jax.random.key(0), samples=100_000, at=at
    )
    dense = oracle.Dense(model, t, at)
    weights = np.vstack([dense.weights(i, 14, ~np.isnan(y))[0] for i in range(3)])
    spread = oracle.covariance(model.signal, at, at)[..., 0, 0] - weights @ dense.xy.T
    oracle.assert_close(paths.mean(0), 1 + weights @ np.nan_to_num(y - dense.offset), 0.01)
    oracle.assert_close(np.cov(paths.T), spread, 0.02)
