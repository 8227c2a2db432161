"""Keeping traced programs between runs of the command.

JAX's own cache keeps what XLA compiles, but a program must be traced to be looked up there, and
tracing is most of a small job.
"""

import contextlib
import enum
import functools
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.export
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from covest_jax.core.errors import Faults, Status
from covest_jax.core.io import atomically
from covest_jax.core.jit import Static, compiled
from covest_jax.estimators.paths import Outcome

# A large job gains little, and its check of the free memory is made while it is traced.
_MOST_VALUES = 2**18
# An estimate of a short series is made once, so optimizing it takes longer than it saves.
_MOST_UNOPTIMIZED = 2**11
_DIGEST_BYTES = 32


def _as_json(value: object) -> bytes:
    return json.dumps(value).encode()


def _kinds_from(text: bytes) -> tuple[tuple[tuple[Status, str], ...]]:
    return (tuple((Status(code), message) for code, message in json.loads(text)[0]),)


jax.export.register_namedtuple_serialization(Outcome, serialized_name="covest_jax.Outcome")
jax.export.register_pytree_node_serialization(
    Faults,
    serialized_name="covest_jax.Faults",
    serialize_auxdata=_as_json,
    deserialize_auxdata=_kinds_from,
)


def _spelt(value: object) -> object:
    """Spell out a static value in full, or raise `TypeError`. A `repr` might round or omit."""
    if isinstance(value, PyTreeDef):
        return _spelt((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return [_spelt(each) for each in value]
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    is_marker = type(value).__module__.startswith("equinox") and not isinstance(value, eqx.Module)
    if value is None or isinstance(value, str | int | float | enum.Enum) or is_marker:
        return repr(value)
    raise TypeError(f"A {type(value).__name__} has no stable name.")


@functools.cache
def _surroundings() -> object:
    """Describe all that shapes a trace, besides its arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith("JAX_"))
    versions = [module.__version__ for module in (jax, eqx, np)]
    return code, settings, versions, jax.default_backend(), jax.device_count()


class Programs:
    """A folder of exported programs. Any that cannot be read or written is traced as usual."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._found: dict[object, Callable[..., PyTree] | None] = {}

    def __call__(
        self, traceable: PyTree, xla: dict[str, int], traced: list[PyTree], static: Static
    ) -> Callable[..., PyTree] | None:
        """Give `traceable(traced, static)` as a function of `traced`, if it can be kept."""
        shapes = tuple(None if own is None else jax.typeof(own) for own in traced)
        key = traceable.__name__, shapes, static
        if key not in self._found:
            values = sum(own.size for own in shapes if own is not None)
            is_small = values <= _MOST_VALUES
            kept = self._exported(traceable, traced, static, repr(shapes)) if is_small else None
            if traceable.__name__ == "run_trials" and values <= _MOST_UNOPTIMIZED:
                xla = xla | {"xla_backend_optimization_level": 0}
            self._found[key] = None if kept is None else jax.jit(kept.call, compiler_options=xla)
        return self._found[key]

    def _exported(
        self, traceable: PyTree, traced: list[PyTree], static: Static, shapes: str
    ) -> jax.export.Exported | None:
        try:
            name = hashlib.sha256(_as_json([_surroundings(), shapes, _spelt(static)])).hexdigest()
        except TypeError:
            return None
        path = self._folder / f"{traceable.__name__}-{name}"
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            digest, program = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(program).digest() == digest:
                return jax.export.deserialize(bytearray(program))
        try:
            exported = jax.export.export(traceable)(traced, static)
            program = bytes(exported.serialize())
        except (NotImplementedError, ValueError):  # A program with a callback cannot be exported.
            return None
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomically(path) as temporary:
                temporary.write_bytes(hashlib.sha256(program).digest() + program)
        return exported


@contextlib.contextmanager
def kept_between_runs() -> Iterator[None]:
    """Keep programs beside JAX's compilation cache, unless that is turned off."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    compiled.store = Programs(Path(folder, "traced")) if folder else None
    try:
        yield
    finally:
        compiled.store = None
