"""Sample times, kept so that their differences survive float32."""

import datetime
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from covest_jax.core.arrays import (
    Indices,
    Numbers,
    Scalar,
    Values,
    as_floats,
    epsilon,
    float_type,
    is_traced,
    namespace,
    readable,
)
from covest_jax.core.calendar import in_months, is_monthly
from covest_jax.core.errors import Check, Status
from covest_jax.core.jit import plain_tree
from covest_jax.core.parameters import Parameterized, count_field, parameter

# Times are too coarse when rounding moves them by more than this part of a step.
_COARSEST = 0.02


class Grid(Parameterized):
    """Evenly spaced times: step, 2·step, ..., length·step.

    Even times need one transition matrix in all, so they are faster than an array of the same
    times.

    Args:
        step: the time between samples.
        length: the number of samples.
    """

    step: Scalar = parameter("positive", "setting")
    length: int = count_field("length")

    @property
    def times(self) -> Values:
        """The times as an array, of shape `(length,)`."""
        return self.step * np.arange(1, self.length + 1)

    def __len__(self) -> int:
        return self.length


class Clock(eqx.Module):
    """Times as `high + low + elapsed`; the first two hold a float64 in any precision."""

    high: Scalar
    low: Scalar
    elapsed: Values
    #: The step between neighbouring times, where a kernel needs it known when tracing.
    stride: float | None = eqx.field(static=True, default=None)

    #: The relative rounding of the float type in which the times were given.
    resolution: float = eqx.field(static=True, default=0.0)
    #: The number of the sample at each time, if it is known. It is a fraction between samples.
    numbers: Values | None = None

    @property
    def rounding(self) -> Scalar:
        """How far rounding may have moved a time, or a difference of two."""
        given = self.resolution * abs(self.high + self.elapsed).max()
        return 4 * (given + epsilon() * jnp.abs(self.elapsed).max())

    def since(self, origin: float) -> Values:
        high, low = _split(origin)
        start = jax.lax.optimization_barrier(jnp.asarray(self.high - high))
        return start + (self.low - low) + self.elapsed

    def at(self, elapsed: Values) -> "Clock":
        return Clock(self.high, self.low, elapsed, None, self.resolution)


@plain_tree
class Timeline:
    """The times of a record, in the form that jitted code takes.

    A grid has no `elapsed` and a single `given_steps`. Uneven times have
    `given_steps` only when they were differenced on the host.
    """

    high: Scalar
    low: Scalar
    elapsed: Values | None
    given_steps: Values | None
    length: int = eqx.field(static=True)
    resolution: float = eqx.field(static=True, default=0.0)
    stride: float | None = eqx.field(static=True, default=None)
    #: How many samples a stream took before these, if it counts them.
    earlier: Scalar | None = None
    #: How many of the times are real, if padding follows them.
    real: Scalar | None = None

    @property
    def clock(self) -> Clock:
        counts = jnp.arange(self.length, dtype=float_type())
        numbers = counts if self.earlier is None else self.earlier + counts
        if self.elapsed is None:
            return Clock(self.high, self.low, self.steps * (counts + 1), self.stride, 0.0, numbers)
        return Clock(self.high, self.low, jnp.asarray(self.elapsed), None, self.resolution, numbers)

    @property
    def times(self) -> Values:
        """The times themselves, in float64 on the host when they are concrete."""
        if is_traced(self):
            return self.clock.since(0.0)
        return float(self.high) + float(self.low) + self.host_elapsed()

    def host_elapsed(self) -> Float[np.ndarray, " N"]:
        if self.elapsed is None:
            return np.float64(self.given_steps) * np.arange(1, self.length + 1)
        return np.asarray(self.elapsed, np.float64)

    @property
    def steps(self) -> Float[Array, "*N"]:
        """Δ_k = t_k - t_(k-1), with Δ_0 = Δ_1; one number on a grid."""
        if self.given_steps is not None:
            return jnp.asarray(self.given_steps)
        return _differences(jnp.asarray(self.elapsed))

    @property
    def start(self) -> Scalar:
        """One step before the first time; in float64 when it is concrete."""
        xp = namespace(self)
        high, low = (xp.asarray(part, float) for part in (self.high, self.low))
        if self.elapsed is None:
            return high + low
        first = xp.asarray(self.elapsed[:2], float)
        return high + low + first[0] - _differences(first)[0]

    def striding(self, step: float) -> "Timeline":
        """Make this timeline a grid with a static step, if it is known to have that step."""
        if self.stride is not None or is_traced(self):
            return self
        steps = self.given_steps
        steps = _differences(np.asarray(self.elapsed)) if steps is None else steps
        if not np.allclose(steps, step, rtol=1e-7, atol=0):
            return self
        return Timeline(*_split(float(self.start)), None, np.asarray(step), self.length, 0.0, step)

    def __len__(self) -> int:
        return self.length

    def checks(self) -> list[Check]:
        steps = self.steps
        if self.elapsed is None:
            message = "A Grid's step must be positive and finite, got {}."
            bad = ~((steps > 0) & jnp.isfinite(steps))
            return [Check(bad, Status.BAD_TIMES, message, steps)]
        span = self.elapsed[-1] - self.elapsed[0]
        rounding = self.resolution * jnp.maximum(abs(self.elapsed[0]), abs(self.elapsed[-1]))
        shortest = steps.min()
        return [
            Check(
                ~(jnp.isfinite(span) & jnp.isfinite(shortest)),
                Status.BAD_TIMES,
                "Times must be finite, but hold NaN, NaT or infinity. Drop those rows.",
            ),
            Check(
                shortest < 0,
                Status.BAD_TIMES,
                "Times must be non-decreasing, but one step is {}. Sort the samples by time.",
                shortest,
            ),
            coarseness_check(rounding * (self.length > 1), span / max(self.length - 1, 1)),
        ]


#: Times as users give them. `None` stands for steps of 1.
Times = TypeAliasType("Times", Grid | Timeline | Numbers | None)


def rounded_times_check(times: Values, steps: Values, reader: str) -> Check:
    """A user's code gets each time as one float, which may not hold the steps between them."""
    true = jnp.broadcast_to(steps, times.shape)[1:]
    error = abs(jnp.diff(times) - true).max(initial=0)
    message = (
        f"{reader} reads the times, which {float_type().name} rounds by {{}}. Count them from an "
        "origin near the data, or use float64."
    )
    return Check(error * len(true) > 0.05 * true.sum(), Status.BREAKDOWN, message, error)


def coarseness_check(rounding: Values, step: Values) -> Check:
    xp = namespace(rounding, step)
    # Times that all rounded to one value leave no step to compare with.
    coarse = rounding > xp.where(step > 0, _COARSEST * step, 1e-3)
    message = (
        "The times are too coarse for their float type, which rounds them by {}. "
        "Subtract an origin from them first, pass a Grid, or use float64."
    )
    return Check(coarse.any(), Status.BAD_TIMES, message, xp.max(rounding * coarse, initial=0))


def _resolution(t: Times, numbers: Values) -> float:
    given = getattr(t, "dtype", numbers.dtype)
    return float(np.finfo(np.float32 if given == np.float32 else numbers.dtype).eps)


def query_rounding(timeline: Timeline, at: Times) -> Scalar:
    """Find how far rounding has moved the queries `at`, or 0 if that does no harm.

    It does harm where it is large beside both a step and their distance from the record.
    """
    queries = as_numbers(at, "at").reshape(-1)
    xp, first = namespace(timeline, queries), timeline.start
    if timeline.elapsed is None:
        span = timeline.given_steps * timeline.length  # type: ignore[operator]
    else:
        ends = xp.asarray(timeline.elapsed)
        span = ends[-1] - ends[0] + _differences(ends[:2])[0]
    outside = xp.maximum(first - queries, queries - first - span)
    allowance = xp.maximum(span / len(timeline), outside)
    return xp.asarray(coarseness_check(_resolution(at, queries) * abs(queries), allowance).detail)


def _split(value: float) -> tuple[Scalar, Scalar]:
    high = np.asarray(value, float_type())
    return high, np.asarray(value - float(high), high.dtype)


def _differences(times: Values) -> Values:
    if len(times) == 1:
        return namespace(times).ones_like(times)
    if is_traced(times):
        return _traced_differences(times)
    steps = _neighbours_apart(times)
    return np.concatenate([steps[:1], steps])


def _neighbours_apart(times: Values) -> Values:
    xp, steps = namespace(times), times[1:] - times[:-1]
    return xp.where(xp.isnan(steps), -np.inf, steps)  # The shortest then shows any fault.


@jax.jit  # A call reads its steps in many places, which then share one trace.
def _traced_differences(times: Float[Array, " N"]) -> Float[Array, " N"]:
    # This takes one pass, where a concatenation takes two.
    later = jnp.pad(_neighbours_apart(times), (1, 0))
    return jnp.where(jnp.arange(len(times)) == 0, times[1] - times[0], later)


def as_dates(t: Any) -> np.ndarray | None:
    """`t` as `datetime64` or `timedelta64`, if it holds dates or durations."""
    if isinstance(t, jax.Array | Grid | Timeline) or is_traced(t):
        return None
    if str(getattr(t, "dtype", "")).startswith("period"):
        return np.asarray(getattr(t, "dt", t).to_timestamp())
    if getattr(getattr(t, "dtype", None), "tz", None) is not None:
        return np.asarray(getattr(t, "dt", t).tz_convert(None))  # This gives UTC.
    array = np.asarray(t)
    if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "to_timestamp"):
        return as_dates(np.reshape([period.to_timestamp() for period in array.flat], array.shape))
    if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], datetime.timedelta):
        return array.astype("timedelta64[us]")
    if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], datetime.date):
        moments = [_in_utc(moment) for moment in array.flat]
        return np.array(moments, "datetime64[us]").reshape(array.shape)
    return array if array.dtype.kind in "mM" else None


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _is_text(t: list[object] | np.ndarray) -> bool:
    return t.dtype.kind == "U" if isinstance(t, np.ndarray) else bool(t) and isinstance(t[0], str)


def _in_days(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind == "M":
        dates = dates - np.datetime64("1970-01-01")
    return np.asarray(dates / np.timedelta64(1, "D"))


def as_numbers(t: Times, name: str = "t") -> Values:
    """Times of any shape as floats; dates count in days since 1970."""
    if isinstance(t, Grid | Timeline):
        return t.times
    dates = as_dates(t)
    if isinstance(t, str) or (isinstance(t, list | np.ndarray) and _is_text(t)):
        raise TypeError(f"{name} must hold numbers or dates, not text. Try pandas.to_datetime.")
    return readable(as_floats(t, name)) if dates is None else _in_days(dates)


def stamps_of(t: Any, length: int) -> Any:
    """Keep times as they were given, in a NumPy array or, for pandas' own kinds, an index."""
    if hasattr(t, "dt"):  # It is a column of dates, whose values make an index.
        t = t.set_axis(t).index
    if hasattr(t, "to_series") and t.dtype.kind in "MO":
        return t
    dates = as_dates(t)
    if dates is not None:
        return dates
    if getattr(getattr(t, "dtype", None), "kind", "") in ("i", "u"):
        return np.asarray(t, np.int64)
    return np.arange(1, length + 1) if t is None else np.asarray(as_numbers(t), float)


def as_origin(origin: Numbers) -> float:
    if is_traced(origin):
        raise TypeError("origin cannot be traced. Shift the times instead.")
    value = np.asarray(as_numbers(origin, "origin"))
    if value.ndim or not np.isfinite(value):
        raise ValueError(f"origin must be one finite time, got {origin!r}.")
    return float(value)


def _from_host(start: float, elapsed: np.ndarray, resolution: float = 0.0) -> Timeline:
    steps = None if float_type() == np.float64 or len(elapsed) == 1 else _differences(elapsed)
    return Timeline(*_split(start), elapsed, steps, len(elapsed), resolution)


def as_timeline(t: Times, length: int | None = None) -> Timeline:
    """Prepare `t`, a `Grid`, times or `None`, for a record of `length` samples."""
    if isinstance(t, Timeline):
        return t
    if t is None:
        if length is None:
            raise TypeError("t must be a Grid or an array of times, got None.")
        t = Grid(1.0, length)
    if isinstance(t, Grid):
        return Timeline(*_split(0.0), None, t.step, t.length)
    times = as_numbers(t)
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"t must be a Grid or a non-empty 1-D array of times, got shape {times.shape}."
            " For trials with times of their own, use jax.vmap."
        )
    dates = as_dates(t)
    if dates is not None:
        # Whole ticks subtract exactly, where days since 1970 would lose microseconds.
        dates = dates + np.timedelta64(0, "D")
        return _from_host(float(times[0]), _in_days(dates - dates[0]))
    if isinstance(t, np.ndarray) and t.dtype.kind == "i" and abs(times[0]) > 2**53:
        return _from_host(float(times[0]), (t - t[0]).astype(np.float64))
    resolution = _resolution(t, times)
    if isinstance(times, np.ndarray) and float_type() != np.float64:
        if resolution >= epsilon():
            return _from_host(0.0, times, resolution)
        return _from_host(float(times[0]), times - times[0], resolution)
    return Timeline(*_split(0.0), times, None, len(times), resolution)


def interleave(
    timeline: Timeline, extra: Values, like: Timeline | None = None
) -> tuple[Timeline, Indices]:
    """Sort further times in among those of a record.

    Returns the joint timeline and, for each of its entries, the position in the
    record's times followed by `extra`. At a tie the record's time comes first. Concrete
    times may count from the start of another timeline, `like`.
    """
    if is_traced((timeline, extra)):
        own = timeline.clock.elapsed
        joint: Values = jnp.concatenate([own, extra - timeline.high - timeline.low])
        order: Indices = jnp.argsort(joint, stable=True)
        return Timeline(timeline.high, timeline.low, joint[order], None, len(joint)), order
    start = float(timeline.high) + float(timeline.low)
    offset = 0.0 if like is None else float(like.high) + float(like.low)
    joint = np.concatenate(
        [timeline.host_elapsed(), np.asarray(extra, np.float64) - (start - offset)]
    )
    order = np.argsort(joint, kind="stable")
    return _from_host(start, joint[order], timeline.resolution), order


def clock_of(times: Values) -> Clock:
    """A clock for times in any order."""
    if isinstance(times, np.ndarray) and times.size and float_type() != np.float64:
        return Clock(*_split(float(times[0])), times - times[0])
    return Clock(*_split(0.0), times)


def warn_of_uneven_index(y: object) -> None:
    index = getattr(y, "index", None) if hasattr(y, "iloc") else None
    dates = None if index is None else as_dates(index)
    if dates is None or len(np.unique(np.diff(dates))) < 2:
        return
    if dates.dtype.kind == "M" and _is_regular(index, dates):
        return
    message = (
        "y has an index of uneven dates, but no t was given, so its samples are taken as evenly "
        "spaced. Pass y.index as t to use the dates, or y.to_numpy() to silence this."
    )
    warnings.warn(message, UserWarning, stacklevel=6)


def _is_regular(index: Any, dates: np.ndarray) -> bool:
    """Months, weekdays and local days differ in length, but nobody takes them for uneven."""
    if hasattr(index, "to_timestamp"):
        return len(np.unique(np.diff(index.asi8))) == 1
    steps = np.diff(in_months(dates)).round()
    with warnings.catch_warnings():
        # pandas 3.1 warns that the type of this will change, but only its presence counts here.
        warnings.simplefilter("ignore", DeprecationWarning)
        has_frequency = getattr(index, "inferred_freq", None) is not None
    return has_frequency or (is_monthly(dates) and np.ptp(steps) == 0)
