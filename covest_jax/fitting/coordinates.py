"""The free coordinates in which an optimizer moves the learnt parameters."""

import itertools
import re
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Values, namespace
from covest_jax.core.parameters import Chart, Named, named_leaves
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.covariances import from_angles, to_angles
from covest_jax.fitting.parameters import VARIANCES, is_covariance, is_under

_OF_ANY_SIZE = ("amplitude", "coefficient")
Point = Float[np.ndarray, " k"]

# A parameter that runs off stops at exp(±_FARTHEST) of its start, short of overflow.
_FARTHEST = 120.0
# Log-likelihoods are far sharper in a period than in a variance or a scale.
_PERIOD_UNIT = 0.1
# At an end of its range a parameter has no gradient, so it starts this far inside.
_MARGIN = 0.02


Kind = Literal["log", "logit", "tanh", "covariance", "inverse", "linear", "charted"]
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
    chart: Chart | None = None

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
        if self.chart:
            return self.chart.value(free, unit)
        if self.kind == "inverse":
            # γ⁻² is then free², so least squares is the ordinary point 0.
            return unit * jax.lax.rsqrt(free**2 + 1e-40)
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
        if self.chart:
            return self.chart.free(value, unit)
        if self.kind == "inverse":
            return np.maximum(unit / value, _MARGIN).ravel()
        if self.kind == "tanh":
            return np.arctanh(np.where(abs(value) == 1, value * (1 - _MARGIN), value)).ravel()
        if self.kind == "logit":
            inside = np.where(value == 1, 1 - _MARGIN, np.where(value == 0, _MARGIN, value))
            return np.log(inside / (1 - inside)).ravel()
        return (np.arcsinh(value / unit) if self.role in _OF_ANY_SIZE else value / unit).ravel()


def _slot(leaf: int, named: Named, largest: float, spread: float) -> tuple[Slot, np.ndarray]:
    value, (allowed, role, _, chart) = np.asarray(named.value, np.float64), named.spec
    unit = np.where(value == 0, largest, value)
    if allowed in VARIANCES and value.ndim == 2:
        slot = Slot(named.name, leaf, "covariance", role, value.shape)
        return slot, np.where(np.diag(value) > 0, np.diag(value), largest)
    if chart and value.size >= chart.fewest:
        return Slot(named.name, leaf, "charted", role, value.shape, (), chart), chart.unit(value)
    if allowed == "level":
        unit = np.where(np.isfinite(value), value, spread)
    elif allowed == "real":
        unit = np.asarray(spread if re.fullmatch(r"mean(\.\d+)?", named.name) else largest or 1.0)
    return Slot(named.name, leaf, _KINDS.get(allowed, "log"), role, value.shape), unit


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
                if not is_under(name, whole.name):
                    continue
                index = tuple(map(int, name.removeprefix(whole.name).split(".")[1:]))
                entries = {index, index[::-1]} if is_covariance(whole) else {index}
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
