"""Starting values that come from the data."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from covest_jax.core.parameters import Named, named_leaves, named_modules
from covest_jax.kernels import IntegratedWiener
from covest_jax.model.record import Record

Tree = TypeVar("Tree")


class Sizes(NamedTuple):
    """The rough sizes of a record."""

    variance: float
    roughness: float  # the variance that white noise alone would need
    step: float
    span: float

    @staticmethod
    def of(record: Record, has_channels: bool) -> "Sizes":
        y = np.asarray(record.y)
        y = np.moveaxis(y, -1, 0) if has_channels else y
        known, changes = y[np.isfinite(y)], np.diff(np.where(np.isfinite(y), y, np.nan))
        changes = changes[np.isfinite(changes)]
        variance = (known.var() or np.mean(known**2) or 1.0) if known.size else 1.0
        roughness = (np.mean(changes**2) / 2 if changes.size else 0.0) or variance
        steps = np.diff(record.timeline.times)
        step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
        return Sizes(float(variance), float(roughness), float(step), float(max(steps.sum(), step)))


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
        if named.name not in names or np.ndim(named.value) > 1:
            return named.value
        if named.spec.role == "scale":
            rank = (len(scales) - 1) / 2 - scales.index(named.name)
            place = reach + 0.6 * rank / len(scales)
            value = sizes.step * (sizes.span / sizes.step) ** place
        elif named.spec.role != "variance":
            return named.value
        elif owner == "noise":
            value = sizes.roughness / 2 * (sizes.step if field == "intensity" else 1)
        elif field == "intensity":
            power = 3 if isinstance(owners[owner], IntegratedWiener) else 1
            value = sizes.variance / sizes.span**power
        else:
            value = sizes.variance
        return np.full(np.shape(named.value), value)

    return jax.tree.unflatten(jax.tree.structure(tree), [start(named) for named in leaves])
