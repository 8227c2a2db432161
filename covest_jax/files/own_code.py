"""The arrays of a user's functions, modules and subclasses, as plain data. Their code stays out."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from covest_jax.core.description import as_words
from covest_jax.core.parameters import named_modules

TYPE = "own code"


class NeedsCode(Exception):
    """The file is sound, but `like` does not supply what it needs."""


class Own:
    """It hides a part from `describe`, which would take it for one of the library's."""

    def __init__(self, part: PyTree) -> None:
        self.part = part


def _name(part: PyTree) -> str:
    if eqx.is_array_like(part):  # A memory may be one array, whose class depends on where it lies.
        return "array"
    return "function" if isinstance(part, jax.tree_util.Partial) else type(part).__name__


def _is_key(leaf: object) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]


def _numbers_in(part: PyTree) -> dict[str, Any]:
    found = jax.tree_util.tree_leaves_with_path(part)
    return {jax.tree_util.keystr(path): leaf for path, leaf in found if eqx.is_array_like(leaf)}


def _settings_in(part: PyTree) -> dict[str, str]:
    """List the static fields that are plain values. They count as code, but can be compared."""
    return {
        f"{name}.{field.name}".lstrip("."): repr(value)
        for name, module, _ in named_modules(part)
        for field in dataclasses.fields(module)
        if field.metadata.get("static")
        and isinstance(value := getattr(module, field.name), bool | int | float | str)
    }


def described(part: PyTree) -> dict[str, Any]:
    def one(leaf: Any) -> dict[str, Any]:
        array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        if array.dtype.kind == "c":
            raise ValueError(f"{_name(part)} cannot be saved: it holds complex numbers.")
        values = array if array.dtype.kind in "biuf" else array.astype(np.float32)
        return {
            "dtype": array.dtype.name,
            "shape": array.shape,
            "values": as_words(values.ravel().tolist()),
        }

    arrays = {path: one(leaf) for path, leaf in _numbers_in(part).items()}
    return {"type": TYPE, "class": _name(part), "arrays": arrays, "settings": _settings_in(part)}


def rebuilt(node: dict[str, Any], like: PyTree) -> PyTree:
    """Put the stored arrays into a copy of `like`."""
    name, stored = node["class"], node["arrays"]
    if like is None or _name(like) != name:
        found = "none was given" if like is None else f"it has a {_name(like)} there"
        raise NeedsCode(
            f"holds the arrays of a {name!s:.60}, but not its code. Pass an estimator that is "
            f"built in the same way as `like`; {found}."
        )
    own = _numbers_in(like)
    shapes = {
        path: np.shape(jax.random.key_data(a) if _is_key(a) else a) for path, a in own.items()
    }
    for path in sorted(own.keys() | stored.keys()):
        saved = tuple(stored[path]["shape"]) if path in stored else None
        if saved != shapes.get(path):
            raise NeedsCode(
                f"holds a {name}{path} of shape {saved}, but that of `like` has shape "
                f"{shapes.get(path)}. Build `like` with the same sizes."
            )
    for path, value in _settings_in(like).items():
        if (saved := node["settings"].get(path, value)) != value:
            raise NeedsCode(
                f"holds a {name} whose static {path} is {saved!s:.60}, but that of `like` is "
                f"{value}. Build `like` with the same settings."
            )

    def restored(path: Any, leaf: Any) -> Any:
        if (entry := stored.get(jax.tree_util.keystr(path))) is None:
            return leaf
        values = [float(own) if isinstance(own, str) else own for own in entry["values"]]
        array = np.array(values, jnp.dtype(str(entry["dtype"]))).reshape(entry["shape"])
        if _is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        if not eqx.is_array(leaf):
            return array.item()
        # JAX might narrow float64, so that stays in NumPy.
        return jnp.asarray(array) if isinstance(leaf, jax.Array) and array.itemsize < 8 else array

    return jax.tree_util.tree_map_with_path(restored, like)
