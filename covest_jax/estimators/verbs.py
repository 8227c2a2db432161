"""The verbs, as data: which times to step through, and what to read from a forward pass."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree
from typing_extensions import TypeAliasType

from covest_jax.core.arrays import Indices, is_traced, whole_number
from covest_jax.core.errors import Check, Status
from covest_jax.core.times import Timeline
from covest_jax.estimators.transform import lognormal
from covest_jax.kalman import smoother
from covest_jax.kalman.diffuse import Augmented, Covariances, Means
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.rounding import Lost, shrinking_of
from covest_jax.kalman.smoother import Moments
from covest_jax.linalg import Dense, Matrix
from covest_jax.model.estimands import Estimand
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.schedule import Schedule

Fields = dict[str, PyTree]
#: A whole number, which may be traced.
Count = TypeAliasType("Count", int | np.integer | Int[Array, ""])


class Result(NamedTuple):
    """What a verb gives for one trial, as named arrays."""

    own: Fields
    shared: Fields  # These are the same for all trials that share their gains.
    checks: list[Check]

    @staticmethod
    def of_likelihood(value: Array, lost: Lost, checks: list[Check]) -> "Result":
        return Result({"value": value}, {}, checks).losing(lost)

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
    #: Whether its result is an `Estimate`.
    estimates: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, filtered: Filtered, model: Model) -> Result: ...

    @property
    def scores(self) -> bool:
        """Whether it tells how well the samples fit the model."""
        return self.of_samples and not self.estimates

    def schedule(self, record: Schedule) -> Schedule:
        """Return the schedule to step through, given that of the record."""
        return record

    def checks(self, model: Model, record: Schedule) -> list[Check]:
        """Return the conditions on the verb's arguments."""
        return []

    def padded(self, model: Model, longer: Timeline, length: int) -> tuple["Verb", int] | None:
        """Give the verb for a record that is padded from that length, and the entries to keep."""
        return self, length

    def finished(self, fields: Fields, model: Model, record: Record, is_linear: bool) -> Fields:
        """Change the fields of all trials at once, after they have run."""
        return fields

    def from_logs(self, fields: Fields, total: Array) -> Fields:
        """Make those of y from those of its logarithms, whose sum in each trial is `total`."""
        return fields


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

    def from_logs(self, fields: Fields, total: Array) -> Fields:
        return fields | {"value": fields["value"] - total}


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

    estimates: ClassVar[bool] = True

    @abc.abstractmethod
    def moments(self, filtered: Filtered) -> Moments: ...

    @property
    def smoother(self) -> "Estimation":
        """The verb whose entries this one picks from."""
        return self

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

    def from_logs(self, fields: Fields, total: Array) -> Fields:
        moments = (fields.get(name) for name in ("mean", "variance", "covariance"))
        return fields | lognormal(*moments) if self.estimand == "signal" else fields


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

    def checks(self, model: Model, record: Schedule) -> list[Check]:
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

    def padded(self, model: Model, longer: Timeline, length: int) -> None:
        """A negative index counts from the end, which padding would move."""

    def checks(self, model: Model, record: Schedule) -> list[Check]:
        outside = (self.index < -record.length) | (self.index >= record.length)
        message = f"index {{}} is outside the record, which has {record.length} samples."
        return [Check(outside, Status.BAD_PARAMETER, message, self.index)]
