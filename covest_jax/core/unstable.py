"""Every name of JAX, Equinox and diffrax that may change without notice, in one place."""

import contextlib
import functools
import importlib
import operator
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import equinox.internal
import jax
import numpy as np
from jax.custom_batching import custom_vmap as custom_vmap
from jax.custom_derivatives import SymbolicZero as SymbolicZero
from jax.extend.core import Primitive, get_opaque_trace_state, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, xla
from jaxtyping import Array, Bool

if TYPE_CHECKING:
    from equinox._module._module import _ModuleMeta as ModuleMeta
else:
    ModuleMeta = type(eqx.Module)

__all__ = ["ModuleMeta", "SymbolicZero", "custom_vmap"]

Tracer = jax.core.Tracer
#: Whether a flag is set in any lane of any enclosing `vmap`.
any_under_vmap = equinox.internal.unvmap_any
#: It makes a new array of the same value, which XLA never copies.
fresh_copy = jax.lax.copy_p.bind

# The first import may happen inside `jit`, so the state is read in a clean context.
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def _convert_for_each_precision() -> None:
    """Let JAX convert one NumPy array to float32 and to float64, if it does not by itself.

    It keeps one copy of an array that a traced function closes over, in the precision that came
    first. A user's function would then fail in `fit` after `filter`, or the other way round.
    """
    canonical, probe = importlib.import_module("jax._src.dtypes").canonicalize_value, np.zeros(1)
    with jax.enable_x64(False):
        narrow = canonical(probe)
    with jax.enable_x64(True):
        if canonical(probe).dtype == np.float64:
            return
    sources, copies = (weakref.WeakValueDictionary[Any, np.ndarray]() for _ in range(2))

    def convert(array: np.ndarray) -> np.ndarray:
        """Give the same copy while it lives, so that a program holds each constant once."""
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype
        copy = copies.get(key) if sources.get(key) is array else None
        if copy is None:
            copy = copies[key] = type(narrow)(np.asarray(array, dtype))
            sources[key] = array
        return copy

    xla.canonicalize_dtype_handlers[np.ndarray] = convert


with contextlib.suppress(AttributeError, ImportError):
    _convert_for_each_precision()


def is_top_level() -> bool:
    """Whether no `jit`, loop or other transformation is tracing the caller."""
    return get_opaque_trace_state() == _TOP_LEVEL


def is_vmapped(value: object) -> bool:
    """Whether the innermost transformation of a value is `jax.vmap`."""
    return type(value).__name__ == "BatchTracer"


def is_differentiated(tree: object) -> bool:
    """Whether the innermost transformation of all is a derivative, in some leaf of the tree."""
    kinds = "JVPTracer", "LinearizeTracer"
    moving = [leaf for leaf in jax.tree.leaves(tree) if type(leaf).__name__ in kinds]
    # A loop or a `jit` that closes over such a leaf would give its copy a type of its own.
    return bool(moving) and type(fresh_copy(moving[0])).__name__ in kinds


def batched_with(sources: Any, tree: Any) -> Any:
    """Put the axis of any `vmap` of the sources first in each leaf. XLA removes this again.

    JAX fails if a `custom_jvp` and its rule disagree on where their results have that axis.
    """
    flags = (leaf.ravel()[0] == 0 for leaf in jax.tree.leaves(sources))
    flag = functools.reduce(operator.or_, flags, np.False_)
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def taylor_series(function: Callable[[Array], Array], point: Array, series: list[Array]) -> Any:
    return importlib.import_module("jax.experimental.jet").jet(function, (point,), (series,))


def multihost() -> Any:
    return importlib.import_module("jax.experimental.multihost_utils")


def backend_has_started() -> bool:
    bridge = importlib.import_module("jax._src.xla_bridge")
    return getattr(bridge, "backends_are_initialized", lambda: False)()


def _lower_spans_devices(context: Any) -> list[Any]:
    axes = context.module_context.axis_context
    count = getattr(axes, "num_devices", None) or getattr(getattr(axes, "mesh", None), "size", None)
    return [mlir.ir_constant(np.asarray((count or jax.device_count()) > 1))]


_spans_devices = Primitive("covest_spans_devices")
_spans_devices.def_impl(lambda: np.asarray(False))
_spans_devices.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_spans_devices, _lower_spans_devices)


def spans_devices() -> Bool[Array, ""]:
    """Whether the program runs on several devices, which is known only once it is compiled."""
    return _spans_devices.bind()


def varying_axes(value: object) -> frozenset[str]:
    """Name the axes of an enclosing `jax.shard_map` along which a value may differ."""
    if not isinstance(value, Tracer):
        return frozenset()
    return getattr(getattr(jax.typeof(value), "manual_axis_type", None), "varying", frozenset())


def _retyped(kind: Any, axes: frozenset[str]) -> Any:
    return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))


def _transpose_retype(change: Any, value: Any, axes: frozenset[str]) -> list[Array]:
    return [_retype.bind(change, axes=value.aval.manual_axis_type.varying)]


_retype = Primitive("covest_retype")
_retype.def_impl(lambda value, axes: value)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, value, axes: [value])
ad.deflinear2(_retype, _transpose_retype)
batching.defvectorized(_retype)


def as_varying(value: Any, axes: frozenset[str]) -> Array:
    """Relabel the axes along which a value differs. Its gradient is relabelled back, not summed."""
    return _retype.bind(value, axes=axes)


def _run_ruled(*values: Any, jaxpr: Any, rule: Any) -> Any:
    return jaxpr_as_fun(jaxpr)(*values)


def _differentiate_ruled(values: Any, tangents: Any, *, jaxpr: Any, rule: Any) -> Any:
    results = _ruled.bind(*values, jaxpr=jaxpr, rule=rule)
    changes = rule(list(values), results, [None if type(t) is ad.Zero else t for t in tangents])
    zeros = (ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results)
    return results, [zero if own is None else own for own, zero in zip(changes, zeros, strict=True)]


def _map_ruled(values: Any, axes: Any, *, jaxpr: Any, rule: Any) -> Any:
    mapped = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*values)
    results = _ruled.bind(*values, jaxpr=mapped, rule=jax.vmap(rule, (list(axes), 0, list(axes))))
    return results, [0] * len(results)


_ruled = Primitive("covest_ruled")
_ruled.multiple_results = True
_ruled.def_impl(_run_ruled)
_ruled.def_abstract_eval(lambda *_, jaxpr, rule: jaxpr.out_avals)
mlir.register_lowering(_ruled, mlir.lower_fun(_run_ruled, multiple_results=True))
ad.primitive_jvps[_ruled] = _differentiate_ruled
batching.primitive_batchers[_ruled] = _map_ruled


def with_derivative(function: Callable[[Any], Any], rule: Callable[..., Any], tree: Any) -> Any:
    """Call a function whose derivative is `rule(tree, result, tangents)`, with `None` for a zero.

    Inside a loop, reverse mode would drop the rule of a `custom_jvp` before a second derivative.
    """
    given: Any = jax.tree.structure(tree)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(tree)
    made: Any = jax.tree.structure(shapes)

    def flat(values: Any, results: Any, tangents: Any) -> Any:
        changes = rule(given.unflatten(values), made.unflatten(results), given.unflatten(tangents))
        return made.flatten_up_to(changes)

    return made.unflatten(_ruled.bind(*jax.tree.leaves(tree), jaxpr=jaxpr, rule=flat))


def stable_controller(longest: Callable[[Any, Array], Any], **options: Any) -> Any:
    """Make a `diffrax.PIDController` that takes no step longer than `longest(t, y)`."""
    return _stable_controller_type()(longest=longest, **options)


@functools.cache
def _stable_controller_type() -> type:
    import diffrax

    class StableController(diffrax.PIDController):
        longest: Callable[[Any, Array], Any] = eqx.field(kw_only=True)

        def adapt_step_size(self, t0: Any, t1: Any, y0: Any, *rest: Any) -> Any:  # type: ignore[override]
            keep, start, end, *others = super().adapt_step_size(t0, t1, y0, *rest)
            limit = start + jax.lax.stop_gradient(self.longest(t0, y0))
            return keep, start, jax.numpy.where(limit < end, limit, end), *others

    return StableController
