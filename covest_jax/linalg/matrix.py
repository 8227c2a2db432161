"""The two general forms of a matrix: separate entries, and one array."""

import abc
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Values, float_type
from covest_jax.core.jit import plain_tree
from covest_jax.core.unstable import fresh_copy

# A Python number, known when tracing, or an array of shape () or (N,).
Entry: TypeAlias = Any

# XLA fuses a multiply and a sum into the surrounding loop, but never a dot.
_LARGEST_FUSED_PRODUCT = 4096


def is_constant(entry: Entry, value: float | None = None) -> bool:
    return type(entry) in (int, float) and (value is None or entry == value)


def multiplied(a: Entry, b: Entry) -> Entry:
    if is_constant(a, 0) or is_constant(b, 0):
        return 0
    if is_constant(a, 1):
        return b
    return a if is_constant(b, 1) else a * b


def plus(a: Entry, b: Entry) -> Entry:
    if is_constant(a, 0):
        return b
    return a if is_constant(b, 0) else a + b


def minus(a: Entry, b: Entry) -> Entry:
    if is_constant(b, 0):
        return a
    return -b if is_constant(a, 0) else a - b


def larger(a: Values, b: Values) -> Values:
    """Act as `jnp.maximum` does, without its care for NaN, which would slow a small loop."""
    return jnp.where(b > a, b, a)


def total(entries: Iterable[Entry]) -> Entry:
    return functools.reduce(plus, entries, 0)


def matmul(a: Values, b: Values) -> Array:
    """`a @ b` at full precision. A GPU's default of three digits would let a variance cancel."""
    return jnp.matmul(a, b, precision="highest")


def contract(a: Float[Array, "... r k"], b: Float[Array, "... k c"]) -> Array:
    """`a @ b`, computed once: XLA would repeat an unrolled sum wherever an entry is read."""
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if rows * inner * columns <= _LARGEST_FUSED_PRODUCT:
        return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)
    return matmul(a, b)


def multiply(a: Float[Array, "... r k"], b: Float[Array, "... k c"]) -> Array:
    """`a @ b`, in whichever way XLA runs fastest inside a loop."""
    if a.shape[-1] > 4:
        return contract(a, b)
    return total(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))


class Matrix(abc.ABC):
    """A matrix, or one matrix per time when its arrays have a leading time axis."""

    #: The number of axes of a leaf that does not vary in time.
    leaf_rank: ClassVar[int]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def T(self) -> "Matrix": ...

    @abc.abstractmethod
    def array(self) -> Float[Array, "*N rows columns"]: ...

    def unrolled(self) -> "Unrolled":
        array, (rows, columns) = self.array(), self.shape
        return Unrolled([[array[..., i, j] for j in range(columns)] for i in range(rows)])

    def dense(self) -> "Dense":
        return Dense(self.array())

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "Matrix":
        """Cut out some rows, or some rows and columns."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(self, Unrolled):
            return Unrolled(
                [row[columns] for row in self.rows[rows]], self.mirrored and rows == columns
            )
        return Dense(self.array()[..., rows, columns])

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return other.after(self)

    def after(self, left: "Matrix") -> "Matrix":
        """`left @ self`."""
        return Dense(multiply(left.array(), self.array()))

    def __add__(self, other: "Matrix") -> "Matrix":
        return Dense(self.array() + other.array())

    def __sub__(self, other: "Matrix") -> "Matrix":
        return Dense(self.array() - other.array())

    def __mul__(self, other: "Matrix") -> "Matrix":
        """The entry-wise product; a single row or column is repeated to fit."""
        return Dense(self.array() * other.array())

    def plus_product(self, a: "Matrix", b: "Matrix") -> "Matrix":
        """`self + a @ b`."""
        return a @ b + self

    def scaled(self, factor: Entry) -> "Matrix":
        """Multiply by a number, or by one number per time."""
        return Dense(jnp.asarray(factor)[..., None, None] * self.array())

    def map(self, function: Callable[..., Array], *others: "Matrix") -> "Matrix":
        """Apply an entry-wise function of this and other matrices of its shape."""
        return Dense(function(self.array(), *(other.array() for other in others)))

    def symmetric(self) -> "Matrix":
        """Make a matrix that is symmetric but for rounding exactly symmetric."""
        array = self.array()
        return Dense((array + array.mT) / 2)

    def mirror(self) -> "Matrix":
        """Act as `symmetric` does, but only in a form where that saves work."""
        return self

    def triangular(self) -> "Matrix":
        """Say that it is a unit lower triangle, in a form where that saves work."""
        return self

    def computed_once(self) -> "Matrix":
        """Keep XLA from repeating the work behind each entry wherever that is read."""
        return self

    def diagonal(self) -> "Matrix":
        """The diagonal, as a column."""
        array = self.array()
        # This is a masked sum, because the gradient of a gather is a scatter and never fuses.
        on_diagonal = np.eye(self.shape[0], dtype=bool)
        return Dense(jnp.where(on_diagonal, array, 0).sum(-1, keepdims=True))

    def as_diagonal(self) -> "Matrix":
        """The diagonal matrix of this column."""
        return Dense(jnp.where(np.eye(self.shape[0], dtype=bool), self.array(), 0))

    def sum(self) -> Values:
        """The sum of the entries, for each time."""
        return self.array().sum((-2, -1))

    def max(self) -> Values:
        """The largest entry of a matrix that does not vary in time."""
        return self.array().max()

    def inner(self, other: "Matrix") -> Values:
        """The sum of the entry-wise product."""
        return (self * other).sum()

    def carried(self) -> "Matrix":
        """Copy it to a layout that depends on the shape alone, as a loop's carry needs."""
        return self.dense()

    def sandwich(self, middle: "Matrix") -> "Matrix":
        """`self @ middle @ self.T`, for a symmetric `middle`."""
        return (self @ (self @ middle).T).mirror()

    # With these three, a covariance serves wherever a `Factor` does.
    def through(self, matrix: "Matrix") -> "Matrix":
        return matrix.sandwich(self)

    def added(self, other: Any) -> "Matrix":
        return (self + other).symmetric()

    def matrix(self) -> "Matrix":
        return self


@plain_tree
class Dense(Matrix):
    """A matrix held as one array."""

    leaf_rank = 2

    values: Values  # Its shape is (*N, rows, columns).

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2:]

    @property
    def T(self) -> "Dense":
        return Dense(self.array().mT)

    def array(self) -> Float[Array, "*N rows columns"]:
        return jnp.asarray(self.values)


@jax.tree_util.register_pytree_node_class
class Unrolled(Matrix):
    """A small matrix held as separate numbers, whose arithmetic is unrolled.

    Python numbers stay out of the computation, and an array that stands in two
    places is stored once.
    """

    leaf_rank = 0

    def __init__(self, rows: Iterable[Sequence[Entry]], mirrored: bool = False) -> None:
        self.mirrored = mirrored
        self.leaves: list[Values] = []
        seen: dict[int, int] = {}

        def place(entry: Entry) -> int | float:
            if is_constant(entry):
                return float(entry)
            if id(entry) not in seen:
                seen[id(entry)] = len(self.leaves)
                self.leaves.append(entry)
            return ~seen[id(entry)]

        # A float is a constant; an int i is leaf ~i. The tags keep -1 apart from -1.0.
        self.layout = tuple(
            tuple((type(spot) is int, spot) for spot in map(place, row)) for row in rows
        )

    def tree_flatten(self) -> tuple[list[Values], Hashable]:
        return self.leaves, (self.layout, self.mirrored)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Iterable[Values]) -> "Unrolled":
        matrix = object.__new__(cls)
        matrix.layout, matrix.mirrored = static
        matrix.leaves = list(leaves)
        return matrix

    @property
    def rows(self) -> list[list[Entry]]:
        leaves: Any = self.leaves
        layout: Any = self.layout
        return [[leaves[~at] if is_leaf else at for is_leaf, at in row] for row in layout]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.layout), len(self.layout[0])

    @property
    def T(self) -> "Unrolled":
        return Unrolled(zip(*self.rows, strict=True))

    def array(self) -> Float[Array, "*N rows columns"]:
        if not self.leaves:
            return jnp.asarray(self.rows, float_type())
        flat = [jnp.asarray(entry, float_type()) for row in self.rows for entry in row]
        stacked = jnp.stack(jnp.broadcast_arrays(*flat), -1)
        return stacked.reshape(stacked.shape[:-1] + self.shape)

    def unrolled(self) -> "Unrolled":
        return self

    def after(self, left: Matrix) -> Matrix:
        if not isinstance(left, Unrolled):
            return super().after(left)
        columns = self.T.rows
        return Unrolled(
            [[total(map(multiplied, row, column)) for column in columns] for row in left.rows]
        )

    def _combine(self, function: Callable[..., Entry], *others: Matrix) -> "Unrolled":
        grids = [matrix.unrolled().rows for matrix in (self, *others)]
        rows, columns = np.broadcast_shapes(self.shape, *(m.shape for m in others))
        return Unrolled(
            [
                [function(*(g[i % len(g)][j % len(g[0])] for g in grids)) for j in range(columns)]
                for i in range(rows)
            ]
        )

    def __add__(self, other: Matrix) -> Matrix:
        if isinstance(other, Unrolled):
            return self._combine(plus, other)
        return super().__add__(other)

    def __sub__(self, other: Matrix) -> Matrix:
        if isinstance(other, Unrolled):
            return self._combine(minus, other)
        return super().__sub__(other)

    def __mul__(self, other: Matrix) -> Matrix:
        if isinstance(other, Unrolled):
            return self._combine(multiplied, other)
        return super().__mul__(other)

    def plus_product(self, a: Matrix, b: Matrix) -> Matrix:
        # Each term then costs one multiply-add, which shortens a loop's chain.
        columns, rows = a.unrolled().T.rows, b.unrolled().rows
        outer = (Unrolled([c]).T @ Unrolled([r]) for c, r in zip(columns, rows, strict=True))
        return functools.reduce(operator.add, outer, self)

    def scaled(self, factor: Entry) -> "Unrolled":
        products = {id(leaf): multiplied(leaf, factor) for leaf in self.leaves}
        return self._combine(
            lambda entry: multiplied(entry, factor) if is_constant(entry) else products[id(entry)]
        )

    def map(self, function: Callable[..., Array], *others: Matrix) -> "Unrolled":
        return self._combine(function, *others)

    def symmetric(self) -> "Unrolled":
        rows, size = self.rows, range(self.shape[0])
        return Unrolled([[rows[max(i, j)][min(i, j)] for j in size] for i in size], True)

    def mirror(self) -> "Unrolled":
        return self.symmetric()

    def triangular(self) -> "Unrolled":
        size = self.shape[0]
        return Unrolled([[*row[:i], 1] + [0] * (size - 1 - i) for i, row in enumerate(self.rows)])

    def computed_once(self) -> "Unrolled":
        # XLA repeats any chain of sums and products, but never a division.
        one = jax.lax.optimization_barrier(jnp.ones((), float_type()))
        return jax.tree.map(lambda entry: entry / one, self) if self.shape[0] > 2 else self

    def diagonal(self) -> "Unrolled":
        return Unrolled([[row[i]] for i, row in enumerate(self.rows)])

    def as_diagonal(self) -> "Unrolled":
        rows, size = self.rows, range(self.shape[0])
        return Unrolled([[rows[i][0] if i == j else 0 for j in size] for i in size])

    def sum(self) -> Values:
        return jnp.asarray(total(entry for row in self.rows for entry in row))

    def max(self) -> Values:
        return functools.reduce(jnp.maximum, (entry for row in self.rows for entry in row))

    def carried(self) -> "Unrolled":
        seen: dict[int, Array] = {}

        def apart(entry: Entry) -> Array:
            """A copy makes each entry an object of its own, so none is shared."""
            own = jnp.asarray(entry, float_type())
            own = fresh_copy(own) if id(own) in seen else own
            return seen.setdefault(id(own), own)

        if not self.mirrored:
            return self._combine(apart)
        lower = [list(map(apart, row[: i + 1])) for i, row in enumerate(self.rows)]
        return Unrolled([row + [0] * (len(lower) - len(row)) for row in lower]).symmetric()
