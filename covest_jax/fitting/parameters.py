"""Which parameters a fit moves, and the unconstrained coordinates in which it moves them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Values, namespace
from covest_jax.core.parameters import Named, Parameterized, Spec, named_leaves, named_modules
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.detector import Detector
from covest_jax.fitting.covariances import from_angles, to_angles
from covest_jax.kernels import (
    LinearSystem,
    Mixture,
    Product,
    Scaled,
    Separable,
    StateSpace,
    Sum,
    levinson,
)
from covest_jax.kernels.base import diffuse_names
from covest_jax.kernels.carma import from_routh, to_routh
from covest_jax.model.noise import Correlated

Names = str | Iterable[str] | None

_DEFAULT = ("signal", "noise", "colored", "update")
_MULTIPLIED = (Product, Separable)
_OF_ANY_SIZE = ("amplitude", "coefficient")
_VARIANCES = ("variance", "prior")
_SIZES = ("variance", "factor", "amplitude")
# A module with more numbers than this is printed as a whole.
_MOST_LISTED = 16


class Choice(NamedTuple):
    learnt: dict[str, Named]
    notes: list[str]


def _is_under(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith(prefix + ".")


def _known(estimator: Estimator, asked: list[str]) -> dict[str, Named]:
    """Name the parameters. An array is taken entry by entry if a name reaches into it."""
    known = {}
    for named in named_leaves(estimator):
        name, value, spec = named
        if not eqx.is_inexact_array(value) or spec.role == "setting" or not value.size:
            continue
        if not any(other.startswith(f"{name}.") for other in asked):
            known[name] = named
            continue
        for index in np.ndindex(value.shape):
            entry = ".".join([name, *map(str, index)])
            off_diagonal = spec.range in _VARIANCES and len(set(index[-2:])) > 1
            own = Spec() if off_diagonal or spec.role == "autoregression" else spec
            known[entry] = Named(entry, np.asarray(value)[index], own)
    return known


def _mirrored(names: Names, estimator: Estimator) -> list[str]:
    """List the names. An entry of a covariance matrix brings its mirror image with it."""
    listed = [names] if isinstance(names, str) else [str(name) for name in names or ()]
    covariances = [n.name for n in named_leaves(estimator) if _is_covariance(n)]
    entries = [name.rsplit(".", 2) for name in listed]
    return listed + [
        f"{e[0]}.{e[2]}.{e[1]}" for e in entries if len(e) == 3 and e[0] in covariances
    ]


def _is_covariance(named: Named) -> bool:
    return named.spec.range in _VARIANCES and np.ndim(named.value) == 2


def _has_size(named: Named) -> bool:
    return named.spec.range in _VARIANCES and 0 < np.abs(named.value).sum() < np.inf


def _check_known(prefixes: list[str], known: dict[str, Named], argument: str) -> None:
    for prefix in prefixes:
        if not any(_is_under(name, prefix) for name in known):
            raise ValueError(
                f"Unknown name {prefix!r} in `{argument}`. The parameters are "
                f"{', '.join(known):.1000}; a prefix such as 'signal' names all under it."
            )


def _children(kernel: object, name: str) -> list[tuple[object, str]]:
    if isinstance(kernel, Scaled | Correlated):
        return [(kernel.kernel, name)]
    if isinstance(kernel, Separable):
        axes = enumerate(kernel.spatial) if isinstance(kernel.spatial, tuple) else ()
        spatial: list[tuple[object, str]] = [(part, f"{name}.spatial.{i}") for i, part in axes]
        return [
            (kernel.temporal, f"{name}.temporal"),
            *(spatial or [(kernel.spatial, f"{name}.spatial")]),
        ]
    if isinstance(kernel, Sum | Product | Mixture):
        return [(part, f"{name}.{i}") for i, part in enumerate(kernel.parts)]
    return []


def _own_size(kernel: object, name: str) -> str:
    return f"{name}.factor" if isinstance(kernel, Scaled) else f"{name}.weights"


def _sizes(name: str, learnt: dict[str, Named]) -> list[str]:
    return [n for n, named in learnt.items() if _is_under(n, name) and named.spec.role in _SIZES]


def _can_scale(kernel: object, name: str, learnt: dict[str, Named]) -> bool:
    """Whether the learnt parameters can multiply this whole kernel by a number."""
    children = _children(kernel, name)
    if isinstance(kernel, LinearSystem) and kernel.initial_variance is not None:
        return f"{name}.Q" in learnt and np.isin(kernel.initial_variance, (0, np.inf)).all().item()
    if not children:
        return bool(_sizes(name, learnt))
    combine = any if isinstance(kernel, _MULTIPLIED) else all
    return _own_size(kernel, name) in learnt or combine(_can_scale(*c, learnt) for c in children)


def _repeated_sizes(kernel: object, name: str, learnt: dict[str, Named]) -> Iterator[str]:
    """Parameters that only repeat what another one does."""
    children = _children(kernel, name)
    scalable = [child for child in children if _can_scale(*child, learnt)]
    if isinstance(kernel, Scaled) and scalable:
        yield f"{name}.factor"
    if isinstance(kernel, StateSpace) and not kernel.shape and f"{name}.B" in learnt:
        yield f"{name}.C"
    if isinstance(kernel, _MULTIPLIED) or f"{name}.weights" in learnt:
        for _, part in scalable[isinstance(kernel, _MULTIPLIED) :]:
            yield from [size for size in _sizes(part, learnt) if not learnt[size].value.ndim][:1]
    for child in children:
        yield from _repeated_sizes(*child, learnt)


def _has_mean(estimator: Estimator) -> bool:
    model = estimator.model
    is_driven = any(own.B is not None or np.any(own.initial_mean) for own in model.linear_systems)
    return is_driven or callable(model.mean) or bool(np.any(model.mean))


def _learns_mean(learnt: dict[str, Named]) -> bool:
    return any(_is_under(name, "mean") for name in learnt)


def shapes_unknowns(estimator: Estimator, learnt: dict[str, Named]) -> bool:
    """Whether a learnt parameter changes how the unknowns of a diffuse start are observed."""
    shaping = (
        named.spec.role == "basis" or {"observation", "weights", "A", "C"} & set(name.split("."))
        for name, named in learnt.items()
    )
    return bool(diffuse_names(estimator)) and any(shaping)


def _refuse_blind_p(estimator: Estimator, learnt: dict[str, Named]) -> None:
    model = estimator.model
    mean_tells = _has_mean(estimator) and not _learns_mean(learnt)
    mean_tells = mean_tells or model.persistence is not None
    if "p" in learnt and not mean_tells and _can_scale(model.signal, "signal", learnt):
        raise ValueError(
            "p cannot be identified: without a known, non-zero mean, second moments cannot "
            "tell p from the signal's variance. Pass `truth`, fit a Detector, or hold the "
            "signal's variance with `fixed`."
        )


def _free_common_scale(estimator: Estimator, learnt: dict[str, Named]) -> str | None:
    """A variance to hold, when scaling them all together would leave the MSE the same."""
    model = estimator.model
    centred = not _has_mean(estimator) and not _learns_mean(learnt)
    certain = np.all(np.asarray(model.p) == 1) and "p" not in learnt
    free = (
        estimator.scale_free
        and (centred or certain)
        and _can_scale(model.signal, "signal", learnt)
        and (model.colored is None or _can_scale(model.colored, "colored", learnt))
        and _sizes("noise", learnt)
        and model.noise.errors is None
        and (model.outliers is None or "outliers.variance" in learnt)
    )
    candidates = _sizes("noise", learnt) + _sizes("signal", learnt) if free else []
    return next((name for name in candidates if not learnt[name].value.ndim), None)


def choose(
    estimator: Estimator, learn: Names, fixed: Names, *, blind: bool, scale_free: bool
) -> Choice:
    """Resolve `learn` and `fixed`, for a loss that is `blind` to the truth or `scale_free`."""
    wanted, unwanted = _mirrored(learn, estimator), _mirrored(fixed, estimator)
    known = _known(estimator, wanted + unwanted)
    _check_known(wanted, known, "learn")
    _check_known(unwanted, known, "fixed")
    if learn is None:  # To other estimators, outliers are no more than further noise.
        wanted = [*_DEFAULT, *["outliers"] * isinstance(estimator, Detector)]
    owners = {named.name: named.value for named in named_modules(estimator)}
    learnt = {
        name: named
        for name, named in known.items()
        if any(_is_under(name, prefix) for prefix in wanted)
        and not any(_is_under(name, prefix) for prefix in unwanted)
    }
    notes = []

    def hold(name: str | None, reason: str) -> None:
        if name in learnt:
            del learnt[name]
            notes.append(f"{name} is held fixed: {reason}.")

    arrays = [n.name for n in named_leaves(estimator) if _has_size(n)]
    for name, named in list(learnt.items()):
        owner, is_zero = owners.get(name.rpartition(".")[0]), not np.any(named.value)
        is_diffuse = getattr(owner, "diffuse", False)
        is_fixed_part = is_diffuse and is_zero and named.spec.range == "variance"
        is_structure = named.spec.role in ("basis", "optional") or is_fixed_part
        # A number in one of Equinox's layers is a setting, such as the rate of a dropout.
        is_structure |= type(owner).__module__.startswith("equinox.") and not np.ndim(named.value)
        varies_in_time = isinstance(owner, LinearSystem) and np.ndim(named.value) == 3
        if is_structure and name not in wanted:  # A choice of structure needs no note.
            del learnt[name]
        elif name.split(".")[0] in estimator.model.per_sample() or varies_in_time:
            hold(name, "it has one value per sample")
        elif np.isinf(named.value).any() and named.spec.range == "prior":
            hold(name, "it is infinite")
        elif any(_is_under(name, array) for array in arrays):
            continue  # A single zero takes its unit from the array's other variances.
        elif named.spec.range in _VARIANCES and is_zero:
            hold(name, "it is zero; start it above zero to learn it")
    for field in ("signal", "colored"):
        for name in list(_repeated_sizes(getattr(estimator.model, field), field, learnt)):
            if name not in wanted:
                hold(name, "another parameter sets the same size")
    if blind and estimator.linear:
        _refuse_blind_p(estimator, learnt)
    if scale_free:
        reason = "the MSE does not change when all variances are scaled together"
        hold(_free_common_scale(estimator, learnt), reason)
    if not learnt:
        raise ValueError(" ".join(["There is nothing left to learn.", *notes]))
    return Choice(learnt, notes)


def networks_of(estimator: Estimator, values: Mapping[str, Values]) -> dict[str, str]:
    """Find, for each learnt array, the outermost module of many weights that holds it."""
    found: dict[str, str] = {}
    for name, module, _ in named_modules(estimator):
        own = [key for key in values if _is_under(key, name) and key not in found]
        is_large = sum(values[key].size for key in own) > _MOST_LISTED
        is_layer = type(module).__module__.startswith("equinox.")
        if is_layer or (is_large and not isinstance(module, Parameterized)):
            found |= dict.fromkeys(own, name)
    return found


def resolved_priors(priors: Mapping[str, Any], learnt: dict[str, Named]) -> dict[str, Any]:
    """Give a function to each learnt parameter that a name or a prefix in `priors` covers."""
    found: dict[str, Any] = {}
    for prefix, density in sorted(priors.items()):
        names = [name for name in learnt if _is_under(name, prefix)]
        density = getattr(density, "log_prob", density)
        if not names:
            raise ValueError(
                f"priors names {prefix!r}, but the learnt parameters are {', '.join(learnt)}."
            )
        if not callable(density):
            raise TypeError(
                f"The prior of {prefix!r} must be a log-density function, got {density!r}."
            )
        found |= dict.fromkeys(names, density)
    return found


Point = Float[np.ndarray, " k"]

# A parameter that runs off stops at exp(±_FARTHEST) of its start, short of overflow.
_FARTHEST = 120.0
# Log-likelihoods are far sharper in a period than in a variance or a scale.
_PERIOD_UNIT = 0.1
# At an end of its range a parameter has no gradient, so it starts this far inside.
_MARGIN = 0.02


Kind = Literal["log", "logit", "tanh", "covariance", "inverse", "linear", "reflections", "routh"]
_KINDS: dict[str, Kind] = {
    "probability": "logit",
    "fraction": "logit",
    "correlation": "tanh",
    "level": "inverse",
    "real": "linear",
}


def log_range(unit: Values) -> tuple[float, Values]:
    """Bound the logarithm of a value over its unit. However tiny its start, it may grow past 1."""
    return -_FARTHEST, _FARTHEST - namespace(unit).log(unit).clip(max=0)


class Slot(NamedTuple):
    """One learnt parameter."""

    name: str
    leaf: int
    kind: Kind
    role: str
    shape: tuple[int, ...]
    #: The entries of the leaf that it sets, if it is not the whole leaf.
    entries: tuple[tuple[int, ...], ...] = ()

    @property
    def size(self) -> int:
        if self.kind == "covariance":
            return self.shape[0] * (self.shape[0] + 1) // 2
        return int(np.prod(self.shape))

    @property
    def logarithms(self) -> Bool[np.ndarray, " size"]:
        """Which coordinates are logarithms. A covariance has its variances first, then angles."""
        if self.kind == "covariance":
            return np.arange(self.size) < self.shape[0]
        return np.full(self.size, self.kind == "log")

    @property
    def diagonal(self) -> "Slot":
        """The slot that a covariance's diagonal would have as a vector."""
        return self._replace(kind="log", shape=self.shape[:1])

    @property
    def is_period(self) -> bool:
        return self.role in ("period", "basis")

    @property
    def log_unit(self) -> float:
        """How far a logarithm moves when its coordinate moves by 1."""
        return _PERIOD_UNIT if self.is_period else 1.0

    def picked(self, leaf: Values) -> Values:
        return leaf[self.entries[0]] if self.entries else leaf

    def placed(self, value: Values, leaf: Values) -> Values:
        if not self.entries:
            return value
        chosen = np.zeros(leaf.shape, bool)
        chosen[tuple(np.transpose(self.entries))] = True
        return namespace(value, leaf).where(chosen, value, leaf)

    def value(self, free: Float[Array, " size"], unit: Values) -> Array:
        if self.kind == "covariance":
            return from_angles(self.diagonal.value(free[: len(unit)], unit), free[len(unit) :])
        free = free.reshape(self.shape)
        if self.kind == "log":
            return unit * jnp.exp(jnp.clip(free * self.log_unit, *log_range(unit)))
        if self.kind == "routh":
            return from_routh(unit * jnp.exp(jnp.clip(free, -_FARTHEST / 4, _FARTHEST / 4)))
        if self.kind == "inverse":
            # γ⁻² is then free², so least squares is the ordinary point 0.
            return unit * jax.lax.rsqrt(free**2 + 1e-40)
        if self.kind == "reflections":
            return levinson.from_reflections(1.0, jnp.tanh(jnp.clip(free, -15, 15))).coefficients
        if self.kind == "tanh":
            return jnp.tanh(jnp.clip(free, -15, 15))
        if self.role in _OF_ANY_SIZE:  # It may change its sign, or grow by many orders.
            return unit * jnp.sinh(jnp.clip(free, -_FARTHEST / 2, _FARTHEST / 2))
        return jax.nn.sigmoid(free) if self.kind == "logit" else unit * free

    def free(self, value: Values, unit: Values) -> Point:
        value = np.asarray(value, np.float64)
        if self.kind == "covariance":
            return np.append(self.diagonal.free(np.diag(value).clip(0), unit), to_angles(value))
        if self.kind == "log":
            free = np.log(np.maximum(value / unit, 1e-12 * (value == 0)))
            return free.ravel() / self.log_unit
        if self.kind == "routh":
            return np.log(to_routh(value) / unit)
        if self.kind == "inverse":
            return np.maximum(unit / value, _MARGIN).ravel()
        if self.kind == "reflections":
            return np.arctanh(levinson.to_reflections(value))
        if self.kind == "tanh":
            return np.arctanh(np.where(abs(value) == 1, value * (1 - _MARGIN), value)).ravel()
        if self.kind == "logit":
            inside = np.where(value == 1, 1 - _MARGIN, np.where(value == 0, _MARGIN, value))
            return np.log(inside / (1 - inside)).ravel()
        return (np.arcsinh(value / unit) if self.role in _OF_ANY_SIZE else value / unit).ravel()


def _slot(leaf: int, named: Named, largest: float, spread: float) -> tuple[Slot, np.ndarray]:
    value, (allowed, role, _) = np.asarray(named.value, np.float64), named.spec
    unit = np.where(value == 0, largest, value)
    if allowed in _VARIANCES and value.ndim == 2:
        slot = Slot(named.name, leaf, "covariance", role, value.shape)
        return slot, np.where(np.diag(value) > 0, np.diag(value), largest)
    if role == "stable" and value.size > 2:
        return Slot(named.name, leaf, "routh", role, value.shape), to_routh(value)
    if allowed == "level":
        unit = np.where(np.isfinite(value), value, spread)
    elif allowed == "real":
        unit = np.asarray(spread if re.fullmatch(r"mean(\.\d+)?", named.name) else largest or 1.0)
    kind = "reflections" if role == "autoregression" else _KINDS.get(allowed, "log")
    return Slot(named.name, leaf, kind, role, value.shape), unit


class Coordinates(eqx.Module):
    """The map between a flat vector and an estimator with some parameters replaced."""

    template: Estimator
    units: tuple[Values, ...]
    slots: tuple[Slot, ...] = eqx.field(static=True)

    @staticmethod
    def of(estimator: Estimator, learnt: dict[str, Named], spread: float) -> "Coordinates":
        """`spread` is the size of the data, which is the natural step for a mean."""
        pairs = []
        for leaf, whole in enumerate(named_leaves(estimator)):
            for name, named in learnt.items():
                if not _is_under(name, whole.name):
                    continue
                index = tuple(map(int, name.removeprefix(whole.name).split(".")[1:]))
                entries = {index, index[::-1]} if _is_covariance(whole) else {index}
                if index == max(entries):
                    slot, unit = _slot(leaf, named, np.abs(whole.value).max(), spread)
                    pairs.append((slot._replace(entries=tuple(entries) if index else ()), unit))
        return Coordinates(estimator, tuple(u for _, u in pairs), tuple(s for s, _ in pairs))

    @property
    def spans(self) -> list[slice]:
        ends = itertools.accumulate((slot.size for slot in self.slots), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def owners(self) -> list[Slot]:
        """The slot of each coordinate."""
        return [slot for slot in self.slots for _ in range(slot.size)]

    @property
    def logarithms(self) -> Bool[np.ndarray, " k"]:
        return np.concatenate([slot.logarithms for slot in self.slots])

    def values(self, point: Values) -> dict[str, Array]:
        triples = zip(self.slots, self.spans, self.units, strict=True)
        return {slot.name: slot.value(point[span], unit) for slot, span, unit in triples}

    def with_values(self, values: dict[str, Values]) -> Estimator:
        leaves, structure = jax.tree.flatten(self.template)
        for slot in self.slots:
            leaves[slot.leaf] = slot.placed(values[slot.name], leaves[slot.leaf])
        return jax.tree.unflatten(structure, leaves)

    def point(self, estimator: Estimator) -> Point:
        leaves, pairs = jax.tree.leaves(estimator), zip(self.slots, self.units, strict=True)
        return np.concatenate(
            [slot.free(slot.picked(leaves[slot.leaf]), unit) for slot, unit in pairs]
        )
