"""A loss whose learnt covariance matrices are kept diagonal."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Indices
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.losses import Evaluation, Objective


def _kept(full: Coordinates) -> Bool[np.ndarray, " k"]:
    return full.logarithms | np.array([slot.kind != "covariance" for slot in full.owners])


class _Coordinates(Coordinates):
    full: Coordinates

    def point(self, estimator: Estimator) -> Point:
        return self.full.point(estimator)[_kept(self.full)]


class Diagonal(Objective):
    """It has the coordinates of a fit of vectors, but runs the program compiled for matrices."""

    coordinates: _Coordinates

    @staticmethod
    def of(objective: Objective) -> "Diagonal | None":
        """Return `None` if no correlation is learnt."""
        full = objective.coordinates
        if _kept(full).all():
            return None
        slots = tuple(slot.diagonal if slot.kind == "covariance" else slot for slot in full.slots)
        own = _Coordinates(full.template, full.units, slots, full)
        return Diagonal(own, objective.loss, objective.priors)

    @property
    def _full(self) -> Objective:
        return Objective(self.coordinates.full, self.loss, self.priors)

    def embedded(self, point: Point) -> Point:
        kept = _kept(self.coordinates.full)
        found = np.zeros(len(kept))
        found[kept] = point
        return found

    def __call__(self, point: Float[Array, " k"], step: Indices = 0) -> Float[Array, ""]:
        kept = _kept(self.coordinates.full)
        return self._full(jnp.zeros(len(kept)).at[np.flatnonzero(kept)].set(point), step)

    def at(self, point: Point, step: int = 0) -> Evaluation:
        found = self._full.at(self.embedded(point), step)
        return found._replace(point=point, gradient=found.gradient[_kept(self.coordinates.full)])
