"""Block-diagonal matrices, which multiply a vector in O(n)."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.algebra.matrices import Dense, Entries, Matrix, contract, multiply, total
from covest_jax.core.arrays import Values


def _stacked(blocks: Sequence[Matrix]) -> Float[Array, "*N count size size"]:
    if not all(isinstance(block, Entries) for block in blocks):
        return jnp.stack(jnp.broadcast_arrays(*(block.array() for block in blocks)), -3)
    rows = [row for block in blocks for row in block.entries().rows]
    tall = Entries(rows).array()
    return tall.reshape(*tall.shape[:-2], len(blocks), *blocks[0].shape)


@jax.tree_util.register_pytree_node_class
class BlockDiagonal(Matrix):
    """Square blocks on the diagonal. Neighbours of one size multiply as a batch."""

    leaf_rank = 3

    def __init__(self, runs: Sequence[Float[Any, "*N count size size"]]) -> None:
        self.runs = tuple(runs)

    @classmethod
    def of(cls, blocks: Sequence[Matrix]) -> "BlockDiagonal":
        runs = itertools.groupby(blocks, key=lambda block: block.shape)
        return cls([_stacked(list(run)) for _, run in runs])

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.runs, None

    @classmethod
    def tree_unflatten(cls, _: None, runs: Sequence[Any]) -> "BlockDiagonal":
        return cls(runs)

    def _spans(self) -> list[tuple[int, int]]:
        sizes = (run.shape[-3] * run.shape[-1] for run in self.runs)
        return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

    @property
    def shape(self) -> tuple[int, int]:
        size = self._spans()[-1][1]
        return size, size

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal([run.mT for run in self.runs])

    def array(self) -> Float[Array, "*N n n"]:
        def spread(run: Array, start: int, stop: int) -> Array:
            same_block = np.eye(run.shape[-3], dtype=bool)[:, None, :, None]
            square = jnp.where(same_block, run[..., :, :, None, :], 0)
            square = square.reshape(*run.shape[:-3], stop - start, stop - start)
            margins = [(start, self.shape[0] - stop)] * 2
            return jnp.pad(square, [(0, 0)] * (run.ndim - 3) + margins)

        return total(map(lambda run, span: spread(run, *span), self.runs, self._spans()))

    def __matmul__(self, other: Matrix) -> Matrix:
        right, pieces = other.array(), []
        columns = right.shape[-1]
        # Repeating a vector's entries costs little, and its sum would be slow under `vmap`.
        times = multiply if columns == 1 else contract
        for run, (start, stop) in zip(self.runs, self._spans(), strict=True):
            rows = right[..., start:stop, :]
            product = times(run, rows.reshape(*rows.shape[:-2], *run.shape[-3:-1], columns))
            pieces.append(product.reshape(*product.shape[:-3], stop - start, columns))
        leading = np.broadcast_shapes(*(piece.shape[:-2] for piece in pieces))
        pieces = [jnp.broadcast_to(piece, leading + piece.shape[-2:]) for piece in pieces]
        return Dense(jnp.concatenate(pieces, -2))

    def after(self, left: Matrix) -> Matrix:
        return (self.T @ left.T).T

    def inner(self, other: Matrix) -> Values:
        def blocks_of(run: Array, start: int, stop: int) -> Array:
            # Rows made longer by one block line the blocks up, with no gather.
            (count, size, _), square = run.shape[-3:], other.array()[..., start:stop, start:stop]
            leading = square.shape[:-2]
            flat = jnp.pad(
                square.reshape(*leading, -1), [(0, 0)] * len(leading) + [(0, stop - start)]
            )
            rows = flat.reshape(*leading, count, -1)[..., :-size]
            return rows.reshape(*leading, count, size, -1)[..., :size]

        pairs = zip(self.runs, self._spans(), strict=True)
        return total((run * blocks_of(run, *span)).sum((-3, -2, -1)) for run, span in pairs)
