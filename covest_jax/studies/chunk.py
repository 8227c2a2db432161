"""The sums over one chunk of a study's trials."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Indices, Values, epsilon, float_type
from covest_jax.core.devices import AXIS, on_each_device, shard
from covest_jax.core.errors import Faults
from covest_jax.core.jit import compiled
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.estimate import Estimate
from covest_jax.estimators.precision import (
    REPEATED_ABOVE,
    in_float64,
    taking_care,
    underflows,
    unless_users_code_fails,
)
from covest_jax.kalman.rounding import MOST_LOST
from covest_jax.kalman.system import Care
from covest_jax.model.model import Model
from covest_jax.studies.checkpoints import Sums
from covest_jax.studies.design import Design
from covest_jax.studies.statistics import trial_sums
from covest_jax.studies.targets import projected, projected_estimate

# The fourth power of a smaller error would leave the range of float32.
_SMALLEST_ERROR = 1e-7


def _first_fault(faults: Faults) -> Faults:
    index, detail = jax.lax.all_gather((faults.index, faults.detail), AXIS)
    first = jnp.argmax(index.ravel() > 0)
    return Faults(index.ravel()[first], detail.reshape(-1, 2)[first], faults.kinds)


class _Chunk(NamedTuple):
    sums: Sums
    faults: list[Faults]  # Those of the draws come before those of each estimator.
    lost: Values  # This is the most that rounding may have moved any figure.


def _lost_in_errors(errors: Array, signal: Array) -> Array:
    """An error is a difference of numbers of the signal's size, and its fourth power is summed."""
    size, largest = jnp.sqrt(jnp.mean(errors**2, (0, 1))), abs(errors).max((0, 1))
    fits = (largest == 0) | ((size > _SMALLEST_ERROR) & (largest < 1 / _SMALLEST_ERROR))
    rounding = epsilon() * abs(signal).max((0, 1)) / jnp.where(size > 0, size, jnp.inf)
    return jnp.where(fits | (float_type() == np.float64), rounding, 1).max()


@compiled
def _run_chunk(
    design: Design, start: Indices, stop: Indices, size: int, from_host: PyTree, care: Care
) -> _Chunk:
    def on_device(common: tuple[Design, Array, Array], given: PyTree) -> _Chunk:
        design, start, stop = common
        numbers = start + size * jax.lax.axis_index(AXIS) + jnp.arange(size)
        drawn, own_faults = (given[0], Faults.of([])) if given else design.draw(numbers)
        guesses = given[1] if given else design.guesses(drawn)
        sums, errors, faults, lost = [], [], [own_faults], []
        for number, estimator in enumerate(design.estimators):
            if isinstance(estimator, Estimator):
                with taking_care(care):
                    outcome = design.outcome(number, drawn)
                estimate = Estimate.sharing(outcome.shared, **outcome.own)
                own_faults = outcome.faults
                lost.append(outcome.lost.max())
            else:
                estimate, own_faults = guesses[number], Faults.of([])
            of_received = getattr(estimator, "estimates_received", False)
            signal: Values = drawn.received if of_received else drawn.signal
            # A simulator may give L·x in place of x, if their shapes differ.
            is_whole, shape = estimate.mean.shape == signal.shape, estimate.mean.shape[1:]
            signal = projected(design.target, signal) if is_whole else signal
            if is_whole or (shape[1:] and shape[1:] == getattr(design.target, "shape", ())[-1:]):
                estimate = projected_estimate(design.target, estimate)
            if estimate.mean.shape != signal.shape:
                raise ValueError(
                    f"Estimator {number} gives means of shape {shape}, but the true signal has "
                    f"shape {signal.shape[1:]}."
                )
            errors.append(estimate.mean - signal)
            sums.append(trial_sums(errors[-1], estimate, errors[0], numbers < stop))
            faults.append(own_faults)
            lost.append(_lost_in_errors(errors[-1], signal))
        most = jax.lax.pmax(jnp.nan_to_num(jnp.stack(lost), nan=1).max(), AXIS)
        return _Chunk(jax.lax.psum(sums, AXIS), [_first_fault(own) for own in faults], most)

    return on_each_device(on_device, (design, start, stop), from_host)


def _with_enough_digits(design: Design, start: int, stop: int, size: int) -> _Chunk:
    """Run a chunk, and again on the same draws with more digits if rounding calls for it."""

    def drawn_here(design: Design) -> PyTree:
        drawn, own = design.draw(np.arange(start, start + size * jax.device_count()))
        own.raise_first()
        return jax.device_get((drawn, design.guesses(drawn)))

    def run(design: Design, given: PyTree, care: Care) -> _Chunk:
        found = _run_chunk(design, np.int32(start), np.int32(stop), size, shard(given), care)
        return jax.device_get(found)

    def factored_if_needed(design: Design, given: PyTree) -> _Chunk:
        given = given or (drawn_here(design) if design.on_host else None)
        found = run(design, given, Care())
        may_factor = any(not getattr(own, "continuous", True) for own in design.estimators)
        is_short = found.lost > MOST_LOST and may_factor
        return run(design, given, Care(factored=True)) if is_short else found

    if float_type() == np.float64:
        return factored_if_needed(design, None)
    given = drawn_here(design) if design.on_host else None
    narrow = functools.cache(lambda: run(design, given, Care()))
    if not underflows((design.estimators, design.truth)) and narrow().lost <= REPEATED_ABOVE:
        return narrow()
    # In float64 a simulator would draw other numbers, but a model draws the same.
    kept = None if isinstance(design.truth, Model) else given or drawn_here(design)
    wide = functools.partial(in_float64, factored_if_needed, design, kept)
    return unless_users_code_fails((design.estimators, design.truth), wide, narrow)


def chunk_sums(design: Design, start: int, stop: int, size: int, throws: list[bool]) -> Sums:
    sums, faults, _ = _with_enough_digits(design, start, stop, size)
    for own, throw in zip(faults, [True, *throws], strict=True):
        if throw:
            own.raise_first()
    failed = [bool(own["statuses"][1:].any()) for own in sums]
    sums = jax.tree.map(np.float64, sums)
    for number, own in enumerate(sums):
        # A diffuse start rightly claims an infinite variance, but no error may overflow.
        if throws[number] and not np.isfinite(own["error_fourth"]).all():
            raise ValueError(
                f"The errors of estimator {number} overflowed, or are NaN. Rescale the model, or "
                "use float64."
            )
        for name in own.keys() - {"statuses"}:
            if failed[number] or (failed[0] and name.startswith("difference")):
                own[name] = own[name] * np.nan
    return sums
