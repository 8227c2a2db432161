"""Covariances held as L C Lᵀ, which are added and conditioned with no difference of covariances.

L is a unit lower triangle and C is diagonal, as in Bierman (1977), "Factorization methods for
discrete sequential estimation". No square root is taken, so a variance of 0 needs no special case.

A factor has no derivative where a covariance is singular, and a poor one nearby. So derivatives
hold L still, and C takes the whole change: it is diagonal in value, but its derivative is full.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Values, epsilon, float_type
from covest_jax.core.unstable import with_derivative
from covest_jax.linalg.building import form_of, on_diagonal, side_by_side, stacked
from covest_jax.linalg.matrix import Dense, Matrix, Unrolled, is_constant


@jax.custom_jvp
def reciprocal(pivot: Array) -> Array:
    """1/pivot, or 0 for a pivot too small to invert. NaN stays NaN."""
    vanishing = abs(pivot) <= 8 * np.finfo(float_type()).tiny
    return jnp.where(vanishing, 0, 1 / pivot)


# The usual guard against dividing by 0 in a gradient would lengthen every step's chain.
reciprocal.defjvps(lambda change, inverse, _: -(change * inverse) * inverse)


def negligible() -> float:
    """A variable whose variance falls to this part of itself is taken to follow from the others."""
    return epsilon() ** 1.5


class Eliminated(NamedTuple):
    """Variables v = W z, written anew as v = L u, where u = V z are uncorrelated."""

    lower: Matrix  # L
    inverse: Matrix  # L⁻¹
    rest: Matrix  # V
    weights: Matrix  # The covariance of u.


def _row(matrix: Matrix, k: Values) -> Matrix:
    if isinstance(k, int):
        return matrix[k : k + 1]
    return Dense(jax.lax.dynamic_slice_in_dim(matrix.array(), k, 1))


def _in_turn(
    visit: Callable[[Matrix, Values, Matrix], tuple[Matrix, Matrix]], start: Matrix
) -> tuple[Matrix, Matrix]:
    """Visit each row, with a column that marks the rows after it. Stack the rows that come back."""
    form, count, found = form_of(start), start.shape[0], []
    places = np.arange(count, dtype=np.uint32)

    def turn(rest: Matrix, k: Values) -> tuple[Matrix, Matrix]:
        return visit(rest, k, form.constant(places[:, None] > k))

    if not form.unrolled:
        last, each = jax.lax.scan(turn, start, places)
        return last, Dense(each.array()[:, 0])
    for k in range(count):
        start, row = turn(start, k)
        found.append(row)
    return start, stacked(found)


def solve_lower(lower: Matrix, right: Matrix) -> Matrix:
    """Solve with a unit lower triangle. A call to LAPACK would split the loop around it."""

    def substitute(rest: Matrix, k: Values, later: Matrix) -> tuple[Matrix, Matrix]:
        return rest - (later * _row(lower.T, k).T) @ _row(rest, k), later.T

    return _in_turn(substitute, right)[0]


def _pivots(rows: Matrix, weights: Matrix, known: int, general: int) -> Eliminated:
    """Run the weighted Gram-Schmidt process of Thornton and Bierman."""
    form, (count, width) = form_of(rows), rows.shape
    is_general, sizes = np.arange(width) >= width - general, weights.diagonal()
    weights = weights * form.constant(np.eye(width, dtype=bool) | np.outer(is_general, is_general))
    floors = ((rows * rows) @ sizes.map(abs)).scaled(negligible())
    rounded = sizes.map(abs) * form.constant(is_general[:, None])

    def snapped(pivot: Values, terms: Values) -> Values:
        """A general covariance is rounded, so what little is left of it may be of either sign."""
        least, most = -(epsilon() ** 0.5) * terms, 4 * general * epsilon() * terms
        return jnp.where((least <= pivot) & (pivot <= most), 0, pivot)

    def take_out(both: Matrix, k: Values, later: Matrix) -> tuple[Matrix, Matrix]:
        row = _row(both, k)
        own = row[:, :width].T
        shared = both[:, :width] @ (weights @ own if general else sizes * own)
        pivot = _row(shared, k).sum()
        pivot = snapped(pivot, rounded.inner(own * own)) if general else pivot
        counted = jnp.where(abs(pivot) <= _row(floors, k).sum(), 0, pivot)
        divisor = jnp.where(abs(counted) <= 8 * np.finfo(float_type()).tiny, jnp.inf, counted)
        shares = jax.tree.map(lambda own: own / divisor, later * shared)
        pivot = jnp.where(k < known, counted, pivot) if known else pivot
        return both - shares @ row, side_by_side([shares.T, form(Unrolled([[pivot]]))])

    both, found = _in_turn(take_out, side_by_side([rows, form.identity(count)]))
    lower, inverse = found[:, :count].T + form.identity(count), both[:, width:]
    left = found[:, count:].computed_once().as_diagonal().mirror()
    if known:
        lower, inverse = _with_entries(lower), _with_entries(inverse)
    return Eliminated(lower, inverse, both[:, :width].carried(), left.carried())


def _with_entries(lower: Matrix) -> Matrix:
    """Make an array of each entry below the diagonal, so that it can have a derivative."""
    return lower.carried().triangular()


def eliminate(rows: Matrix, weights: Matrix, known: int, general: int) -> Eliminated:
    """Decorrelate the variables `rows` z in turn, where z has the covariance `weights`.

    `weights` is diagonal in value, but for its last `general` rows and columns. The first `known`
    variables are to be conditioned on, so their columns of L have derivatives too.
    """
    rule = functools.partial(_changes, known)
    return with_derivative(
        lambda own: _pivots(own[0], own[1], known, general), rule, (rows, weights)
    )


def _change(tangent: Matrix) -> Matrix | None:
    """Read a matrix's derivative, in which the constants of an unrolled one count as 0."""
    if not jax.tree.leaves(tangent):
        return None
    if not isinstance(tangent, Unrolled):
        return tangent
    return Unrolled([0 if x is None or is_constant(x) else x for x in row] for row in tangent.rows)


def _shaped_like(value: Matrix, change: Matrix | None) -> Matrix:
    """Lay a derivative out as its value is."""
    if change is not None and not isinstance(value, Unrolled):
        return change.dense()
    entries = (itertools.chain(*own.unrolled().rows) for own in (value, change) if change and own)
    moving = {id(own): entry for own, entry in zip(*entries, strict=True) if not is_constant(entry)}
    return jax.tree.map(lambda leaf: moving.get(id(leaf)), value)


def _changes(known: int, given: PyTree, found: Eliminated, tangents: PyTree) -> Eliminated:
    (rows, weights), (by_rows, by_weights) = given, map(_change, tangents)
    lower, inverse, rest, left = found
    form, count = form_of(rows), rows.shape[0]
    precisions, below = left.diagonal().map(reciprocal).T, np.tri(count, k=-1)
    by_rest = by_rows and inverse @ by_rows
    half = by_weights and (rest @ by_weights).scaled(0.5)
    half = half and half @ rest.T
    if by_rest:
        # A huge variance magnifies what rounding has left of its variable in the later rows.
        spread = weights @ rest.T
        overlap = (rest @ spread) * (form.constant(below) * precisions)
        spread = spread - jax.lax.stop_gradient(spread @ overlap.T)
        half = by_rest @ spread if half is None else half + by_rest @ spread
    by_left = half and (half + half.T).mirror()
    by_lower = by_inverse = None
    if known and by_left:
        mask = form.constant(below * (np.arange(count) < known))
        shares = by_left * (mask * precisions)
        by_lower, by_inverse = lower @ shares, (shares @ inverse).scaled(-1)
        by_rest = (shares @ rest).scaled(-1) if by_rest is None else by_rest - shares @ rest
        moved = mask * precisions.map(lambda own: 1.0 * (own != 0))
        by_left = (by_left * (form.constant(np.ones((count, count))) - moved - moved.T)).mirror()
    changes = by_lower, by_inverse, by_rest, by_left
    return Eliminated(*map(_shaped_like, found, changes))


class Factor(NamedTuple):
    """The covariance `basis @ weights @ basis.T`, whose `weights` are diagonal in value."""

    basis: Matrix
    weights: Matrix

    @staticmethod
    def of(covariance: Matrix) -> "Factor":
        """Factor one positive semidefinite matrix."""
        form, size = form_of(covariance), covariance.shape[0]
        found = eliminate(
            form.identity(size), covariance if form.unrolled else covariance.dense(), 0, size
        )
        return Factor(found.lower, found.weights)

    @staticmethod
    def sum_of(terms: Sequence["Factor"], general: int = 0) -> "Factor":
        """Add covariances. The last `general` weights may be a full matrix."""
        rows, weights = zip(*terms, strict=True)
        found = eliminate(side_by_side(rows), on_diagonal(weights), 0, general)
        return Factor(found.lower, found.weights)

    def refactored(self) -> "Factor":
        """Make a factor of any basis and any weights."""
        return Factor.sum_of([self._replace(weights=self.weights.symmetric())], self.basis.shape[1])

    def added(self, other: Any) -> "Factor":
        return Factor.sum_of([self, other])

    def through(self, matrix: Matrix) -> "Factor":
        """The covariance of `matrix` times the variable."""
        return Factor(matrix @ self.basis, self.weights)

    def matrix(self) -> Matrix:
        return self.basis.sandwich(self.weights).symmetric()

    def diagonal(self) -> Matrix:
        """The variances, which have no derivative here."""
        return jax.lax.stop_gradient((self.basis * self.basis) @ self.weights.diagonal())
