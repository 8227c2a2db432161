"""`jax.jit` for functions of modules, with as little as possible to do on each call."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from covest_jax._xla import compiler_options
from covest_jax.core.arrays import is_traced
from covest_jax.core.unstable import as_varying, is_top_level, varying_axes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Static = tuple[PyTreeDef, tuple[Hashable, ...]]

# Python floats are traced too, so that a new value never recompiles.
_TRACED = (jax.Array, np.ndarray, np.generic, float)


_IS_OWN_PROGRAM = contextvars.ContextVar("is_own_program", default=False)


def is_own_program() -> bool:
    """Whether the outermost trace is the library's, whose program runs on the default device."""
    return _IS_OWN_PROGRAM.get()


@dataclass_transform(frozen_default=True)
def plain_tree(cls: type[Result]) -> type[Result]:
    """Make a frozen dataclass that is a pytree.

    It is for objects that every call builds, since an Equinox module takes 50 µs to build.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class compiled(Generic[Arguments, Result]):
    """Like `equinox.filter_jit` for a function that returns arrays, with less overhead."""

    #: The command line sets this to a `cli.programs.Programs`, which spares later runs the tracing.
    store: ClassVar[Callable[..., Callable[..., Any] | None] | None] = None

    def __init__(
        self, function: Callable[Arguments, Result], xla: dict[str, int] | None = None
    ) -> None:
        def jitted(is_outermost: bool) -> Any:
            def flat(traced: list[object], static: Static) -> Result:
                structure, others = static
                pairs = zip(traced, others, strict=True)
                leaves = [other if leaf is None else leaf for leaf, other in pairs]
                arguments, keywords = jax.tree.unflatten(structure, leaves)
                token = _IS_OWN_PROGRAM.set(is_outermost or is_own_program())
                try:
                    return function(*arguments, **keywords)
                finally:
                    _IS_OWN_PROGRAM.reset(token)

            flat.__name__ = function.__name__  # Profiles show this name.
            # JAX accepts compiler options only on the outermost `jit`.
            return jax.jit(flat, static_argnums=1, compiler_options=xla if is_outermost else None)

        functools.update_wrapper(self, function)
        self._xla, self._nested, self._outermost = xla, jitted(False), jitted(True)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        traced = [leaf if isinstance(leaf, _TRACED) else None for leaf in leaves]
        traced = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in traced]
        others = tuple(None if isinstance(leaf, _TRACED) else leaf for leaf in leaves)
        jitted: Any = self._outermost if is_top_level() else self._nested
        if compiled.store and self._xla is not None and is_top_level():
            stored = compiled.store(self._nested, self._xla, traced, (structure, others))
            jitted = jitted if stored is None else lambda traced, _: stored(traced)
        axes = frozenset().union(*map(varying_axes, traced))
        if not axes:
            # A value past the range of float32 becomes infinite, which the checks then report.
            with np.errstate(over="ignore"), _collector_paused():
                return jitted(traced, (structure, others))
        # Under `jax.shard_map`, a loop that starts from a constant would fail JAX's check of which
        # values differ between devices. So none is labelled so inside, and every result is.
        result = jitted([_unlabelled(leaf, axes) for leaf in traced], (structure, others))
        return jax.tree.map(lambda leaf: as_varying(leaf, axes), result)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many objects that Python's collector would take a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _unlabelled(value: Any, axes: frozenset[str]) -> Any:
    if not is_traced(value):
        return value
    # This cast makes the gradient of a shared parameter a sum over the devices.
    if missing := tuple(axes - varying_axes(value)):
        value = jax.lax.pcast(value, missing, to="varying")
    return as_varying(value, frozenset())


def tuned(function: Callable[Arguments, Result]) -> compiled[Arguments, Result]:
    """Compile with the XLA options that suit recursions. They would slow random draws."""
    return compiled(function, compiler_options(jax.__version_info__))
