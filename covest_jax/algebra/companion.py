"""The companion matrix of an autoregression, which multiplies a vector in O(n)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.algebra.matrices import Dense, Matrix


@jax.tree_util.register_pytree_node_class
class Companion(Matrix):
    """The coefficients in the first row, and ones just below the diagonal."""

    leaf_rank = 1

    def __init__(self, coefficients: Float[Any, " n"], transposed: bool = False) -> None:
        self.coefficients, self.transposed = coefficients, transposed

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.coefficients,), self.transposed

    @classmethod
    def tree_unflatten(cls, transposed: bool, leaves: tuple[Any]) -> "Companion":
        return cls(leaves[0], transposed)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coefficients), len(self.coefficients)

    @property
    def T(self) -> "Companion":
        return Companion(self.coefficients, not self.transposed)

    def array(self) -> Float[Array, "n n"]:
        upright = jnp.vstack([self.coefficients, jnp.eye(self.shape[0] - 1, self.shape[0])])
        return upright.T if self.transposed else upright

    def __matmul__(self, other: Matrix) -> Matrix:
        right, column = other.array(), self.coefficients[:, None]
        first, rest = right[..., :1, :], right[..., 1:, :]
        if self.transposed:
            return Dense(column * first + jnp.concatenate([rest, jnp.zeros_like(first)], -2))
        newest = (column * right).sum(-2, keepdims=True)
        return Dense(jnp.concatenate([newest, right[..., :-1, :]], -2))

    def after(self, left: Matrix) -> Matrix:
        return (self.T @ left.T).T
