"""The recursions as `lax.associative_scan`, whose depth is the logarithm of the length.

It does a few times the work of a loop, so it pays only where a device can do that at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.algebra import Dense, Matrix, map_matrices, over_times


def _is_matrix(node: Any) -> bool:
    return isinstance(node, Matrix)


def _shifted(start: Any, tree: Any, reverse: bool) -> Any:
    def shift(first: Matrix, each: Matrix) -> Matrix:
        edge, rest = first.array()[None], each.array()
        return Dense(jnp.concatenate([rest[1:], edge] if reverse else [edge, rest[:-1]]))

    return jax.tree.map(shift, start, tree, is_leaf=_is_matrix)


def products_before(
    combine: Callable[[Any, Any], Any],
    empty: Any,
    elements: Any,
    length: int,
    *,
    reverse: bool = False,
) -> Any:
    """For each time, the product of all earlier elements, or with `reverse` of all later ones."""

    def filled(matrix: Matrix) -> Matrix:
        return Dense(jnp.broadcast_to(matrix.array(), (length, *matrix.shape)))

    elements = map_matrices(filled, elements)
    ordered = (lambda later, earlier: combine(earlier, later)) if reverse else combine
    return _shifted(empty, jax.lax.associative_scan(ordered, elements, reverse=reverse), reverse)


class Affine(NamedTuple):
    transition: Matrix
    shift: Matrix

    def then(self, later: "Affine") -> "Affine":
        return Affine(
            later.transition @ self.transition, later.transition @ self.shift + later.shift
        )


class Riccati(NamedTuple):
    """Over a run of steps, D becomes covariance + A (I + D J)⁻¹ D Aᵀ."""

    transition: Matrix  # A
    covariance: Matrix
    information: Matrix  # J

    def then(self, later: "Riccati") -> "Riccati":
        size = self.covariance.shape[0]
        coupling = jnp.eye(size) + (self.covariance @ later.information).array()
        both = jnp.concatenate([self.transition.array(), self.covariance.array()], -1)
        moved, kept = map(Dense, jnp.split(jnp.linalg.solve(coupling, both), 2, -1))
        return Riccati(
            later.transition @ moved,
            (later.transition.sandwich(kept) + later.covariance).symmetric(),
            (moved.T @ later.information @ self.transition + self.information).symmetric(),
        )


def entering_covariances(
    from_zero: Callable[[Any], tuple[Matrix, Any]], inputs: Any, size: int, length: int
) -> tuple[Matrix, Bool[Array, "N m 1"]]:
    """D before each step, from each step's update of D = 0; also which channels that used."""
    identity, zero = Dense(jnp.eye(size)), Dense(jnp.zeros((size, size)))

    def element(now: Any) -> tuple[Riccati, Matrix]:
        covariance, link = from_zero(now)
        return Riccati(link.pull(identity).T, covariance, link.information()), link.precision

    elements, precision = over_times(element, inputs)
    before = products_before(Riccati.then, Riccati(identity, zero, zero), elements, length)
    return before.covariance, precision.array() != 0
