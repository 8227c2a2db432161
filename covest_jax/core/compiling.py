"""`jax.jit` for functions of modules, with as little as possible to do on each call."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from covest_jax._xla import compiler_options
from covest_jax.core.arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Python floats are traced too, so that a new value never recompiles.
_TRACED = (jax.Array, np.ndarray, np.generic, float)
with jax.core.eval_context():  # a first use inside `jit` imports this module there
    _TOP_LEVEL = get_opaque_trace_state()
_listener = contextvars.ContextVar[tuple[Any, Any]]("listener", default=(None, None))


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

    def __init__(
        self, function: Callable[Arguments, Result], xla: dict[str, Any] | None = None
    ) -> None:
        def flat(traced: list[Any], static: Any) -> Result:
            structure, others = static
            pairs = zip(traced, others, strict=True)
            leaves = [other if leaf is None else leaf for leaf, other in pairs]
            arguments, options = jax.tree.unflatten(structure, leaves)
            result = function(*arguments, **options)
            watched, when_traced = _listener.get()
            if watched is self and is_traced(result):
                when_traced(result)
            return result

        functools.update_wrapper(self, function)
        flat.__name__ = function.__name__  # for profiles
        self._nested = jax.jit(flat, static_argnums=1)  # JAX refuses options there
        self._outermost = jax.jit(flat, static_argnums=1, compiler_options=xla)

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        jitted = self._outermost if is_top_level() else self._nested
        return jitted(*_split((arguments, options)))

    def lower(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> jax.stages.Lowered:
        """Calls with such arguments will use what this compiles to."""
        return self._outermost.lower(*_split((arguments, options)))

    def with_sequel(
        self,
        sequel: Callable[[Result], jax.stages.Lowered],
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> Result:
        """Call it. If that compiles, also compile what `sequel` lowers from a blank result."""

        def when_traced(result: Result) -> None:
            blank = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), result)
            beside = threading.Thread(target=sequel(blank).compile)
            with contextlib.suppress(RuntimeError):  # Python starts no thread while it exits
                beside.start()
                cleanup.callback(beside.join)

        with contextlib.ExitStack() as cleanup:
            cleanup.callback(_listener.reset, _listener.set((self, when_traced)))
            return self(*arguments, **options)


def tuned(function: Callable[Arguments, Result]) -> compiled[Arguments, Result]:
    """With the options that suit recursions. They would slow the drawing of random numbers."""
    return compiled(function, compiler_options(jax.__version_info__))


def is_top_level() -> bool:
    """Whether no `jit`, loop or other transformation is tracing the caller."""
    return get_opaque_trace_state() == _TOP_LEVEL
