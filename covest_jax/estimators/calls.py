"""The choice that is made before tracing: in what form a call reaches `run_trials`."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.batching.shortcuts import with_leading_axis_under_vmap
from covest_jax.core.arrays import is_traced
from covest_jax.core.jit import is_own_program
from covest_jax.core.unstable import is_differentiated, is_top_level, is_vmapped
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.precision import LARGE_BATCH, present_care, with_enough_digits
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.trials import run_trials
from covest_jax.estimators.verbs import Verb
from covest_jax.model.padding import can_pad, padded, pads_exactly, shared_length
from covest_jax.model.record import Record, trial_axes


def run_call(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Take the first row that applies.

    | The call                      | What it gets                                             |
    | ----------------------------- | -------------------------------------------------------- |
    | Concrete, of one short series | Padding to a length that many share, so that few compile |
    | Concrete                      | As many digits as it needs, from `precision.py`          |
    | A derivative, of one series   | No branch for sharing gains, which would compile slowly  |
    | Under `vmap` of the samples   | That axis as a leading one, whose paths are far faster   |
    | Under another transformation  | One run, which nothing can repeat                        |
    """
    model, length = estimator.model, len(record.timeline)
    if is_top_level() and getattr(record.y, "is_fully_addressable", True):
        if _may_pad(estimator, record):
            longer = padded(model, jax.device_get(record), shared_length(length), keeps_grid=True)
            if moved := verb.padded(model, longer.timeline, length):
                outcome = with_enough_digits(run_trials, estimator, moved[0], longer)
                return outcome._replace(own=jax.tree.map(lambda a: _cut(a, moved[1]), outcome.own))
        return with_enough_digits(_trying_shared_gains, estimator, verb, record)

    record = record.replace(portable=not is_own_program(), care=present_care())
    if record.same_gaps is None and not is_traced((record.y, record.extra)):
        record = record.replace(same_gaps=_have_same_gaps(estimator, record))
    own, is_single = jax.tree.leaves(record.of_trials()), not trial_axes(model, record)
    if is_single and not any(map(is_vmapped, own)) and is_differentiated(estimator):
        return run_trials(estimator, verb, record.replace(same_gaps=False))
    if not (is_single and len(own) == 1 and is_vmapped(record.y) and estimator.linear):
        return run_trials(estimator, verb, record)

    def run(settings: PyTree, y: Array) -> Outcome:
        return run_trials(settings[0], settings[1], settings[2].replace(y=y))._replace(shared={})

    settings = estimator, verb, record.replace(y=None, same_gaps=None)
    return with_leading_axis_under_vmap(run, settings, record.y)


def _may_pad(estimator: Stages, record: Record) -> bool:
    """The further steps must be cheap beside compiling."""
    model, is_cheap = estimator.model, estimator.linear and not estimator.continuous
    is_short = (
        len(record.timeline) <= 4096 and model.channels <= 16 and not trial_axes(model, record)
    )
    return is_cheap and is_short and can_pad(model, record) and pads_exactly(model, record)


def _cut(values: Array, entries: int) -> Array:
    if not values.ndim:
        return values
    kept = np.asarray(values)[:entries]  # Cutting on the device would compile for each length.
    return kept if isinstance(values, np.ndarray) else jax.device_put(kept)


def _have_same_gaps(estimator: Stages, record: Record) -> bool | None:
    if not getattr(record.y, "is_fully_addressable", True):
        return None
    first = (0,) * trial_axes(estimator.model, record)
    gaps = [np.isnan(np.asarray(own)) for own in (record.y, record.extra) if own is not None]
    return all((own == own[first]).all() for own in gaps)


def _trying_shared_gains(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """This spares a large batch the pass that compares its gaps, and a small one a compilation."""
    is_open = record.same_gaps is None and estimator.linear
    if is_open and (np.size(record.y) >= LARGE_BATCH or _have_same_gaps(estimator, record)):
        outcome = run_trials(estimator, verb, record.replace(same_gaps=True))
        if not outcome.faults.any() or _have_same_gaps(estimator, record):
            return outcome
    return run_trials(estimator, verb, record.replace(same_gaps=False) if is_open else record)
