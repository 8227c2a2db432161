"""The data of a fit: trials, or series of different lengths, spread over the devices."""

import collections
import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from covest_jax.core.arrays import Indices, Numbers, Values, as_floats
from covest_jax.core.calendar import Stamps
from covest_jax.core.devices import AXIS, on_each_device, shard
from covest_jax.core.times import Times, stamps_of
from covest_jax.estimators.base import Estimator
from covest_jax.fitting.chunks import chunk_for_losses, sum_in_chunks
from covest_jax.model.padding import can_pad, padded, padded_values, pads_exactly, shared_length
from covest_jax.model.record import (
    AllTimes,
    Record,
    as_record,
    as_records,
    lists_arrays,
    samples_record,
    trial_axes,
)

#: One array of samples, or a list of series.
Data = TypeAliasType("Data", Numbers | Sequence[Numbers] | None)
PerTrial = Callable[[Estimator, Record, Values], Float[Array, "*trials"]]


class Series(NamedTuple):
    """A record as the user gave it, on the host."""

    record: Record
    truth: np.ndarray | None
    stamps: Stamps | None = None  # These are its times as given, which may be dates.


class Batch(eqx.Module):
    """With `weights` the trials are sharded, and those added to fill a device weigh 0."""

    record: Record
    truth: Values | None
    weights: Values | None = None
    own_times: bool = eqx.field(static=True, default=False)

    def _parted(self) -> tuple["Batch", "Batch"]:
        """Part the arrays that have an axis of trials from those that all trials share."""
        record, own = self.record, jax.tree.map(lambda _: True, self.record.of_trials())
        marks = jax.tree.map(lambda _: False, record).with_trials(own)
        timeline = jax.tree.map(lambda _: self.own_times, record.timeline)
        marks = dataclasses.replace(marks, timeline=timeline)
        return eqx.partition(self, Batch(marks, True, True, self.own_times))

    def mapped(self, function: Callable[[Values], Values]) -> "Batch":
        """Apply a function to every array that has an axis of trials."""
        own, shared = self._parted()
        return eqx.combine(jax.tree.map(function, own), shared)

    def subset(self, numbers: Indices) -> "Batch":
        return self.mapped(lambda values: values[numbers])

    def total(self, per_trial: PerTrial, estimator: Estimator) -> Float[Array, ""]:
        def run(common: tuple[Estimator, Batch], own: Batch) -> Array:
            def one(own: Batch) -> Array:
                batch = eqx.combine(own, common[1])
                return per_trial(common[0], batch.record, batch.truth)

            values = (jax.vmap(one) if self.own_times else one)(own)
            if own.weights is None:
                return values.sum()
            return jax.lax.psum(jnp.sum(own.weights * values), AXIS)

        own, shared = self._parted()
        if self.weights is not None:
            return on_each_device(run, (estimator, shared), own)
        count = len(self.record.y) * bool(trial_axes(estimator.model, self.record))
        if not (size := chunk_for_losses(count, lambda: estimator.state_size)):
            return run((estimator, shared), own)
        return sum_in_chunks(lambda both, own: run((both, shared), own), estimator, own, size)


def _truth(
    truth: Data, record: Record, trials: tuple[int, ...], shapes: "TruthShapes"
) -> np.ndarray | None:
    if truth is None:
        return None
    values = np.asarray(as_floats(truth, "truth"))
    wanted = (*trials, shapes.rows or len(record.timeline), *shapes.each)
    L = shapes.target
    if shapes.each == (1,) and values.shape == wanted[:-1]:
        values = values[..., None]
    if np.ndim(L) and wanted != values.shape == (*wanted[: len(trials) + 1], L.shape[-1]):
        # It is x itself, of which L may leave out components that are unknown.
        values = np.where(
            np.isnan(values) @ (L != 0).T, np.nan, np.where(np.isnan(values), 0, values) @ L.T
        )
    if values.shape != wanted:
        raise ValueError(
            f"truth must have the signal's shape, {wanted}, got {values.shape}. If it holds only "
            "some components, pass as `target` the matrix that picks them."
        )
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("truth must hold finite values, with NaN only where it is unknown.")
    return values


class TruthShapes(NamedTuple):
    rows: int | None  # It is `None` if there is one for each sample.
    each: tuple[int, ...]
    target: Values = None


def _trials(estimator: Estimator, record: Record) -> tuple[int, ...]:
    return record.y.shape[: -1 - len(estimator.model.sample_shape)]


def as_series(
    estimator: Estimator,
    y: Any,
    t: AllTimes,
    truth: Any,
    inputs: Any = None,
    shapes: TruthShapes | None = None,
    initial: Any = None,
) -> list[Series]:
    model, shapes = estimator.model, shapes or TruthShapes(None, estimator.output_shape)
    listed = as_records(model, y, t)
    records = listed or [samples_record(model, y, cast(Times, t))]
    truths = [truth] * len(records) if truth is None or listed is None else truth
    each = [inputs] * len(records) if inputs is None or listed is None else inputs
    starts = initial if listed and isinstance(initial, list | tuple) else [initial] * len(records)
    if {len(truths), len(each), len(starts)} != {len(records)}:
        raise ValueError(
            f"y lists {len(records)} series, so t, truth, inputs and initial must list as many."
        )
    given = zip(records, each, starts, strict=True)
    records = [as_record(model, record, None, u, x, bool(shapes.rows)) for record, u, x in given]
    records = jax.device_get(records)
    if all(np.isnan(record.y).all() for record in records):
        raise ValueError("Every sample in y is missing (NaN), so there is nothing to fit to.")
    times: Any = t if listed and lists_arrays(t) else [t] * len(records)
    return [
        Series(
            record,
            _truth(own, record, _trials(estimator, record), shapes),
            stamps_of(model.default_times(given, len(record.timeline)), len(record.timeline)),
        )
        for record, own, given in zip(records, truths, times, strict=True)
    ]


def each_trial(estimator: Estimator, data: list[Series]) -> Iterator[Series]:
    for record, truth, stamps in data:
        for index in np.ndindex(_trials(estimator, record)):
            own = Batch(record, truth).mapped(operator.itemgetter(index))
            yield Series(dataclasses.replace(own.record, same_gaps=True), own.truth, stamps)


def padded_series(estimator: Estimator, series: Series, length: int) -> Series:
    record = dataclasses.replace(padded(estimator.model, series.record, length), same_gaps=False)
    return Series(record, None if series.truth is None else padded_values(series.truth, length))


def at_shared_length(estimator: Estimator, series: Series) -> Series:
    """Pad one short series, so that fits of many lengths share a compiled loss."""
    model, record = estimator.model, series.record
    if not is_paddable(estimator, record) or not pads_exactly(model, record):
        return series
    length = shared_length(len(record.timeline))
    record = padded(model, record, length, keeps_grid=True)
    return Series(record, None if series.truth is None else padded_values(series.truth, length))


def is_paddable(estimator: Estimator, record: Record) -> bool:
    return not _trials(estimator, record) and can_pad(estimator.model, record)


def _joined(estimator: Estimator, group: list[Series]) -> tuple[Batch, int]:
    """Make one batch of the series, with a single axis of trials if it has any, and count them."""
    if len(group) > 1:
        length = max(len(series.record.timeline) for series in group)
        same_length = [padded_series(estimator, series, length) for series in group]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *same_length)
        return Batch(stacked.record, stacked.truth, None, True), len(group)
    (record, truth, _), trials = group[0], _trials(estimator, group[0].record)
    missing = np.isnan(record.y).reshape(math.prod(trials), -1)
    batch = Batch(dataclasses.replace(record, same_gaps=bool((missing == missing[0]).all())), truth)
    if not trials:
        return batch, 0
    return batch.mapped(lambda a: a.reshape(len(missing), *a.shape[len(trials) :])), len(missing)


def _placed(batch: Batch, count: int) -> Batch:
    if not count or jax.device_count() == 1:
        return jax.device_put(batch) if jax.process_count() == 1 else batch
    numbers = np.arange(count + -count % jax.device_count())
    filled = dataclasses.replace(batch.subset(numbers % count), weights=1.0 * (numbers < count))
    return filled.mapped(shard)


def as_batches(estimator: Estimator, listed: list[Series]) -> tuple[Batch, ...]:
    """Series of similar length are padded to run as one, since each batch compiles its own loop."""
    groups = collections.defaultdict(list)
    for number, series in enumerate(listed):
        joins = is_paddable(estimator, series.record)
        groups[len(series.record.timeline).bit_length() // 2 if joins else ~number].append(series)
    return tuple(_placed(*_joined(estimator, group)) for group in groups.values())


def as_one_batch(estimator: Estimator, listed: list[Series]) -> tuple[Batch, int]:
    """Join all the data on one device, for a loss that picks trials from them. Also count those."""
    if len(listed) > 1 and not all(is_paddable(estimator, s.record) for s in listed):
        raise ValueError("With this estimator, batch_size needs one array of trials, not a list.")
    batch, count = _joined(estimator, listed)
    return _placed(batch, 0), count
