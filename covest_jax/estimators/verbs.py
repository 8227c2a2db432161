"""The verbs, as data: which times to step through, and what to read from a forward pass."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from typing_extensions import TypeAliasType

from covest_jax.core.arrays import Indices, Scalar, is_traced, namespace, whole_number
from covest_jax.core.errors import Check, Status
from covest_jax.core.times import (
    Clock,
    Timeline,
    Times,
    as_numbers,
    coarseness_check,
    interleave,
    query_rounding,
)
from covest_jax.kalman import smoother
from covest_jax.kalman.diffuse import Augmented, Covariances, Means
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.rounding import Lost, shrinking_of
from covest_jax.kalman.smoother import Moments
from covest_jax.linalg import Dense, Matrix, take
from covest_jax.model.estimands import Estimand
from covest_jax.model.model import Model
from covest_jax.model.schedule import Queries, Schedule

Fields = dict[str, Float[Array, "..."]]
#: A whole number, which may be traced.
Count = TypeAliasType("Count", int | np.integer | Int[Array, ""])


class Result(NamedTuple):
    """What a verb gives for one trial, as named arrays."""

    own: Fields
    shared: Fields  # These are the same for all trials that share their gains.
    checks: list[Check]

    def losing(self, lost: Lost) -> "Result":
        """Add what rounding has lost, as two fields that `run_trials` takes out again."""
        own = {"lost": Lost(unknowns=lost.unknowns, means=lost.means).array()}
        shared = {"lost_by_gains": Lost(lost.range, lost.variances).array()}
        return Result(self.own | own, self.shared | shared, self.checks)


class Verb(eqx.Module):
    """With `of_samples`, a verb is about y without its white noise, in place of x."""

    of_samples: bool = eqx.field(static=True, default=False, kw_only=True)
    estimand: Estimand = eqx.field(static=True, default="signal", kw_only=True)

    #: Whether it goes back over the forward pass.
    smooths: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, filtered: Filtered, model: Model) -> Result: ...

    @property
    def adds_noise(self) -> bool:
        """Whether it estimates new samples, with their white noise."""
        return False

    def schedule(self, record: Schedule) -> Schedule:
        """Return the schedule to step through, given that of the record."""
        return record

    def checks(self, length: int) -> list[Check]:
        """Return the conditions on the verb's arguments, for a record of that length."""
        return []


class LogLikelihood(Verb):
    """A marginal one also counts the unknowns of a diffuse start that the samples determine."""

    of_samples: bool = eqx.field(static=True, default=True, kw_only=True)
    marginal: bool = eqx.field(static=True, default=False)

    smooths: ClassVar[bool] = False

    def __call__(self, filtered: Filtered, model: Model) -> Result:
        own, rounding = {"value": filtered.log_likelihood}, filtered.gains.rounding
        if filtered.gains.unknowns:
            value, rank, rounding = Augmented.of(filtered).log_likelihood(self.marginal)
            own = {"value": value, "rank": rank} if self.marginal else {"value": value}
        return Result(own, {}, filtered.checks).losing(rounding.of_likelihood())


class Innovations(Verb):
    of_samples: bool = eqx.field(static=True, default=True, kw_only=True)

    smooths: ClassVar[bool] = False

    def __call__(self, filtered: Filtered, model: Model) -> Result:
        precision = filtered.gains.passages.precision.array()
        rounding = filtered.gains.rounding
        if filtered.gains.unknowns:
            values, rounding = Augmented.of(filtered).innovations()
            values = values[..., None]
        else:
            values = filtered.residuals.array() * jnp.sqrt(jnp.where(precision > 0, precision, 1))
        values = jnp.where(precision > 0, values, jnp.nan)
        if filtered.outputs:  # A mixture has scores of its own.
            values = getattr(filtered.outputs.correction.details, "scores", values)
        own = {"value": values.reshape(-1, *model.sample_shape)}
        return Result(own, {}, filtered.checks).losing(rounding.of_likelihood())


class Estimation(Verb):
    """A verb whose result is an `Estimate`."""

    @abc.abstractmethod
    def moments(self, filtered: Filtered) -> Moments: ...

    def entries(self, length: int) -> int:
        """Return how many estimates a schedule of that length gives."""
        return length

    def rows(self, length: int) -> Indices:
        """Return which time of the schedule each entry is about."""
        return slice(None)

    @property
    def sample_rows(self) -> Indices:
        """Which times of the schedule are those of the samples."""
        return slice(None)

    def last_samples(self, length: int) -> Indices | None:
        """Return the last sample that each entry uses, or `None` if all use every sample."""
        return None

    def is_vector(self, model: Model) -> bool:
        if self.estimand in ("components", "coefficients"):
            return True
        return bool(model.sample_shape if self.of_samples else model.signal.shape)

    def _per_entry(self, matrix: Matrix, length: int) -> Array:
        return jnp.broadcast_to(matrix.array(), (self.entries(length), *matrix.shape))

    def arrays(self, filtered: Filtered) -> tuple[Means, Covariances, Lost]:
        """Return the moments with the part that a diffuse start adds, and what they have lost."""
        moments = self.moments(filtered)
        mean, covariance = (self._per_entry(m, filtered.length) for m in moments[:2])
        # Rounding can leave the variance of a perfectly known value just below zero.
        on_diagonal = np.eye(mean.shape[-2], dtype=bool)
        mean, covariance = mean[..., 0], jnp.where(on_diagonal & (covariance < 0), 0, covariance)
        rounding, length = filtered.gains.rounding, filtered.length
        if filtered.gains.unknowns:
            augmented, last = Augmented.of(filtered), self.last_samples(length)
            responses = self._per_entry(self.moments(augmented.basis).mean, length)
            mean, covariance, rounding = augmented.corrected(mean, covariance, responses, last)
        if rounding is None:
            return mean, covariance, Lost()
        shrinking = moments.terms and shrinking_of(moments.terms, Dense(covariance).diagonal())
        return mean, covariance, rounding.of_estimates(shrinking)

    def result(
        self, mean: Means, covariance: Covariances, lost: Lost, model: Model, checks: list[Check]
    ) -> Result:
        if not self.is_vector(model):
            own, shared = {"mean": mean[:, 0]}, {"variance": covariance[:, 0, 0]}
        else:
            variance = jnp.diagonal(covariance, axis1=1, axis2=2)
            own, shared = {"mean": mean}, {"variance": variance, "covariance": covariance}
        return Result(own, shared, checks).losing(lost)

    def __call__(self, filtered: Filtered, model: Model) -> Result:
        return self.result(*self.arrays(filtered), model, filtered.checks)


class Filter(Estimation):
    smooths: ClassVar[bool] = False

    def moments(self, filtered: Filtered) -> Moments:
        return Moments(filtered.mean, filtered.gains.covariance)

    def last_samples(self, length: int) -> Indices:
        return jnp.arange(length)


class Smooth(Estimation):
    def moments(self, filtered: Filtered) -> Moments:
        return smoother.smooth(filtered)


def _integer(value: Count, name: str) -> Indices:
    array: Indices = value if is_traced(value) else np.asarray(value)
    if array.ndim or array.dtype.kind not in "iu":
        raise TypeError(f"{name} counts samples, so it must be one whole number, got {value!r}.")
    return array if is_traced(value) else np.clip(array, -(2**30), 2**30).astype(np.int32)


class FixedLag(Estimation):
    lag: Indices = eqx.field(converter=lambda lag: _integer(lag, "lag"))

    def moments(self, filtered: Filtered) -> Moments:
        return smoother.fixed_lag(filtered, self.lag)

    def last_samples(self, length: int) -> Indices:
        return jnp.arange(length) + self.lag

    def checks(self, length: int) -> list[Check]:
        message = "lag must not be negative, got {}. To forecast, use `predict`."
        return [Check(self.lag < 0, Status.BAD_PARAMETER, message, self.lag)]


class FixedPoint(Estimation):
    index: Indices
    count: int = eqx.field(static=True)

    @staticmethod
    def of(index: Count, entries: int | None, length: int) -> "FixedPoint":
        index = _integer(index, "index")
        if entries is None:
            if is_traced(index):
                raise TypeError("A traced index needs `length=`, to fix the number of entries.")
            entries = length - int(index) % length
        return FixedPoint(index, whole_number(entries, "length", 1))

    def moments(self, filtered: Filtered) -> Moments:
        return smoother.fixed_point(filtered, self.index % filtered.length, self.count)

    def rows(self, length: int) -> Indices:
        return jnp.full(self.count, self.index % length)

    def last_samples(self, length: int) -> Indices:
        return self.index % length + jnp.arange(self.count)

    def entries(self, length: int) -> int:
        return self.count

    def checks(self, length: int) -> list[Check]:
        outside = (self.index < -length) | (self.index >= length)
        message = f"index {{}} is outside the record, which has {length} samples."
        return [Check(outside, Status.BAD_PARAMETER, message, self.index)]


class Predict(Estimation):
    """Smooth over the record's times and the queries together, and keep the queries.

    Attributes:
        joint: all those times, in order.
        order: for each of them, its place among the record's times followed by the queries.
        count: the number of queries.
        rounding: how far the queries are rounded, if that is too far, and otherwise 0.
        held: whether a sample holds over the step before it, as in continuous time. The start
            of the record's first step then stands as a further time before the queries.
        ahead: how many steps after the record stand as further times before the queries, because
            each has inputs or matrices of its own.
        noise: whether the estimate is of a new sample, with its white noise.
    """

    joint: Timeline
    order: Indices
    count: int = eqx.field(static=True)
    rounding: Scalar
    held: bool = eqx.field(static=True)
    ahead: int = eqx.field(static=True, default=0)
    noise: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        timeline: Timeline, at: Times, held: bool, step: float = 1.0, ahead: int = 0
    ) -> "Predict":
        """`ahead` counts the `step`s after the record for which inputs or matrices are known."""
        queries = as_numbers(at, "at")
        if queries.ndim > 1:
            raise ValueError(f"at must be a 1-D array of times, got shape {queries.shape}.")
        extra = queries.reshape(-1)
        xp = namespace(timeline, queries)
        if ahead:
            last = timeline.times[-1]
            if xp is np and np.isfinite(extra).all():
                steps_to_last_query = np.round((extra.max(initial=last) - last) / step)
                ahead = int(np.clip(steps_to_last_query - 1, 0, ahead))
            extra = xp.append(last + step * np.arange(1, ahead + 1), extra)
        extra = xp.append(timeline.start, extra) if held else extra
        joint, order = interleave(timeline, extra)
        return Predict(joint, order, queries.size, query_rounding(timeline, at), held, ahead)

    def on(self, timeline: Timeline, count: int) -> "Predict":
        """Move concrete queries to a padded record, and repeat the last to make up a count."""
        own = np.argsort(self.order)[len(self.order) - self.count :]
        queries = self.joint.host_elapsed()[own]
        queries = np.pad(queries, (0, count - self.count), "edge")
        joint, order = interleave(timeline, queries, self.joint)
        return dataclasses.replace(self, joint=joint, order=order, count=count)

    @property
    def adds_noise(self) -> bool:
        return self.noise

    @property
    def places(self) -> Int[Array, " joint"]:
        """The inverse of the permutation `order`."""
        positions = jnp.arange(len(self.order))
        return jnp.zeros_like(positions).at[self.order].set(positions, unique_indices=True)

    def schedule(self, record: Schedule) -> Schedule:
        source, steps = self.order, self.joint.steps
        sampled = jnp.asarray(source < record.length)
        if self.held:
            # A query splits the step that it falls in, and both parts use that step's sample.
            source, positions = jnp.cumsum(sampled) - sampled, jnp.arange(len(source))
            sampled = (source < record.length) & (positions > self.places[record.length])
            steps = jnp.where(positions > 0, steps, 0)
        source = jnp.minimum(source, record.length - 1)
        queries = Queries(record, source, sampled)
        schedule = Schedule(self._clock(record), steps, take(record.sampling, source), queries)
        if record.given_inputs is None:
            return schedule
        given = jnp.asarray(record.given_inputs)[..., None]
        rows = jnp.maximum(self._input_rows(record.length), 0), self.present_rows(record)
        earlier, present = (Dense(jnp.take(given, own, 0, mode="clip")) for own in rows)
        return schedule._replace(inputs=earlier, present_inputs=present)

    def present_rows(self, record: Schedule) -> Int[Array, " joint"]:
        """Find the row of the inputs that holds at each time. Later rows go on at the last step."""
        return jnp.maximum(jnp.floor(self._clock(record).numbers + 1e-3), 0).astype(int)

    def _input_rows(self, length: int) -> Int[Array, " joint"]:
        """Find the last time before each that has an input of its own."""
        has_row = jnp.asarray(self.order < length + self.ahead)
        return jnp.cumsum(has_row) - has_row - 1

    def input_check(self, length: int, step: float) -> Check:
        """The last input drives one step, and no more."""
        is_last = self._input_rows(length) == length + self.ahead - 1
        missing = jnp.round(jnp.where(is_last, self.joint.steps, 0).sum() / step) - 1
        message = (
            "predict needs the inputs up to the step before its last time. Give `inputs` {} more "
            "rows, which go on from the last sample."
        )
        return Check(missing > 0, Status.BAD_SAMPLE, message, missing)

    def _clock(self, record: Schedule) -> Clock:
        """Number the queries between the samples, and beyond them at the record's last step."""
        own, clock = record.clock, self.joint.clock
        known = own.elapsed + ((own.high - clock.high) + (own.low - clock.low))
        after = jnp.maximum(clock.elapsed - known[-1], 0)
        beyond = after + jnp.minimum(clock.elapsed - known[0], 0)
        step = record.steps.ravel()[-1]
        numbers = jnp.interp(clock.elapsed, known, jnp.arange(len(known)))
        numbers = numbers + beyond / jnp.where(step > 0, step, 1)
        numbers = jnp.where(self.order < record.length, self.order, numbers)
        return dataclasses.replace(clock, numbers=jax.lax.stop_gradient(numbers))

    def rows(self, length: int) -> Indices:
        return self.places[len(self.order) - self.count :]

    @property
    def sample_rows(self) -> Indices:
        return self.places[: len(self.order) - self.count - self.ahead - self.held]

    def moments(self, filtered: Filtered) -> Moments:
        return take(smoother.smooth(filtered), self.rows(filtered.length))

    def entries(self, length: int) -> int:
        return self.count

    def checks(self, length: int) -> list[Check]:
        finite = jnp.isfinite(self.joint.clock.elapsed).all()
        coarse = coarseness_check(self.rounding, self.rounding)
        return [Check(~finite, Status.BAD_TIMES, "The times in `at` must be finite."), coarse]
