"""A covariance matrix as its variances, and an angle for each pair of components.

The sine of each angle is a partial correlation. Angles of 0 give the diagonal matrix, and a
singular matrix lies at a right angle, where a descent can arrive and leave as anywhere else.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.linalg.matrix import matmul

# A right angle has no gradient, so a singular matrix starts with this eigenvalue instead.
_LEAST_EIGENVALUE = 1e-8
_SINGULAR = 1e-5


def from_angles(variances: Float[Array, " n"], angles: Float[Array, " k"]) -> Float[Array, "n n"]:
    size = len(variances)
    lower = jnp.zeros((size, size)).at[np.tril_indices(size, -1)].set(angles)
    left = jnp.cumprod(jnp.cos(lower), 1)
    before = jnp.concatenate([jnp.ones((size, 1)), left[:, :-1]], 1)
    root = jnp.sqrt(variances)[:, None] * before * (jnp.sin(lower) + jnp.eye(size))
    return matmul(root, root.T)


def _correlations(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    deviations = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    scaled = covariance / deviations[:, None] / deviations
    return np.where(np.eye(len(scaled), dtype=bool), 1, scaled.clip(-1, 1))


def to_angles(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " k"]:
    correlations = _correlations(covariance)
    # Rounding may have left a singular matrix a little indefinite.
    lift = max(_LEAST_EIGENVALUE - np.linalg.eigvalsh(correlations)[0], 0)
    root = np.linalg.cholesky(correlations + lift * np.eye(len(correlations)))
    rest = np.sqrt(np.cumsum(root[:, :0:-1] ** 2, 1)[:, ::-1])
    return np.arctan2(root[:, :-1], rest)[np.tril_indices(len(root), -1)]


def is_singular(covariance: Float[np.ndarray, "n n"]) -> bool:
    """Whether some components are perfectly correlated, whatever their units."""
    return bool(np.linalg.eigvalsh(_correlations(covariance))[0] < _SINGULAR)
