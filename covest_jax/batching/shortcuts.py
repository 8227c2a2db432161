"""Fast ways to a value, which derivatives pass by."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Tree
from covest_jax.core.unstable import custom_vmap, fresh_copy


def unless_differentiated(
    fast: Callable[..., Tree], plain: Callable[..., Tree], *arguments: PyTree
) -> Tree:
    """Call `fast`. A derivative calls `plain`, which must give the same, in its place."""
    either = eqx.filter_custom_jvp(lambda given: fast(*given))
    either.def_jvp(lambda given, changes: eqx.filter_jvp(plain, given[0], changes[0]))
    return either(arguments)


def with_leading_axis_under_vmap(
    function: Callable[[PyTree, Array], Tree], settings: PyTree, y: Array
) -> Tree:
    """Call `function(settings, y)`, which must also take a `y` with a further leading axis."""
    arrays, rest = eqx.partition(settings, eqx.is_array)

    def plain(arrays: PyTree, y: Array) -> Tree:
        return function(eqx.combine(arrays, rest), y)

    mapped = custom_vmap(plain)

    @mapped.def_vmap
    def _(_size: int, batched: PyTree, arrays: PyTree, y: Array) -> PyTree:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        found = (jax.vmap(plain, axes) if any(jax.tree.leaves(batched[0])) else plain)(arrays, y)
        return found, jax.tree.map(lambda _: True, found)

    # A NumPy array that `jax.vmap` maps must become a JAX one before it meets a custom rule.
    return unless_differentiated(mapped, plain, *jax.tree.map(fresh_copy, (arrays, y)))
