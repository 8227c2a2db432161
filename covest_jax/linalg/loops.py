"""Loops over trees of matrices, some of which vary in time."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from covest_jax.core.arrays import Tree
from covest_jax.linalg.building import Form
from covest_jax.linalg.matrix import Matrix, Unrolled, is_constant

Carry = TypeVar("Carry")

#: Whether a turn of a loop costs as much as a small step, so that unrolling pays.
SLOW_TURNS = jax.__version_info__ < (0, 12)
# A gradient stores each step's intermediates while the carries hold up to the first number in all.
# It then stores the carries alone, and past the second only those of segments.
_MOST_STORED, _MOST_KEPT = 2**20, 2**27


class Fixed(NamedTuple):
    """A tree that is the same at all times, whatever the shapes of its arrays."""

    tree: PyTree


def _is_matrix(node: object) -> bool:
    return isinstance(node, Matrix)


def varies(tree: object) -> list[bool]:
    """For each leaf, whether it has a time axis. A bare array is a number per time."""
    return [
        not isinstance(node, Fixed) and jnp.ndim(leaf) > getattr(node, "leaf_rank", 0)
        for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Matrix | Fixed))
        for leaf in jax.tree.leaves(node)
    ]


def take(tree: Tree, index: int | slice | Int[Array, "..."]) -> Tree:
    """Pick some of the times from the matrices that vary, and keep the constant ones."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, varies(tree), strict=True)
    return jax.tree.unflatten(structure, [leaf[index] if timed else leaf for leaf, timed in pairs])


def map_matrices(function: Callable[..., Matrix] | Form, tree: Tree, *others: Tree) -> Tree:
    """Apply a function to each matrix in a tree, and leave its other leaves alone."""

    def apply(node: PyTree, *more: PyTree) -> PyTree:
        return function(node, *more) if _is_matrix(node) else node

    return jax.tree.map(apply, tree, *others, is_leaf=_is_matrix)


def _carried(tree: Tree) -> Tree:
    return map_matrices(lambda matrix: matrix.carried(), tree)


def where(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """Choose one of two trees of matrices."""

    def choose(a: PyTree, b: PyTree) -> PyTree:
        if not _is_matrix(a):
            return jnp.where(condition, a, b)
        chosen = b.map(
            lambda b, a: a if is_constant(a) and is_constant(b, a) else jnp.where(condition, a, b),
            a,
        )
        return chosen.symmetric() if isinstance(b, Unrolled) and b.mirrored else chosen

    return jax.tree.map(choose, if_true, if_false, is_leaf=_is_matrix)


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    initial: Carry,
    inputs: PyTree,
    length: int | None = None,
    *,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Carry, PyTree]:
    """`lax.scan`, in which inputs without a time axis are the same at every step."""
    leaves, structure = jax.tree.flatten(inputs)
    timed = varies(inputs)

    def body(carry: Carry, current: list[PyTree]) -> tuple[Carry, PyTree]:
        merged = (old if new is None else new for old, new in zip(leaves, current, strict=True))
        carry, output = step(carry, jax.tree.unflatten(structure, merged))
        return _carried(carry), output

    sliced = [leaf if moves else None for leaf, moves in zip(leaves, timed, strict=True)]
    start = _carried(initial)
    length = length or len(next(leaf for leaf in sliced if leaf is not None))
    carries = length * sum(map(jnp.size, jax.tree.leaves(start)))
    # A gradient repeats an unrolled step faster than it could store the intermediates.
    repeats = carries > _MOST_STORED or not any(map(jnp.ndim, jax.tree.leaves(start)))
    each = jax.checkpoint(body, prevent_cse=False) if repeats else body

    def run(carry: Carry, own: PyTree, count: int) -> tuple[Carry, PyTree]:
        return jax.lax.scan(each, carry, own, count, reverse=reverse, unroll=unroll)

    if carries < _MOST_KEPT:
        return run(start, sliced, length)
    return in_segments(run, start, sliced, length, reverse)


def in_segments(
    run: Callable[[Carry, PyTree, int], tuple[Carry, PyTree]],
    start: Carry,
    inputs: PyTree,
    length: int,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """Call `run(carry, inputs, count)` on √N segments in turn. A gradient keeps their carries."""
    size = math.isqrt(length)
    count, rest = divmod(length, size)
    if reverse:
        whole, last = slice(rest, None), slice(rest)
    else:
        whole, last = slice(length - rest), slice(length - rest, None)

    @jax.checkpoint
    def segment(carry: Carry, own: PyTree) -> tuple[Carry, PyTree]:
        carry, outputs = run(carry, own, size)
        return _carried(carry), outputs

    segments = jax.tree.map(lambda leaf: leaf[whole].reshape(count, size, *leaf.shape[1:]), inputs)
    carry, most = jax.lax.scan(segment, _carried(start), segments, count, reverse=reverse)
    most = jax.tree.map(lambda leaf: leaf.reshape(length - rest, *leaf.shape[2:]), most)
    if not rest:
        return carry, most
    carry, more = run(carry, jax.tree.map(lambda leaf: leaf[last], inputs), rest)
    parts = (more, most) if reverse else (most, more)
    return carry, jax.tree.map(lambda *both: jnp.concatenate(both), *parts)


def over_times(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`jax.vmap` over the time axis of the inputs that have one."""
    leaves, structure = jax.tree.flatten(inputs)
    axes = [0 if timed else None for timed in varies(inputs)]
    if 0 not in axes:
        return function(inputs)
    return jax.vmap(lambda *now: function(jax.tree.unflatten(structure, now)), axes)(*leaves)
