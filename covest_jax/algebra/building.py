"""Making matrices, and choosing their form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from covest_jax.algebra.blocks import BlockDiagonal
from covest_jax.algebra.matrices import Dense, Entries, Matrix, times
from covest_jax.core.arrays import float_type

# Unrolled arithmetic runs fastest, but its gradient takes seconds to compile past this.
LARGEST_UNROLLED = 4


def as_matrix(value: Any) -> Matrix:
    """A matrix from nested lists or an array; a flat list or a vector is one row."""
    if isinstance(value, Matrix):
        return value
    if isinstance(value, list | tuple):
        return Entries(value if isinstance(value[0], list | tuple) else [value])
    return Dense(jnp.atleast_2d(jnp.asarray(value, float_type())))


class Form(NamedTuple):
    """The form that all matrices of one recursion share."""

    unrolled: bool

    def __call__(self, matrix: Matrix) -> Matrix:
        if self.unrolled:
            return matrix.entries()
        return matrix.dense() if isinstance(matrix, Entries) else matrix

    def zeros(self, rows: int, columns: int) -> Matrix:
        return (
            Entries([[0] * columns] * rows) if self.unrolled else Dense(jnp.zeros((rows, columns)))
        )

    def identity(self, size: int) -> Matrix:
        return Entries(np.eye(size).tolist()) if self.unrolled else Dense(jnp.eye(size))


def form_for(*sizes: int) -> Form:
    return Form(max(sizes) <= LARGEST_UNROLLED)


def _all_entries(matrices: Sequence[Matrix]) -> bool:
    return all(isinstance(matrix, Entries) for matrix in matrices)


def block_diagonal(blocks: Sequence[Matrix], form: Form) -> Matrix:
    if not form.unrolled:
        return form(blocks[0]) if len(blocks) == 1 else BlockDiagonal.of(blocks)
    size, rows = sum(block.shape[0] for block in blocks), list[list[Any]]()
    for block in blocks:
        before, after = len(rows), size - len(rows) - block.shape[0]
        rows += [[0] * before + row + [0] * after for row in block.entries().rows]
    return Entries(rows)


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if _all_entries(matrices):
        grids = [matrix.entries().rows for matrix in matrices]
        return Entries([[e for row in rows for e in row] for rows in zip(*grids, strict=True)])
    arrays = [matrix.array() for matrix in matrices]
    leading = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return Dense(
        jnp.concatenate([jnp.broadcast_to(a, (*leading, a.shape[-1])) for a in arrays], -1)
    )


def kron(a: Matrix, b: Matrix) -> Matrix:
    if isinstance(a, Entries) and isinstance(b, Entries):
        return Entries(
            [[times(x, y) for x in left for y in right] for left in a.rows for right in b.rows]
        )
    product = a.array()[..., :, None, :, None] * b.array()[..., None, :, None, :]
    return Dense(product.reshape(*product.shape[:-4], a.shape[0] * b.shape[0], -1))


def row_kron(a: Matrix, b: Matrix) -> Matrix:
    """The Kronecker product of each row of `a` with the same, or only, row of `b`."""
    if 1 in (a.shape[0], b.shape[0]):
        return kron(a, b)
    product = a.array()[..., :, :, None] * b.array()[..., :, None, :]
    return Dense(product.reshape(*product.shape[:-2], -1))
