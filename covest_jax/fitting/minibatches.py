"""A loss that takes a few of the trials at each step, and a steady stand-in for such a loss."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Indices
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.losses import Custom, Evaluation, Loss, Objective

_POOLED = 8


class Minibatches(Loss):
    """Each pass over the trials takes them in a new order. The value estimates that of `whole`."""

    whole: Loss
    key: Indices  # This is its raw data, which any process can pass in.
    generator: str = eqx.field(static=True)
    trials: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    name = "loss on a batch"
    random = True

    def __call__(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        epoch, place = jnp.divmod(step, self.trials // self.size)
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.generator), epoch)
        order = jax.random.permutation(key, self.trials)
        numbers = jax.lax.dynamic_slice_in_dim(order, place * self.size, self.size)
        if isinstance(self.whole, Custom):
            return self.whole.subset(numbers)(estimator, step)
        own: PyTree = self.whole
        batches, count = (own.batches[0].subset(numbers),), own.count * self.size / self.trials
        return dataclasses.replace(own, batches=batches, count=count)(estimator, step)

    def reported(self, working: float) -> float:
        return self.whole.reported(working)

    def notable(self, working: float) -> float:
        return self.whole.notable(working)


class _Pooled(Objective):
    random: Objective = eqx.field(kw_only=True)

    def at(self, point: Point, step: int = 0) -> Evaluation:
        each = [self.random.at(point, own) for own in range(1, _POOLED + 1)]
        value, gradient = np.mean([e.value for e in each]), np.mean([e.gradient for e in each], 0)
        return each[0]._replace(value=float(value), gradient=gradient)


def steadied(objective: Objective) -> Objective:
    """Average a random loss over a few fixed steps. That compiles nothing, and takes no memory."""
    if not objective.loss.random:
        return objective
    return _Pooled(objective.coordinates, objective.loss, objective.priors, random=objective)
