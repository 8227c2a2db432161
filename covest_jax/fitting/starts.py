"""Starting values, and whole starting models, that come from the data."""

from collections.abc import Container, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from covest_jax.core.arrays import Tree
from covest_jax.core.parameters import Named, named_leaves, named_modules
from covest_jax.core.periodogram import cycles
from covest_jax.core.times import as_timeline
from covest_jax.kernels import (
    CARMA,
    DampedCosine,
    DampedTrend,
    Exponential,
    IntegratedWiener,
    Kernel,
    LocalLevel,
    LocalTrend,
    Matern32,
    Product,
    Regression,
)
from covest_jax.kernels.base import kernels_in
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.record import Record


class Sizes(NamedTuple):
    """The rough sizes of a record."""

    variance: float
    roughness: float  # The variance that white noise alone would need.
    step: float
    span: float
    #: The roughness of each channel, since their units may differ.
    channels: Float[np.ndarray, " m"]

    @staticmethod
    def of(record: Record, has_channels: bool) -> "Sizes":
        y = np.asarray(record.y)
        y = np.moveaxis(y, -1, 0) if has_channels else y
        known, changes = y[np.isfinite(y)], np.diff(np.where(np.isfinite(y), y, np.nan))
        each = np.ma.masked_invalid(changes.reshape(len(y) if has_channels else 1, -1) ** 2 / 2)
        changes = changes[np.isfinite(changes)]
        variance = (known.var() or np.mean(known**2) or 1.0) if known.size else 1.0
        roughness = (np.mean(changes**2) / 2 if changes.size else 0.0) or variance
        steps = np.diff(record.timeline.times)
        step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
        channels = np.ma.masked_equal(each.mean(1), 0).filled(roughness)
        span = max(steps.sum(), step)
        return Sizes(float(variance), float(roughness), float(step), float(span), channels)


def from_data(tree: Tree, names: Iterable[str], sizes: Sizes, reach: float = 0.5) -> Tree:
    """Replace the named variances and scales by values that suit the data.

    `reach` places the scales between the step (0) and the span (1), in logarithms.
    Several scales are spread around it, so that equal kernels can grow apart.
    """
    names, leaves = set(names), named_leaves(tree)
    owners = {named.name: named.value for named in named_modules(tree)}
    scales = [n.name for n in leaves if n.name in names and n.spec.role == "scale"]

    def start(named: Named) -> object:
        owner, _, field = named.name.rpartition(".")
        if named.name not in names:
            return named.value
        roughness = sizes.channels if np.ndim(named.value) else sizes.roughness
        if named.spec.role == "scale":
            rank = (len(scales) - 1) / 2 - scales.index(named.name)
            place = reach + 0.6 * rank / len(scales)
            value = sizes.step * (sizes.span / sizes.step) ** place
        elif named.spec.role != "variance":
            return named.value
        elif owner == "noise":
            value = roughness / 2 * (sizes.step if field == "intensity" else 1)
        elif owner == "outliers":
            value = 10 * roughness
        elif field == "slope_variance":
            value = sizes.variance / sizes.span**2
        elif field.endswith("intensity"):
            kernel = owners[owner]
            power = 3 if isinstance(kernel, IntegratedWiener) or field != "intensity" else 1
            value = sizes.variance / sizes.span**power
            if isinstance(kernel, Regression):
                value = value / np.maximum(np.mean(kernel.X**2, 0), 1e-300)
                value = value if np.ndim(named.value) else value.min()
        else:
            value = sizes.variance
        is_matrix = np.ndim(named.value) == 2
        return value * (np.eye(len(named.value)) if is_matrix else np.ones(np.shape(named.value)))

    return jax.tree.unflatten(jax.tree.structure(tree), [start(named) for named in leaves])


def with_drawn_roots(
    tree: Tree, names: Container[str], sizes: Sizes, rng: np.random.Generator
) -> Tree:
    """Give each named CARMA stable roots within the data's band, and the data's variance."""
    drawn: dict[str, np.ndarray] = {}
    for name, kernel, _ in named_modules(tree):
        if isinstance(kernel, CARMA) and f"{name}.alpha" in names:
            pairs, single = divmod(len(kernel.alpha), 2)
            places = rng.random(pairs + 1) ** 2
            rates = np.pi / sizes.step * (4 * sizes.step / sizes.span) ** places
            roots = rates[:pairs] * (1j - 0.03 ** rng.random(pairs))
            alpha = np.poly([*roots, *roots.conj(), *-rates[pairs:][:single]]).real[:0:-1]
            gain = np.sqrt(sizes.variance / float(CARMA(alpha, kernel.beta)(0.0, 0.0) or 1))
            drawn |= {f"{name}.alpha": alpha, f"{name}.beta": gain * kernel.beta}
    leaves = [
        drawn.get(n.name, n.value) if n.name in names else n.value for n in named_leaves(tree)
    ]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


Samples = Float[np.ndarray, " N"]

_MOST_CYCLES = 2


def has_level(kernel: Kernel) -> bool:
    """Whether the kernel's own unknown level leaves nothing for a mean to do."""
    return any(
        isinstance(part, LocalLevel | LocalTrend | DampedTrend) for part in kernels_in(kernel)
    )


def started_model(kernel: Kernel, omitted: Iterable[str], y: Samples, t: Samples) -> Model:
    """A model whose noise, mean and `omitted` kernel parameters suit the data."""
    model = Model(kernel, White(1.0), mean=0.0 if has_level(kernel) else np.nanmean(y))
    names = {f"signal.{name}" for name in omitted} | {"noise.variance"}
    for module in named_modules(model):
        if isinstance(module.value, Product):  # Its first factor alone carries the size.
            later = tuple(f"{module.name}.{i}." for i in range(1, len(module.value.parts)))
            names -= {n for n in names if n.startswith(later) and n.endswith(".variance")}
    sizes = Sizes.of(Record(y, as_timeline(t), True), has_channels=False)
    model = from_data(model, names, sizes)
    leaves = named_leaves(model)
    periods = [n.name for n in leaves if n.name in names and n.spec.role in ("period", "basis")]
    found = [cycle.period for cycle in cycles(t, y, len(periods))] if periods else []
    fallback = (sizes.span / (i + 2) for i in range(len(periods)))
    chosen = dict(zip(periods, map(np.asarray, [*found, *fallback]), strict=False))
    values = [chosen.get(n.name, n.value) for n in leaves]
    return jax.tree.unflatten(jax.tree.structure(model), values)


def candidate_models(y: Samples, t: Samples) -> list[Model]:
    """A rough and a smooth kernel, and the smooth one with the cycles that stand out."""
    models = [
        started_model(kind(), ["variance", "scale"], y, t) for kind in (Exponential, Matern32)
    ]
    found = [cycle for cycle in cycles(t, y, _MOST_CYCLES) if cycle.significant]
    if found:
        smooth = models[-1]
        waves = [DampedCosine.of_cycle(cycle) for cycle in found]
        models.append(Model(sum(waves, smooth.signal), smooth.noise, mean=smooth.mean))
    return models
