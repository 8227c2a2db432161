"""Unconstrained coordinates for parameters, in which a step of 1 is a moderate change."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Values
from covest_jax.core.parameters import Named, named_leaves
from covest_jax.estimators.base import Estimator

Point = Float[np.ndarray, " k"]

# A parameter that runs off stops at exp(±_FARTHEST) of its start, short of overflow.
_FARTHEST = 120.0
# Log-likelihoods are far sharper in a period than in a variance or a scale.
_PERIOD_UNIT = 0.1
# At an end of its range a parameter has no gradient, so it starts this far inside.
_MARGIN = 0.02


class Slot(NamedTuple):
    """One learnt parameter."""

    name: str
    leaf: int
    kind: str  # "log", "logit", "tanh", "cholesky", "inverse" or "linear"
    role: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        if self.kind == "cholesky":
            return self.shape[0] * (self.shape[0] + 1) // 2
        return int(np.prod(self.shape))

    def value(self, free: Float[Array, " size"], unit: Values) -> Array:
        if self.kind == "cholesky":
            lower = jnp.zeros(self.shape).at[np.tril_indices(self.shape[0])].set(free)
            root = unit[:, None] * (jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diag(lower) / 2)))
            return root @ root.T
        free = free.reshape(self.shape)
        if self.kind == "log":
            free = free * _PERIOD_UNIT if self.role == "period" else free
            return unit * jnp.exp(jnp.clip(free, -_FARTHEST, _FARTHEST))
        if self.kind == "inverse":
            # γ⁻² is then free², so least squares is the ordinary point 0.
            return unit * jax.lax.rsqrt(free**2 + 1e-40)
        if self.kind == "tanh":
            return jnp.tanh(jnp.clip(free, -15, 15))
        return jax.nn.sigmoid(free) if self.kind == "logit" else unit * free

    def free(self, value: Values, unit: Values) -> Point:
        value = np.asarray(value, np.float64)
        if self.kind == "cholesky":
            root = np.linalg.cholesky(value / np.outer(unit, unit) + 1e-12 * np.eye(len(unit)))
            lower = np.tril(root, -1) + np.diag(2 * np.log(np.diag(root)))
            return lower[np.tril_indices(len(unit))]
        if self.kind == "log":
            free = np.log(np.maximum(value / unit, 1e-12 * (value == 0)))
            return free.ravel() / (_PERIOD_UNIT if self.role == "period" else 1)
        if self.kind == "inverse":
            return np.maximum(unit / value, _MARGIN).ravel()
        if self.kind == "tanh":
            return np.arctanh(np.where(abs(value) == 1, value * (1 - _MARGIN), value)).ravel()
        if self.kind == "logit":
            inside = np.where(value == 1, 1 - _MARGIN, np.where(value == 0, _MARGIN, value))
            return np.log(inside / (1 - inside)).ravel()
        return (value / unit).ravel()


def _slot(leaf: int, named: Named, spread: float) -> tuple[Slot, np.ndarray]:
    value, (allowed, role, _) = np.asarray(named.value, np.float64), named.spec
    unit = np.where(value == 0, np.abs(value).max(), value)
    kind = {"probability": "logit", "correlation": "tanh", "level": "inverse", "real": "linear"}
    if allowed == "variance" and value.ndim == 2:
        slot = Slot(named.name, leaf, "cholesky", role, value.shape)
        return slot, np.sqrt(np.diag(unit))
    if allowed == "level":
        unit = np.where(np.isfinite(value), value, spread)
    elif allowed == "real":
        unit = np.asarray(spread if named.name == "mean" else np.abs(value).max() or 1.0)
    return Slot(named.name, leaf, kind.get(allowed, "log"), role, value.shape), unit


class Coordinates(eqx.Module):
    """The map between a flat vector and an estimator with some parameters replaced."""

    template: Estimator
    units: tuple[Values, ...]
    slots: tuple[Slot, ...] = eqx.field(static=True)

    @staticmethod
    def of(estimator: Estimator, learnt: dict[str, Named], spread: float) -> "Coordinates":
        """`spread` is the size of the data, which is the natural step for a mean."""
        leaves = enumerate(named_leaves(estimator))
        pairs = [_slot(leaf, named, spread) for leaf, named in leaves if named.name in learnt]
        return Coordinates(estimator, tuple(u for _, u in pairs), tuple(s for s, _ in pairs))

    @property
    def spans(self) -> list[slice]:
        ends = itertools.accumulate((slot.size for slot in self.slots), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def owners(self) -> list[Slot]:
        """The slot of each coordinate."""
        return [slot for slot in self.slots for _ in range(slot.size)]

    def values(self, point: Float[Any, " k"]) -> dict[str, Array]:
        triples = zip(self.slots, self.spans, self.units, strict=True)
        return {slot.name: slot.value(point[span], unit) for slot, span, unit in triples}

    def with_values(self, values: dict[str, Any]) -> Estimator:
        leaves, structure = jax.tree.flatten(self.template)
        for slot in self.slots:
            leaves[slot.leaf] = values[slot.name]
        return jax.tree.unflatten(structure, leaves)

    def point(self, estimator: Estimator) -> Point:
        leaves, pairs = jax.tree.leaves(estimator), zip(self.slots, self.units, strict=True)
        return np.concatenate([slot.free(leaves[slot.leaf], unit) for slot, unit in pairs])
