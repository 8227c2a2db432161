"""Centring the regressors that lie far from 0, such as calendar years, with no change to the model.

Beside an unknown level, such a regressor is nearly a constant, and float32 cannot tell the two
apart. So the level's state takes up X₀·β, and the regressors become X - X₀. That is the change of
state x' = (I + N) x, whose inverse is I - N, and which leaves the transition as it is.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from covest_jax.core.arrays import Values
from covest_jax.kernels import LocalLevel, LocalTrend, Regression
from covest_jax.kernels.base import leaves_of, parts_of
from covest_jax.linalg import Dense, Factor, Matrix
from covest_jax.model.model import Model
from covest_jax.model.schedule import Schedule, part_starts


def centred(model: Model, schedule: Schedule) -> tuple[Model, Matrix | None]:
    """Return the model with centred regressors, and N on the signal's states if any moved."""
    kernels, parts = leaves_of(model.signal), parts_of(model.signal)
    far = [i for i, own in enumerate(kernels) if getattr(own, "_far", None) is not None]
    # A stream of format version 1 holds no factor, and its state is not centred.
    is_old = schedule.resumed and not isinstance(schedule.resumed.covariance, Factor)
    if not far or is_old or len(kernels) != len(parts) or model.signal.shape:
        return model, None
    starts = part_starts(model, schedule)
    levels: list[tuple[int, Values]] = []
    for start, own in zip(starts, kernels, strict=False):
        if isinstance(own, LocalLevel | LocalTrend):
            levels.insert(0, (start, 1.0))
        if isinstance(own, Regression) and own._constant is not None:
            levels.append((start + own._constant, own.X[0, own._constant]))
    if not levels:
        return model, None
    (row, weight), shift, moved = levels[0], jnp.zeros((starts[-1], starts[-1])), []
    for i in far:
        regression, taken = kernels[i].centred()  # type: ignore[attr-defined]
        shift = shift.at[row, starts[i] : starts[i + 1]].set(taken / jax.lax.stop_gradient(weight))
        moved.append(regression)
    model = eqx.tree_at(lambda own: [leaves_of(own.signal)[i] for i in far], model, moved)
    return model, Dense(shift)
