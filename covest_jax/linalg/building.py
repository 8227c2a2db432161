"""Making matrices, and choosing their form."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Values, float_type
from covest_jax.linalg.matrix import Dense, Entry, Matrix, Unrolled, multiplied, total
from covest_jax.linalg.structured import BlockDiagonal

# Unrolled arithmetic runs fastest, but its gradient takes seconds to compile past this.
LARGEST_UNROLLED = 4


def as_matrix(value: Matrix | Values) -> Matrix:
    """Make a matrix of nested lists or an array. A flat list or a vector is one row."""
    if isinstance(value, Matrix):
        return value
    if isinstance(value, list | tuple):
        return Unrolled(value if isinstance(value[0], list | tuple) else [value])
    return Dense(jnp.atleast_2d(jnp.asarray(value, float_type())))


class Form(NamedTuple):
    """The form that all matrices of one recursion share."""

    unrolled: bool

    def __call__(self, matrix: Matrix) -> Matrix:
        if self.unrolled:
            return matrix.unrolled()
        return matrix.dense() if isinstance(matrix, Unrolled) else matrix

    def zeros(self, rows: int, columns: int) -> Matrix:
        if self.unrolled:
            return Unrolled([[0] * columns] * rows)
        return Dense(jnp.zeros((rows, columns)))

    def identity(self, size: int) -> Matrix:
        return Unrolled(np.eye(size).tolist()) if self.unrolled else Dense(jnp.eye(size))

    def constant(self, values: Values) -> Matrix:
        values = values.astype(float_type())
        return Unrolled(values.tolist()) if self.unrolled else Dense(values)


def form_for(*sizes: int) -> Form:
    return Form(max(sizes) <= LARGEST_UNROLLED)


def form_of_step(states: int, channels: int, outputs: int = 1) -> Form:
    """Each channel lengthens the chains of a step, which XLA repeats for every entry it keeps."""
    return form_for(states, channels, outputs, states + channels - 2)


def form_of(matrix: Matrix) -> Form:
    return Form(isinstance(matrix, Unrolled))


def columns(rows: Values, form: Form) -> Matrix:
    """Turn an array of shape (N, m) into one column for each time."""
    return form(Dense(rows[..., None]))


def selection(rows: int, columns: int, first: int) -> Matrix:
    """Make the matrix that picks `rows` neighbouring entries of a vector, from `first` on."""
    if form_for(min(rows, columns)).unrolled:
        return Unrolled(np.eye(rows, columns, first).tolist())
    return Dense(jnp.eye(rows, columns, first))


def _all_unrolled(matrices: Sequence[Matrix]) -> bool:
    return all(isinstance(matrix, Unrolled) for matrix in matrices)


def block_diagonal(blocks: Sequence[Matrix], form: Form) -> Matrix:
    if not form.unrolled:
        return form(blocks[0]) if len(blocks) == 1 else BlockDiagonal.of(blocks)
    size, rows = sum(block.shape[0] for block in blocks), list[list[Entry]]()
    for block in blocks:
        before, after = len(rows), size - len(rows) - block.shape[0]
        rows += [[0] * before + row + [0] * after for row in block.unrolled().rows]
    return Unrolled(rows)


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if _all_unrolled(matrices):
        grids = [matrix.unrolled().rows for matrix in matrices]
        return Unrolled([[e for row in rows for e in row] for rows in zip(*grids, strict=True)])
    return _joined(matrices, -1)


def _joined(matrices: Sequence[Matrix], axis: int) -> Matrix:
    arrays = [matrix.array() for matrix in matrices]
    times = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    return Dense(jnp.concatenate([jnp.broadcast_to(a, times + a.shape[-2:]) for a in arrays], axis))


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    """Put matrices one above the other."""
    if _all_unrolled(matrices):
        return Unrolled([row for matrix in matrices for row in matrix.unrolled().rows])
    return _joined(matrices, -2)


def on_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """Act as `block_diagonal` does, but give one array if the blocks are not unrolled."""
    if _all_unrolled(blocks):
        return block_diagonal(blocks, Form(unrolled=True))
    return Dense(jax.scipy.linalg.block_diag(*(block.array() for block in blocks)))


def plus(matrix: Matrix, optional: Matrix | None) -> Matrix:
    return matrix if optional is None else matrix + optional


def padded(matrix: Matrix, rows: int, columns: int) -> Matrix:
    """Add zeros below a matrix and to its right, up to that shape."""
    form, (height, width) = form_of(matrix), matrix.shape
    if columns > width:
        matrix = side_by_side([matrix, form.zeros(height, columns - width)])
    return stacked([matrix, form.zeros(rows - height, columns)]) if rows > height else matrix


def rowwise(a: Matrix, b: Matrix) -> Matrix:
    """The diagonal of `a @ b` as a column, without the rest of that product."""
    product = a * b.T
    if isinstance(product, Unrolled):
        return Unrolled([[total(row)] for row in product.rows])
    return Dense(product.array().sum(-1, keepdims=True))


def kron(a: Matrix, b: Matrix) -> Matrix:
    if isinstance(a, Unrolled) and isinstance(b, Unrolled):
        return Unrolled(
            [[multiplied(x, y) for x in left for y in right] for left in a.rows for right in b.rows]
        )
    product = a.array()[..., :, None, :, None] * b.array()[..., None, :, None, :]
    return Dense(product.reshape(*product.shape[:-4], a.shape[0] * b.shape[0], -1))


def row_kron(a: Matrix, b: Matrix) -> Matrix:
    """The Kronecker product of each row of `a` with the same, or only, row of `b`."""
    if 1 in (a.shape[0], b.shape[0]):
        return kron(a, b)
    product = a.array()[..., :, :, None] * b.array()[..., :, None, :]
    return Dense(product.reshape(*product.shape[:-2], -1))
