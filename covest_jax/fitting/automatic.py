"""Models for a scalar series, started from nothing but its data."""

from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Float

from covest_jax.core.parameters import named_leaves, named_modules
from covest_jax.core.spectrum import cycles
from covest_jax.core.times import as_timeline
from covest_jax.fitting.starts import Sizes, from_data
from covest_jax.kernels import DampedCosine, Exponential, Kernel, Matern32, Product
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.record import Record

Series = Float[np.ndarray, " N"]

_MOST_CYCLES = 2


def started_model(kernel: Kernel, omitted: Iterable[str], y: Series, t: Series) -> Model:
    """A model whose noise, mean and `omitted` kernel parameters suit the data."""
    model = Model(kernel, White(1.0), mean=np.nanmean(y))
    names = {f"signal.{name}" for name in omitted} | {"noise.variance"}
    for module in named_modules(model):
        if isinstance(module.value, Product):  # its first factor alone carries the size
            later = tuple(f"{module.name}.{i}." for i in range(1, len(module.value.parts)))
            names -= {n for n in names if n.startswith(later) and n.endswith(".variance")}
    sizes = Sizes.of(Record(y, as_timeline(t), True), has_channels=False)
    model = from_data(model, names, sizes)
    leaves = named_leaves(model)
    periods = [n.name for n in leaves if n.name in names and n.spec.role == "period"]
    found = [cycle.period for cycle in cycles(t, y, len(periods))] if periods else []
    fallback = (sizes.span / (i + 2) for i in range(len(periods)))
    chosen = dict(zip(periods, map(np.asarray, [*found, *fallback]), strict=False))
    return jax.tree.unflatten(
        jax.tree.structure(model), [chosen.get(n.name, n.value) for n in leaves]
    )


def candidate_models(y: Series, t: Series) -> list[Model]:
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
