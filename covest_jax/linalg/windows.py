"""Associative products over many runs of times at once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from covest_jax.linalg.loops import map_matrices, scan, where
from covest_jax.linalg.matrix import Dense, Matrix

Element = TypeVar("Element")


def products_before(
    combine: Callable[[Element, Element], Element],
    empty: Element,
    elements: Element,
    length: int,
    *,
    reverse: bool = False,
) -> Element:
    """For each time, the product of all earlier elements, or with `reverse` of all later ones."""

    def filled(matrix: Matrix) -> Matrix:
        return Dense(jnp.broadcast_to(matrix.array(), (length, *matrix.shape)))

    def shifted(first: Matrix, each: Matrix) -> Matrix:
        edge, rest = first.array()[None], each.array()
        return Dense(jnp.concatenate([rest[1:], edge] if reverse else [edge, rest[:-1]]))

    ordered = (lambda later, earlier: combine(earlier, later)) if reverse else combine
    products = jax.lax.associative_scan(ordered, map_matrices(filled, elements), reverse=reverse)
    return map_matrices(shifted, empty, products)


def following_windows(
    element: Callable[..., Element],
    combine: Callable[[Element, Element], Element],
    empty: Element,
    inputs: tuple[PyTree, ...],
    length: int,
    width: Int[Array, ""],
) -> Element:
    """For each k, the associative product of the elements k + 1 to k + width that exist.

    Cut the record into pieces of `width`. A window is then the tail of one piece and the
    head of the next, and one loop each way finds them all (van Herk's method). So neither time nor
    memory grows with the width.
    """
    positions = jnp.arange(length)
    starts_piece = positions % jnp.maximum(width, 1) == 0

    def grow_head(head: Element, current: PyTree) -> tuple[Element, Element]:
        restart, *values = current
        head = combine(where(restart, empty, head), element(*values))
        return head, head

    _, heads = scan(grow_head, empty, (starts_piece, *inputs), length)
    ends = jnp.minimum(positions + width, length - 1)
    reaches_next = ends // jnp.maximum(width, 1) > positions // jnp.maximum(width, 1)

    def ahead(each: Array) -> Array:
        # This equals each[ends], whose gradient would be a slow scatter.
        shift, places = jnp.minimum(width, length), positions.reshape(-1, *(1,) * (each.ndim - 1))
        return jnp.where(places + shift < length, jnp.roll(each, -shift, 0), each[-1])

    def grow_tail(tail: Element, current: PyTree) -> tuple[Element, Element]:
        restart, has_head, head, *values = current
        window = combine(tail, where(has_head, head, empty))
        return where(restart, empty, combine(element(*values), tail)), window

    tail_inputs = starts_piece, reaches_next, jax.tree.map(ahead, heads), *inputs
    return scan(grow_tail, empty, tail_inputs, length, reverse=True)[1]
