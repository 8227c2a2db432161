"""`jax.jit` for functions of modules, with as little as possible to do on each call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Python floats are traced too, so that a new value never recompiles.
_TRACED = (jax.Array, np.ndarray, np.generic, float)


@dataclass_transform(frozen_default=True)
def plain_tree(cls: type[Result]) -> type[Result]:
    """A frozen dataclass and pytree, for what every call builds: a module takes 50 µs to."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _split(arguments: Any) -> tuple[list[Any], Any]:
    """The leaves to trace, and all else in hashable form."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = [leaf if isinstance(leaf, _TRACED) else None for leaf in leaves]
    traced = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in traced]
    others = tuple(
        leaf if kept is None else None for leaf, kept in zip(leaves, traced, strict=True)
    )
    return traced, (structure, others)


class compiled(Generic[Arguments, Result]):
    """Like `equinox.filter_jit` for a function that returns arrays, with less overhead."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        def flat(traced: list[Any], static: Any) -> Result:
            self.traces += 1
            structure, others = static
            pairs = zip(traced, others, strict=True)
            leaves = [other if leaf is None else leaf for leaf, other in pairs]
            arguments, options = jax.tree.unflatten(structure, leaves)
            return function(*arguments, **options)

        functools.update_wrapper(self, function)
        flat.__name__ = function.__name__  # for profiles
        self.traces, self._jitted = 0, jax.jit(flat, static_argnums=1)

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return self._jitted(*_split((arguments, options)))

    def prepare(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> None:
        """Compile for these arguments, and run nothing."""
        self._jitted.lower(*_split((arguments, options))).compile()
