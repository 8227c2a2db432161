"""A loss as a function of unconstrained coordinates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from covest_jax.core.compiling import compiled
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.losses import Loss


class Evaluation(NamedTuple):
    """Where the estimator fails, as at too small a γ, the value is infinite."""

    point: Point
    value: float
    gradient: Point
    parameters: dict[str, np.ndarray]


class Objective(eqx.Module):
    coordinates: Coordinates
    loss: Loss

    def __call__(self, point: Float[Array, " k"], step: Int[Array, ""]) -> Float[Array, ""]:
        return self.loss(self.coordinates.with_values(self.coordinates.values(point)), step)

    def at(self, point: Point, step: int = 0) -> Evaluation:
        value, gradient, parameters = jax.device_get(_evaluate(self, point, np.asarray(step)))
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return Evaluation(point, float(value) if usable else np.inf, gradient, parameters)

    def notable(self, here: Evaluation) -> float:
        return self.loss.notable(here.value)

    def estimator(self, here: Evaluation, like: Estimator) -> Estimator:
        """With the options of `like`, which the fit may have changed for its own use."""
        leaves = jax.tree.leaves(self.coordinates.with_values(here.parameters))
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


@compiled
def _evaluate(
    objective: Objective, point: Float[Any, " k"], step: Int[Any, ""]
) -> tuple[Array, Array, dict[str, Array]]:
    value, gradient = jax.value_and_grad(objective)(point, step)
    return value, gradient, objective.coordinates.values(point)
