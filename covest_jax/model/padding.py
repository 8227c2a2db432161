"""Lengthening a record with missing samples, so that one compiled program serves many lengths."""

import dataclasses

import numpy as np

from covest_jax.core.times import Timeline
from covest_jax.kernels import Regression
from covest_jax.kernels.base import kernels_in, leaves_of
from covest_jax.model.model import Model
from covest_jax.model.record import Record


def can_pad(model: Model, record: Record) -> bool:
    """Whether the model has all that it needs for further samples."""
    own_errors = record.errors is None and np.ndim(model.noise.errors) > 0  # type: ignore[arg-type]
    has_rows = any(isinstance(kernel, Regression) for kernel in kernels_in(model))
    has_rows = has_rows or any(system.per_sample() for system in model.linear_systems)
    has_function = model.reads_inputs or callable(model.noise.level)
    return not (own_errors or has_rows or has_function or model.per_sample())


def pads_exactly(model: Model, record: Record) -> bool:
    """Whether padding also keeps the form of the times, and so their speed and their checks."""
    timeline = record.timeline
    if timeline.elapsed is None:
        return _holds_at_any_time(model)
    is_fine = timeline.resolution < 1e-10 and np.isfinite(timeline.elapsed).all()
    return is_fine and len(timeline) > 1 and model.noise.intensity is None


def _holds_at_any_time(model: Model) -> bool:
    is_bounded = all(kernel.stationary or kernel.diffuse for kernel in leaves_of(model))
    return is_bounded and not model.linear_systems and not callable(model.mean)


def padded_values(values: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    shape = list(values.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([values, np.full(shape, np.nan)], axis)


def shared_length(length: int, shortest: int = 128) -> int:
    """Round a length up: by factors of four while it is short, and then by under a quarter."""
    while shortest < min(length, 512):
        shortest *= 4
    grain = 1 << max(int(length - 1).bit_length() - 3, 0)
    return max(shortest, length if length > 2**13 else -(-length // grain) * grain)


def _longer(model: Model, timeline: Timeline, length: int, keeps_grid: bool) -> Timeline:
    if keeps_grid and timeline.elapsed is None and _holds_at_any_time(model):
        return dataclasses.replace(timeline, length=length)
    times = timeline.host_elapsed()
    # Tiny steps stay where the kernel holds, and an intensity forbids a step of 0.
    step = max(1e-9 * np.ptp(times), 8 * np.spacing(abs(times[-1])), 1e-12)
    step = 0 if model.noise.intensity is None else model.lattice or step
    times = np.append(times, times[-1] + step * np.arange(1, length - len(times) + 1))
    if not keeps_grid:
        return Timeline(timeline.high, timeline.low, times, None, length)
    steps = timeline.given_steps if timeline.elapsed is not None else None
    steps = None if steps is None else np.append(steps, np.diff(times[len(steps) - 1 :]))
    return Timeline(timeline.high, timeline.low, times, steps, length, timeline.resolution)


def padded(model: Model, record: Record, length: int, keeps_grid: bool = False) -> Record:
    """Add missing samples at the end of a concrete record, which changes no earlier result.

    A grid stays one with `keeps_grid`, if the model is sure to hold at its further times.
    """
    longer = _longer(model, record.timeline, length, keeps_grid)
    longer = dataclasses.replace(longer, real=np.asarray(len(record.timeline), float))
    axis, inputs = -1 - len(model.sample_shape), record.inputs
    errors = None if record.errors is None else padded_values(record.errors, length, axis)
    inputs = None if inputs is None else inputs[np.minimum(np.arange(length), len(inputs) - 1)]
    y = padded_values(record.y, length, axis)
    return record.replace(y=y, timeline=longer, errors=errors, inputs=inputs)
