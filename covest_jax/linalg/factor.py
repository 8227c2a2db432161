"""Factorizations of covariance matrices that may be singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import epsilon
from covest_jax.linalg.building import LARGEST_UNROLLED
from covest_jax.linalg.elimination import reciprocal
from covest_jax.linalg.matrix import Dense, Matrix, Unrolled, minus, multiplied

_LARGEST_ELIMINATED = 12


def whiten(covariance: Matrix) -> tuple[Matrix | None, Matrix]:
    """Decorrelate the channels: W and a column d with inverse = Wᵀ diag(d) W.

    W is unit lower triangular, or `None` for one channel. A channel of zero variance
    gets d = 0, which makes the inverse a generalized one.
    """
    size = covariance.shape[0]
    if size == 1:
        return None, covariance.map(reciprocal)
    if size > LARGEST_UNROLLED:
        return _whiten_by_cholesky(covariance.array())
    rows, whitener = covariance.unrolled().rows, np.eye(size).tolist()
    precisions = []
    for k in range(size):
        precisions.append([reciprocal(rows[k][k])])
        for i in range(k + 1, size):
            weight = multiplied(rows[i][k], precisions[k][0])
            for grid in (rows, whitener):
                pairs = zip(grid[i], grid[k], strict=True)
                grid[i] = [minus(own, multiplied(weight, other)) for own, other in pairs]
    if isinstance(covariance, Unrolled):
        return Unrolled(whitener), Unrolled(precisions)
    return Unrolled(whitener).dense(), Unrolled(precisions).dense()


def _whiten_by_cholesky(covariance: Float[Array, "*N m m"]) -> tuple[Matrix, Matrix]:
    identity = jnp.eye(covariance.shape[-1])
    absent = jnp.diagonal(covariance, axis1=-2, axis2=-1)[..., None] == 0
    sign = jnp.where(covariance[..., :1, :1] < 0, -1, 1)  # An H-infinity filter's is negative.
    root = jnp.linalg.cholesky(sign * covariance + absent * identity)
    pivots = jnp.diagonal(root, axis1=-2, axis2=-1)[..., None]
    inverse = jax.scipy.linalg.solve_triangular(
        root, jnp.broadcast_to(identity, root.shape), lower=True
    )
    return Dense(pivots * inverse), Dense(jnp.where(absent, 0, sign * pivots**-2))


def inverse(matrix: Matrix) -> Matrix:
    """Invert one matrix. A small one takes no call to LAPACK, which would split its loop."""
    size = matrix.shape[0]
    if size == 1:
        return matrix.map(jnp.reciprocal)
    if size == 2:
        # Rows of unit size keep the determinant in range.
        sizes = jax.lax.stop_gradient(abs(matrix.array()).sum(1))
        scaled = matrix.array() / sizes[:, None]
        cofactors = jnp.flip(scaled) * np.array([[1, -1], [-1, 1]])
        return Dense(cofactors.T / ((scaled[0] * cofactors[0]).sum() * sizes))
    if size > _LARGEST_ELIMINATED:
        return Dense(jnp.linalg.inv(matrix.array()))
    row, column = jnp.arange(size)[:, None], jnp.arange(2 * size)

    def eliminate(both: Array, k: Array) -> tuple[Array, None]:
        def line(wanted: Array, axis: int) -> Array:
            return jnp.where(wanted, both, 0).sum(axis, keepdims=True)

        entries = line(column == k, 1)
        best = jnp.where(row >= k, abs(entries), -1).argmax()
        pivot = line(row == best, 0) / jnp.where(row == best, entries, 0).sum()
        cleared = both - entries * pivot
        displaced = jnp.where(row == k, cleared, 0).sum(0)
        return jnp.where(row == k, pivot, jnp.where(row == best, displaced, cleared)), None

    both = jnp.hstack([matrix.array(), jnp.eye(size)])
    return Dense(jax.lax.scan(eliminate, both, jnp.arange(size))[0][:, size:])


def semidefinite_root(matrix: Float[Array, "*N n n"]) -> Float[Array, "*N n n"]:
    """A lower triangular L with L Lᵀ = matrix, with finite gradients at any rank."""
    size = matrix.shape[-1]
    negligible = 4 * size * epsilon() * jnp.diagonal(matrix, axis1=-2, axis2=-1)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[..., k, k]
        kept = ~(pivot <= abs(negligible[..., k]))
        weight = jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, pivot, 1)), 0)
        column = rest[..., :, k] * weight[..., None] * (jnp.arange(size) >= k)
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(jax.lax.scan(eliminate, matrix, jnp.arange(size))[1], 0, -1)
