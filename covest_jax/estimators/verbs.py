"""The verbs, as data: what to compute from one trial's forward pass."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from covest_jax.algebra import take
from covest_jax.core.arrays import is_traced, whole_number
from covest_jax.core.faults import Check, Status
from covest_jax.core.times import Timeline, coarseness_check
from covest_jax.model.system import Schedule
from covest_jax.recursions import smoothing
from covest_jax.recursions.forward import Filtered
from covest_jax.recursions.smoothing import Moments


class Verb(eqx.Module):
    """With `of_samples`, it estimates y without its white noise, in place of x."""

    of_samples: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def __call__(self, filtered: Filtered) -> Moments: ...

    def entries(self, length: int) -> int:
        """How many estimates there are, from `length` samples."""
        return length

    def checks(self, length: int) -> list[Check]:
        return []


class Filter(Verb):
    def __call__(self, filtered: Filtered) -> Moments:
        return filtered.mean, filtered.gains.covariance


class Smooth(Verb):
    def __call__(self, filtered: Filtered) -> Moments:
        return smoothing.smooth(filtered)


def _integer(value: Any, name: str) -> Int[Any, ""]:
    array = value if is_traced(value) else np.asarray(value)
    if array.ndim or array.dtype.kind not in "iu":
        raise TypeError(f"{name} counts samples, so it must be one whole number, got {value!r}.")
    return array if is_traced(value) else np.clip(array, -(2**30), 2**30).astype(np.int32)


class FixedLag(Verb):
    lag: Int[Any, ""] = eqx.field(converter=lambda lag: _integer(lag, "lag"))

    def __call__(self, filtered: Filtered) -> Moments:
        return smoothing.fixed_lag(filtered, self.lag)

    def checks(self, length: int) -> list[Check]:
        message = "lag must not be negative, got {}. To forecast, use `predict`."
        return [Check(self.lag < 0, Status.BAD_PARAMETER, message, self.lag)]


class FixedPoint(Verb):
    index: Int[Any, ""]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(index: Any, entries: int | None, length: int) -> "FixedPoint":
        index = _integer(index, "index")
        if entries is None:
            if is_traced(index):
                raise TypeError("A traced index needs `length=`, to fix the number of entries.")
            entries = length - int(index) % length
        return FixedPoint(index, whole_number(entries, "length", 1))

    def __call__(self, filtered: Filtered) -> Moments:
        return smoothing.fixed_point(filtered, self.index % filtered.length, self.count)

    def entries(self, length: int) -> int:
        return self.count

    def checks(self, length: int) -> list[Check]:
        outside = (self.index < -length) | (self.index >= length)
        message = f"index {{}} is outside the record, which has {length} samples."
        return [Check(outside, Status.BAD_PARAMETER, message, self.index)]


class Predict(Verb):
    """Smooth over the record's times and the queries together, and keep the queries.

    `order[i]` is the place of the joint timeline's i-th time among the record's times
    followed by the queries.
    """

    joint: Timeline
    order: Int[Any, " joint"]
    count: int = eqx.field(static=True)
    rounding: Any  # how far the queries are rounded, if that is too far; else 0

    @property
    def places(self) -> Int[Array, " joint"]:
        """The inverse of `order`."""
        positions = jnp.arange(len(self.order))
        return jnp.zeros_like(positions).at[self.order].set(positions, unique_indices=True)

    def schedule(self, own: Schedule) -> tuple[Schedule, Int[Array, " joint"]]:
        """The joint timeline's, in which queries have no sample, and each time's sample."""
        source = jnp.minimum(self.order, own.length - 1)
        sampling, sampled = take(own.sampling, source), jnp.asarray(self.order < own.length)
        return Schedule(self.joint.clock, self.joint.steps, sampling, sampled), source

    def __call__(self, filtered: Filtered) -> Moments:
        return take(smoothing.smooth(filtered), self.places[len(self.order) - self.count :])

    def entries(self, length: int) -> int:
        return self.count

    def checks(self, length: int) -> list[Check]:
        finite = jnp.isfinite(self.joint.clock.elapsed).all()
        coarse = coarseness_check(self.rounding, self.rounding)
        return [Check(~finite, Status.BAD_TIMES, "The times in `at` must be finite."), coarse]
