"""Verbs for what a linear estimator's gains say about two times at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.core.errors import Check
from covest_jax.core.times import Timeline
from covest_jax.estimators.verbs import FixedPoint, Result, Smooth, Verb
from covest_jax.kalman.diffuse import Augmented
from covest_jax.kalman.forward import Filtered, filter_means
from covest_jax.kalman.smoother import error_covariances, smooth
from covest_jax.model.model import Model
from covest_jax.model.schedule import Schedule


class TwoTimes(Verb):
    """It runs on a record whose samples are missing after `last`."""

    point: FixedPoint
    last: FixedPoint

    def padded(self, model: Model, longer: Timeline, length: int) -> None:
        """A negative index counts from the end, which padding would move."""

    def checks(self, model: Model, record: Schedule) -> list[Check]:
        return self.point.checks(model, record) + self.last.checks(model, record)

    def result(self, value: Array, filtered: Filtered) -> Result:
        """It has lost what the smoother's variances have. Its made-up samples do not count."""
        lost = Smooth().arrays(filtered)[2]._replace(means=0.0)
        return Result({"value": value}, {}, []).losing(lost)


class ImpulseResponse(TwoTimes):
    def __call__(self, filtered: Filtered, model: Model) -> Result:
        def estimate(y: Float[Array, "N m"]) -> Array:
            return Smooth().arrays(filter_means(filtered.gains, y))[0][self.point.index % len(y)]

        weights = jax.jacrev(estimate)(jnp.zeros((filtered.length, model.channels)))
        return self.result(weights.swapaxes(0, 1), filtered)


class ErrorCovariance(TwoTimes):
    def __call__(self, filtered: Filtered, model: Model) -> Result:
        index = self.point.index % filtered.length
        found = error_covariances(filtered, index)
        if filtered.gains.unknowns:
            augmented = Augmented.of(filtered)
            found = augmented.with_cross_terms(found, smooth(augmented.basis).mean.array(), index)
        return self.result(found, filtered)
