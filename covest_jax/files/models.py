"""Estimators and streams as JSON. Loading only builds known classes from numbers."""

import dataclasses
import itertools
import json
import types
from typing import Any

import diffrax
import equinox as eqx
import jax

import covest_jax as cj
from covest_jax import kernels
from covest_jax.core.arrays import is_traced
from covest_jax.core.description import describe
from covest_jax.core.io import PathLike, atomically, read_bytes
from covest_jax.core.parameters import Parameterized
from covest_jax.estimators.stream import blank_update_memory
from covest_jax.files import own_code

#: A file that needs nothing of version 2 is written as version 1, which earlier releases read.
FORMAT, VERSION = "covest_jax model", 2
LARGEST_MODEL = 256 * 2**20

_PLAIN = cj.Estimator.concrete()  # This is the class of `Estimator(model)`.
_ESTIMATORS = (
    _PLAIN,
    cj.Discrete,
    cj.Continuous,
    cj.HInfinity,
    cj.DiscreteHInfinity,
    cj.Detector,
    cj.Extended,
    cj.Field,
    cj.Recursive,
    cj.Stream,
)
_KERNELS = [getattr(kernels, name) for name in kernels.__all__]
_UNSAVED = kernels.Kernel, kernels.Stationary, kernels.SemiDegenerate
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*_ESTIMATORS, cj.Model, cj.White, cj.Correlated, cj.Outliers, *_KERNELS)
    if isinstance(kind, type) and kind not in _UNSAVED
}
_DIFFRAX_KINDS = diffrax.AbstractSolver, diffrax.AbstractStepSizeController, diffrax.AbstractAdjoint


def _diffrax_type(name: str) -> Any:
    kind = vars(diffrax).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, _DIFFRAX_KINDS) else None


def _is_own(node: object) -> bool:
    if isinstance(node, Parameterized):
        return _TYPES.get(type(node).__name__) is not type(node)
    return callable(node) or isinstance(node, own_code.Own)


def _describe_foreign(node: Any) -> dict[str, Any]:
    if isinstance(node, own_code.Own):
        return own_code.described(node.part)
    kind = type(node)
    if _diffrax_type(kind.__name__) is kind:
        values = ((f, getattr(node, f.name)) for f in dataclasses.fields(node) if f.init)
        plain = {
            f.name: v for f, v in values if isinstance(v, int | float | str) and v != f.default
        }
        try:
            if eqx.tree_equal(kind(**plain), node):
                return {"type": f"diffrax.{kind.__name__}", **plain}
        except TypeError:
            pass
    raise ValueError(f"{kind.__name__} cannot be saved: it holds more than numbers. Leave it out.")


def _build(node: Any, like: Any) -> Any:
    """`like` is the part at the same place in the estimator that supplies the code, if any."""
    if isinstance(node, dict):
        name = str(node.get("type"))
        if name == own_code.TYPE:
            return own_code.rebuilt(node, like)
        if name == "Stream" and isinstance(like, cj.Estimator):
            like = types.SimpleNamespace(estimator=like, memory=blank_update_memory(like))
        package, _, bare = name.rpartition(".")
        kind = _diffrax_type(bare) if package == "diffrax" else _TYPES.get(name)
        if kind is None:
            raise ValueError(f"it names the unknown type {name!r:.40}")
        fields = {key: own for key, own in node.items() if key != "type"}
        known = {field.name for field in dataclasses.fields(kind)}
        return kind(
            **{
                key: _build(own, getattr(like, key, None) if key in known else None)
                for key, own in fields.items()
            }
        )
    if isinstance(node, list):
        others = itertools.chain(like if isinstance(like, tuple) else (), itertools.repeat(None))
        parts = list(map(_build, node, others))
        return tuple(parts) if parts and isinstance(node[0], dict) else parts
    return float(node) if node in ("inf", "-inf", "nan") else node


def _readable(node: object, indent: str = "") -> str:
    """Indented, but with each array of numbers on one line."""
    inner = indent + "  "
    if isinstance(node, dict):
        lines = [
            f"{inner}{json.dumps(key)}: {_readable(value, inner)}" for key, value in node.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(node, list) and node and isinstance(node[0], dict):
        return "[\n" + ",\n".join(inner + _readable(part, inner) for part in node) + f"\n{indent}]"
    return json.dumps(node, allow_nan=False)


def save(path: PathLike, estimator: "cj.Estimator | cj.Stream") -> None:
    """Write an estimator or a `Stream` as JSON, atomically.

    Of your own functions, modules and subclasses it writes the arrays, and never the code. `load`
    then needs `like`. An array that a function merely closes over counts as a part of its code.

    Args:
        path: the file to write.
        estimator: what to save. `load` gives it back bit for bit.
    """
    if not isinstance(estimator, cj.Estimator | cj.Stream):
        remedy = " Pass its `.estimator`." * hasattr(estimator, "estimator")
        raise TypeError(
            "save takes a path and then an estimator or a Stream, got "
            f"{type(estimator).__name__}.{remedy}"
        )
    if is_traced(estimator):
        raise TypeError("save needs concrete values: call it outside jit, vmap and grad.")
    marked, is_stream = estimator, isinstance(estimator, cj.Stream)
    if is_stream and (memory := estimator.memory) is not None:  # type: ignore[union-attr]
        marked = dataclasses.replace(estimator, memory=own_code.Own(memory))  # type: ignore[call-arg, arg-type]
    marked = jax.tree.map(
        lambda node: (
            own_code.Own(node) if _is_own(node) and not isinstance(node, own_code.Own) else node
        ),
        marked,
        is_leaf=_is_own,
    )
    is_new = is_stream or any(map(_is_own, jax.tree.leaves(marked)))
    content = describe(marked, _describe_foreign)
    try:
        _build(content, estimator)
    except (ValueError, TypeError) as error:
        raise ValueError(f"This cannot be saved, because it would not load: {error}") from None
    text = (
        _readable({"format": FORMAT, "version": VERSION if is_new else 1, "content": content})
        + "\n"
    )
    if len(text) > LARGEST_MODEL:
        raise ValueError(
            f"The model would take more than the limit of {LARGEST_MODEL // 2**20} MiB."
        )
    with atomically(path) as temporary:
        temporary.write_text(text, "utf-8")


def load(path: PathLike, *, like: "cj.Estimator | cj.Stream | None" = None) -> Any:
    """Read what `save` wrote, with this or any earlier release. Nothing in the file is run.

    Args:
        path: the file to read.
        like: an estimator that is built as the saved one was, with any values. It supplies the code
            of your own functions, modules and subclasses, and the file supplies their arrays.

    Returns:
        The estimator or the `Stream`.
    """
    data = read_bytes(path, LARGEST_MODEL)
    try:
        document = json.loads(data)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it does not name the format")
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise ValueError("it has no valid version")
        built = _build(document.get("content"), like) if version <= VERSION else None
        if version <= VERSION and not isinstance(built, cj.Estimator | cj.Stream):
            raise ValueError("it holds no estimator")
    except own_code.NeedsCode as error:
        raise ValueError(f"{path} {error}") from None
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise ValueError(f"{path} is damaged, or is not a covest_jax model file: {error}") from None
    if version > VERSION:
        raise ValueError(f"{path} has the newer format version {version}. Upgrade covest_jax.")
    return built
