"""Summing a loss over chunks of trials that stay in the cache."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.batching.chunks import CHUNK
from covest_jax.core.arrays import Tree
from covest_jax.linalg import form_for


def chunk_for_losses(trials: int, states: Callable[[], int]) -> int | None:
    """Choose how many trials a loss sums at a time. Each chunk repeats the gains."""
    if jax.default_backend() != "cpu" or trials <= 4 * CHUNK or not form_for(states()).unrolled:
        return None
    chunks = math.ceil(trials / (2 * CHUNK))
    return math.ceil(trials / chunks)


def sum_in_chunks(
    loss: Callable[[Tree, PyTree], Float[Array, ""]], parameters: Tree, trials: PyTree, size: int
) -> Float[Array, ""]:
    """Sum `loss(parameters, chunk)` over chunks of trials. It has a gradient in `parameters` alone.

    Each chunk's gradient is found while the chunk is in the cache, so nothing large is kept.
    """
    whole, rest = divmod(len(jax.tree.leaves(trials)[0]), size)
    chunks = jax.tree.map(lambda a: a[: whole * size].reshape(whole, size, *a.shape[1:]), trials)

    def summed(function: Callable[[PyTree], PyTree]) -> PyTree:
        total = jax.tree.map(lambda each: each.sum(0), jax.lax.map(function, chunks))
        if not rest:
            return total
        return jax.tree.map(jnp.add, total, function(jax.tree.map(lambda a: a[-rest:], trials)))

    @eqx.filter_custom_jvp
    def total(parameters: Tree) -> Array:
        return summed(functools.partial(loss, parameters))

    @total.def_jvp
    def _(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Array, Array]:
        moves = jax.tree.map(
            lambda own: own is not None, tangents[0], is_leaf=lambda own: own is None
        )
        moving, held = eqx.partition(primals[0], moves)
        of_chunk = jax.value_and_grad(lambda own, chunk: loss(eqx.combine(own, held), chunk))
        value, gradient = summed(functools.partial(of_chunk, moving))
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
        return value, sum(((a * b).sum() for a, b in pairs), jnp.zeros_like(value))

    return total(parameters)
