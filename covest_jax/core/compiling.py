"""`jax.jit` for functions of modules, with as little as possible to do on each call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Python floats are traced too, so that a new value never recompiles.
_TRACED = (jax.Array, np.ndarray, np.generic, float)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit` for a function that returns arrays, with less overhead."""

    def flat(traced: list[Any], static: Any) -> Result:
        structure, others = static
        leaves = [
            other if leaf is None else leaf for leaf, other in zip(traced, others, strict=True)
        ]
        arguments, options = jax.tree.unflatten(structure, leaves)
        return function(*arguments, **options)

    flat.__name__ = function.__name__  # for profiles
    jitted = jax.jit(flat, static_argnums=1)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((arguments, options))
        traced = [leaf if isinstance(leaf, _TRACED) else None for leaf in leaves]
        traced = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in traced]
        others = tuple(
            leaf if kept is None else None for leaf, kept in zip(leaves, traced, strict=True)
        )
        return jitted(traced, (structure, others))

    return call
