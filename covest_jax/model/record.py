"""Samples with their times, checked against a model's shapes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeGuard

import equinox as eqx
import numpy as np
from jaxtyping import PyTree
from typing_extensions import TypeAliasType

from covest_jax.core.arrays import Numbers, Values, as_floats, is_traced
from covest_jax.core.jit import plain_tree
from covest_jax.core.times import Grid, Timeline, Times, warn_of_uneven_index
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.system import Care
from covest_jax.model.given import as_initial, as_inputs
from covest_jax.model.model import Model


@plain_tree
class Record:
    """What an estimator works on.

    With `same_gaps=True` all trials share the gains of the first, and one with other gaps
    fails. With `False` each has its own. `None` means that it is not known yet.
    """

    y: Values  # The shape is (..., N) or (..., N, m).
    timeline: Timeline
    same_gaps: bool | None = eqx.field(static=True)
    #: Further inputs of shape (..., N, k), which the recursion takes as more channels.
    extra: Values | None = None
    #: Error bars shaped like `y`, which take the place of the model's.
    errors: Values | None = None
    #: The known inputs, of shape (rows, k) if all trials share them, and else (..., rows, k).
    inputs: Values | None = None
    #: The mean and the covariance of the first state. Each may have the trials' axes.
    initial: tuple[Values, Values] | None = eqx.field(default=None, kw_only=True)
    care: Care = eqx.field(static=True, default=Care())
    #: Whether the program is the user's own, so that it cannot be run again, and may be exported.
    portable: bool = eqx.field(static=True, default=False)

    replace = dataclasses.replace

    @property
    def has_own_inputs(self) -> bool:
        return self.inputs is not None and self.inputs.ndim > 2

    def of_trials(self) -> dict[str, PyTree]:
        """Give the arrays that have the trials' axes, with `None` in the place of the others."""
        own = {"y": self.y, "extra": self.extra, "errors": self.errors}
        own["inputs"] = self.inputs if self.has_own_inputs else None
        pairs = zip(self.initial or (), (1, 2), strict=False)
        return own | {
            "initial": self.initial and tuple(a if a.ndim > n else None for a, n in pairs)
        }

    def with_trials(self, own: dict[str, PyTree]) -> "Record":
        """Put other arrays in the place of those that `of_trials` gives."""
        return self.replace(**eqx.combine(own, {name: getattr(self, name) for name in own}))


Samples = TypeAliasType("Samples", Numbers | Record)
#: The times of one record, or a list with those of each series.
AllTimes = TypeAliasType("AllTimes", Times | Sequence[Times])


def trial_axes(model: Model, record: Record) -> int:
    return record.y.ndim - 1 - len(model.sample_shape)


def as_record(
    model: Model,
    y: Samples,
    t: Times,
    inputs: Numbers | None = None,
    initial: Gaussian | None = None,
    future: bool = False,
) -> Record:
    record = y if isinstance(y, Record) else samples_record(model, y, t)
    trials = record.y.shape[: -1 - len(model.sample_shape)]
    if initial is not None:
        record = record.replace(initial=as_initial(model, initial, trials))
    if inputs is None and (record.inputs is not None or not model.input_count):
        return record
    inputs = as_inputs(model, inputs, trials, len(record.timeline), future)
    return record.replace(inputs=inputs)


def samples_record(model: Model, y: Numbers, t: Times) -> Record:
    """Make a record of the samples alone, without the inputs that the model may need."""
    if t is None:
        warn_of_uneven_index(y)
    y, sample = as_floats(y, "y"), model.sample_shape
    wanted = f"(..., N, {sample[0]})" if sample else "(..., N)"
    if y.ndim <= len(sample) or y.shape[y.ndim - len(sample) :] != sample:
        raise ValueError(f"For this model y must have shape {wanted}, got {y.shape}.")
    if not sample and y.ndim == 2 and y.shape[0] > 1 and y.shape[1] == 1:
        raise ValueError(
            f"y has shape {y.shape}, which would be {len(y)} trials of one sample. "
            "A scalar signal has no channel axis: pass y[:, 0]."
        )
    if not y.size:
        raise ValueError(f"y holds no samples: its shape is {y.shape}.")
    timeline = model.timeline(t, y.shape[-1 - len(sample)])
    alone = y.ndim == 1 + len(sample) and not is_traced(y)
    errors = model.noise.errors
    if errors is not None and errors.shape not in ((), y.shape, (len(timeline), *sample)):
        raise ValueError(f"White's errors must be shaped like y, {y.shape}, got {errors.shape}.")
    if errors is not None and errors.ndim > 1 + len(sample):
        return Record(y, timeline, False, errors=errors)
    return Record(y, timeline, True if alone else None)


def lists_arrays(given: object) -> TypeGuard[Sequence[Numbers]]:
    """Whether this is a list of arrays or grids, as opposed to one array written as a list."""
    if not isinstance(given, list | tuple) or not given:
        return False
    return isinstance(given[0], Grid) or np.ndim(given[0]) > 0


def lists_series(y: object, t: AllTimes) -> TypeGuard[Sequence[Numbers]]:
    """Whether y is a list of series whose lengths differ, or whose times `t` lists."""
    if not lists_arrays(y) or not all(np.ndim(part) for part in y):
        return False
    return lists_arrays(t) or len({np.shape(part)[0] for part in y}) > 1


def as_records(model: Model, y: object, t: AllTimes) -> list[Record] | None:
    """Make a record of each series, if y lists series."""
    if not lists_series(y, t):
        return None
    times: list[Any] = list(t) if lists_arrays(t) else [t] * len(y)
    errors: Values = model.noise.errors
    if len(times) != len(y):
        raise ValueError(f"y lists {len(y)} series, so t and truth must list as many.")
    has_bars = np.ndim(errors) > 0
    plain = model.with_errors(None) if has_bars else model
    records = [samples_record(plain, *pair) for pair in zip(y, times, strict=True)]
    if not has_bars:
        return records
    lengths = [len(record.timeline) for record in records]
    if errors.shape != (len(y), max(lengths), *model.sample_shape):
        raise ValueError(
            f"White's errors must list one array for each series, of lengths {lengths}."
        )
    triples = zip(records, errors, lengths, strict=True)
    return [record.replace(errors=own[:length]) for record, own, length in triples]
