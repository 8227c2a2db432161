"""Turning what users pass into arrays."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from typing_extensions import TypeAliasType

from covest_jax.core.unstable import Tracer, is_top_level

# These hold NumPy arrays while they are concrete, and JAX arrays inside a transformation.
# The two kinds share no type that a checker could follow through arithmetic. `help` shows
# a TypeAliasType by its name, where a plain alias would fill the screen.
Scalar = TypeAliasType("Scalar", Float[Any, ""])
Values = TypeAliasType("Values", Float[Any, "..."])
Flags: TypeAlias = Bool[Any, "..."]
Indices: TypeAlias = Int[Any, "..."]
#: Numbers as users give them: an array, nested lists, or a pandas object.
Numbers = TypeAliasType("Numbers", ArrayLike | jax.Array)
Tree = TypeVar("Tree")


def float_type() -> np.dtype:
    """JAX's default float type, in which everything is computed."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def epsilon() -> float:
    """The relative rounding error of `float_type`."""
    return float(np.finfo(float_type()).eps)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_wide(tree: object) -> bool:
    """Whether it holds float64 values on the host, while JAX would compute in float32."""
    leaves = jax.tree.leaves(tree) if float_type() == np.float32 else []
    return any(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in leaves)


def namespace(*values: object) -> ModuleType:
    """Choose `jax.numpy` for traced values, and otherwise NumPy, which spares a compilation."""
    return jnp if is_traced(values) else np


def as_floats(value: object, name: str) -> Values:
    """Numbers as a float array, with masked and missing entries as NaN.

    Values from the host stay in float64 whatever JAX's precision is at this moment.
    """
    if isinstance(value, jax.Array):
        array: Values = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        array = np.ma.filled(value.astype(np.float64), np.nan)
    else:
        array = _from_host(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as two channels.")
    if isinstance(array, jax.Array):
        return array if array.dtype == float_type() else array.astype(float_type())
    return array.astype(np.float64, copy=False)


def readable(array: Values) -> Values:
    """Move a concrete JAX array to the host while tracing, where its operators would be traced."""
    if not isinstance(array, jax.Array) or is_traced(array) or is_top_level():
        return array
    return np.asarray(array, np.float64) if array.is_fully_addressable else array


def _from_host(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if (array.dtype.kind == "O" and value is not None) or array.dtype == jnp.bfloat16:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or a rectangular array of numbers: {error}"
        ) from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {value!r:.60}.")
    return array


def traceable(tree: Tree) -> Tree:
    """Make arrays of Python floats, so that a new value does not recompile."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def whole_number(value: Any, name: str, minimum: int) -> int:
    """A count that fixes a shape, and so must be known when tracing."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Pass an int.")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)
