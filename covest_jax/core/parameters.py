"""Parameters: their ranges, their names, and the modules that hold them."""

import dataclasses
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from covest_jax.core.arrays import (
    Flags,
    Values,
    as_floats,
    is_traced,
    namespace,
    readable,
    whole_number,
)
from covest_jax.core.errors import Check, Status, raise_known

Range = Literal[
    "real",
    "positive",
    "variance",
    "prior",
    "probability",
    "fraction",
    "correlation",
    "level",
    "deviation",
]
Role = Literal[
    "plain",
    "variance",
    "factor",
    "amplitude",
    "scale",
    "period",
    "basis",
    "coefficient",
    "optional",
    "setting",
]

_RANGES: dict[Range, tuple[str, Callable[[Values], Flags]]] = {
    "real": ("be finite", lambda x: abs(x) < np.inf),
    "positive": ("be positive and finite", lambda x: (x > 0) & (x < np.inf)),
    "variance": ("be finite and not negative", lambda x: (x >= 0) & (x < np.inf)),
    "prior": ("not be negative (it may be infinite)", lambda x: x >= 0),
    "fraction": ("be at least 0 and less than 1", lambda x: (x >= 0) & (x < 1)),
    "probability": ("lie between 0 and 1", lambda x: (x >= 0) & (x <= 1)),
    "correlation": ("lie between -1 and 1", lambda x: abs(x) <= 1),
    "level": ("be positive (it may be infinite)", lambda x: x > 0),
    "deviation": ("be finite and not negative, or NaN", lambda x: ~((x < 0) | (x == np.inf))),
}


class Chart(NamedTuple):
    """Free coordinates for an array whose entries are bound together, as by stability."""

    value: Callable[[Values, Values], Values]  # It takes the coordinates and the unit.
    free: Callable[[Values, Values], Values]  # It takes the value and the unit.
    unit: Callable[[Values], Values] = np.ones_like  # It takes the starting value.
    fewest: int = 1  # A shorter array needs no more than its range.


class Spec(NamedTuple):
    """What is known of a parameter apart from its value.

    `role` tells `fit` how the parameter bears on the data: the covariance is linear
    in a "variance" or a "factor" and quadratic in an "amplitude"; a "scale" or a
    "period" is a time; a "basis" shapes the unknowns of a diffuse start, and is learnt only
    when it is named; a "coefficient" may be of any size or sign; an "optional" one is learnt
    only when it is named; a "setting" is never learnt.
    """

    range: Range = "real"
    role: Role = "plain"
    scalar: bool = False
    chart: Chart | None = None


def parameter(
    range: Range = "real", role: Role = "plain", *, scalar: bool = True, **options: Any
) -> Any:
    """Declare a field as a parameter, to be checked on use and kept in range by `fit`.

    Args:
        range: "real", "positive", "variance" (zero allowed) or "probability".
        role: "variance", "scale" (a correlation time), "period" or "plain".
        scalar: whether arrays are refused.
        **options: these are passed to `equinox.field`, such as `default`.

    Returns:
        A field for the body of a kernel's class.
    """
    return eqx.field(metadata={"spec": Spec(range, role, scalar)}, **options)


def charted_field(range: Range, chart: Chart, **options: Any) -> Any:
    return eqx.field(metadata={"spec": Spec(range, chart=chart)}, **options)


def variance_field(**options: Any) -> Any:
    return parameter("variance", "variance", **options)


def scale_field(**options: Any) -> Any:
    return parameter("positive", "scale", **options)


def count_field(name: str, **options: Any) -> Any:
    return eqx.field(static=True, converter=lambda n: whole_number(n, name, 1), **options)


def derived_field(default: object = None, **options: Any) -> Any:
    """Declare a field that follows from others or from a call, and is neither shown nor saved."""
    return eqx.field(default=default, kw_only=True, metadata={"derived": True}, **options)


def unnamed_field(**options: Any) -> Any:
    """Declare a field whose own name is left out of the names of the parameters below it."""
    return eqx.field(metadata={"unnamed": True}, **options)


class Named(NamedTuple):
    name: str
    value: PyTree
    spec: Spec


@jax.tree_util.register_pytree_node_class
class _BoundMethod:
    """A method whose module is traced with it.

    `help` shows it as a function, which Python 3.13 does for no subclass of `functools.partial`.
    """

    def __init__(self, function: Callable[..., Any], module: object) -> None:
        self.func, self.args = function, (module,)
        self.__name__, self.__doc__ = function.__name__, function.__doc__

    @property
    def __call__(self) -> Callable[..., Any]:
        # A method here would add a frame to each traceback, and misplace warnings.
        return types.MethodType(self.func, *self.args)

    def __repr__(self) -> str:
        return repr(self.__call__)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Callable[..., Any]]:
        return self.args, self.func

    @classmethod
    def tree_unflatten(cls, function: Callable[..., Any], children: Any) -> "_BoundMethod":
        return cls(function, *children)

    def __get__(self, *_: object) -> "_BoundMethod":
        return self

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.__call__)


class Parameterized(eqx.Module):
    """A module whose parameters become arrays, and are checked, when it is built."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            spec, value = field.metadata.get("spec"), getattr(self, field.name)
            if spec is None or value is None or callable(value):
                continue
            name = f"{type(self).__name__}'s {field.name}"
            value = readable(as_floats(value, name))
            if spec.scalar and value.ndim:
                raise ValueError(
                    f"{name} must be one number, got shape {value.shape}. "
                    "For a batch of parameters, use jax.vmap."
                )
            if isinstance(value, np.ndarray):
                value = value.copy()  # The caller may change theirs later.
            object.__setattr__(self, field.name, value)
            if not is_traced(value):
                raise_known([_range_check(Named(name, np.asarray(value), spec))])
        self.validate()

    def validate(self) -> None:
        """Raise for shapes or combinations that cannot work."""

    def checks(self) -> list[Check]:
        """Conditions on the values beyond each parameter's own range."""
        return []

    def __getattribute__(self, name: str) -> Any:
        # A bound method must be a pytree. Equinox's own kind takes up to 0.3 ms to build.
        found = object.__getattribute__(self, name)
        if type(found) is not types.MethodType or found.__self__ is not self or name[:2] == "__":
            return found
        return _BoundMethod(found.__func__, self)

    def __hash__(self) -> int:
        # Arrays have no hash, but `jax.jit(estimator.filter)` needs one.
        return id(self)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={show(value)}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) is not None and "derived" not in field.metadata
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def show(value: Values) -> str:
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    if value.ndim == 0:
        return f"{float(value):.6g}"
    if value.size > 16:
        return f"<array {value.shape}>"
    return "[" + ", ".join(show(np.asarray(row)) for row in value) + "]"


def _range_check(named: Named) -> Check:
    requirement, contains = _RANGES[named.spec.range]
    xp = namespace(named.value)
    inside = contains(named.value)
    if named.spec.range in ("variance", "prior") and named.value.ndim >= 2:
        # Off the diagonal, a covariance may be negative.
        off_diagonal = np.eye(named.value.shape[-2], named.value.shape[-1]) == 0
        inside = inside | (off_diagonal & xp.isfinite(named.value))
    culprit = named.value
    if culprit.ndim:
        inside, culprit = inside.all(), xp.where(inside, -np.inf, culprit).max(initial=-np.inf)
    name = {"_initial.0": "initial's mean", "_initial.1": "initial's covariance"}.get(named.name)
    message = f"{name or named.name} must {requirement}, got {{}}."
    return Check(~inside, Status.BAD_PARAMETER, message, culprit)


def _walk(node: object, name: str, spec: Spec) -> Iterator[Named]:
    """Every module and leaf under `node`, in the order of `jax.tree.leaves`."""

    def below(part: object) -> str:
        return f"{name}.{part}" if name else str(part)

    if isinstance(node, eqx.Module):
        yield Named(name, node, spec)
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                yield from _walk(
                    getattr(node, field.name),
                    name if field.metadata.get("unnamed") else below(field.name),
                    field.metadata.get(
                        "spec", Spec(role="setting" if "derived" in field.metadata else "plain")
                    ),
                )
    elif isinstance(node, tuple | list):
        for position, part in enumerate(node):
            yield from _walk(part, below(position), spec)
    else:
        spec = Spec() if callable(node) else spec  # The range is that of a function's result.
        for path, leaf in jax.tree_util.tree_leaves_with_path(node):
            key = jax.tree_util.keystr(path, simple=True, separator=".")
            yield Named(below(key) if key else name, leaf, spec)


def named_leaves(tree: object) -> list[Named]:
    """The leaves of `tree`, with names such as "signal.0.scale"."""
    return [n for n in _walk(tree, "", Spec()) if not isinstance(n.value, eqx.Module)]


def named_modules(tree: object) -> list[Named]:
    return [n for n in _walk(tree, "", Spec()) if isinstance(n.value, eqx.Module)]


def parameter_checks(tree: object) -> list[Check]:
    """Every check on the parameters, for values that bypassed a constructor."""
    checks = [_range_check(n) for n in named_leaves(tree) if eqx.is_inexact_array(n.value)]
    for module in named_modules(tree):
        if isinstance(module.value, Parameterized):
            checks += module.value.checks()
    return checks


def as_pytree(function: Callable[..., Values]) -> Callable[..., Values]:
    """Wrap a plain function, so that a module which holds it passes through `jax.jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def arity(function: Any) -> int:
    """Count the arguments that a user's function gets: those that it requires, and at least one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return max(sum(p.default is p.empty for p in positional), 1)


def call_with_some(function: Any, *arguments: object) -> Any:
    return function(*arguments[: arity(function)])


def numbers_or_function(given: Values) -> Values:
    return as_pytree(given) if callable(given) else given


def covariance_check(matrix: Values, name: str) -> Check:
    """Whether square matrices are symmetric and positive semidefinite."""
    matrix = jax.lax.stop_gradient(matrix) if is_traced(matrix) else np.asarray(matrix)
    xp = namespace(matrix)
    deviation = xp.sqrt(abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    deviation = xp.where(deviation > 0, deviation, 1)
    correlation = matrix / deviation[..., :, None] / deviation[..., None, :]
    slack = 1e-5 if matrix.dtype == np.float32 else 1e-7
    asymmetric = (abs(correlation - xp.swapaxes(correlation, -1, -2)) > slack).any()
    indefinite = (xp.linalg.eigvalsh(correlation) < -slack).any()
    message = f"{name} must be a symmetric, positive semidefinite matrix."
    return Check(asymmetric | indefinite, Status.BAD_PARAMETER, message)
