"""What a call does before `run_trials`, with concrete values and under a transformation."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.batching.vmapped import with_leading_axis_under_vmap
from covest_jax.core.jit import is_own_program
from covest_jax.core.unstable import is_vmapped
from covest_jax.estimators import verbs
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.precision import present_care, with_enough_digits
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.trials import run_trials
from covest_jax.estimators.verbs import Verb
from covest_jax.model.padding import can_pad, padded, pads_exactly, shared_length
from covest_jax.model.record import Record, is_batch

_UNCHANGED_BY_PADDING = (
    verbs.Filter,
    verbs.Smooth,
    verbs.FixedLag,
    verbs.LogLikelihood,
    verbs.Innovations,
    verbs.Predict,
)
_FEWEST_QUERIES = 32


def run_transformed(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    record = dataclasses.replace(record, portable=not is_own_program(), care=present_care())
    if record.portable:  # Nothing can run such a call again, so its form is chosen beforehand.
        record = dataclasses.replace(record, care=record.care._replace(factored=None))
    is_plain = len(jax.tree.leaves(record.of_trials())) == 1
    is_one_series = not is_batch(estimator.model, record)
    if not (is_plain and is_one_series and is_vmapped(record.y) and estimator.linear):
        return run_trials(estimator, verb, record)

    def run(settings: PyTree, y: Array) -> Outcome:
        estimator, verb, record = settings
        found = run_trials(estimator, verb, dataclasses.replace(record, y=y, same_gaps=None))
        return Outcome(found.own, {}, found.faults, (), found.lost)

    settings = estimator, verb, dataclasses.replace(record, y=None)
    return with_leading_axis_under_vmap(run, settings, record.y)


def run_on_host(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Run concrete values in a form that many calls share, so that few of them compile."""
    call, entries = (estimator, verb, record), None
    if _may_pad(*call):
        call, entries = _padded(*call)
    outcome = with_enough_digits(_run_concrete, *call)
    if entries is None:
        return outcome
    return outcome._replace(own={name: _cut(own, entries) for name, own in outcome.own.items()})


def _padded(
    estimator: Stages, verb: Verb, record: Record
) -> tuple[tuple[Stages, Verb, Record], int]:
    """Add missing samples up to a length that many share. Also count the entries to keep."""
    length = len(record.timeline)
    longer = padded(estimator.model, jax.device_get(record), shared_length(length), keeps_grid=True)
    if not isinstance(verb, verbs.Predict):
        return (estimator, verb, longer), length
    more_queries = verb.on(longer.timeline, shared_length(verb.count, _FEWEST_QUERIES))
    return (estimator, more_queries, longer), verb.count


def _cut(values: Array, entries: int) -> Array:
    if not values.ndim:
        return values
    kept = np.asarray(values)[:entries]  # Cutting on the device would compile for each length.
    return kept if isinstance(values, np.ndarray) else jax.device_put(kept)


def _may_pad(estimator: Stages, verb: Verb, record: Record) -> bool:
    model = estimator.model
    if len(record.timeline) > 4096 or is_batch(model, record) or not estimator.pads_short_records:
        return False
    if type(verb) not in _UNCHANGED_BY_PADDING:
        return False
    if isinstance(verb, verbs.Predict):
        # Bursts, inputs and intensities count from the last sample, which padding would move.
        counts_samples = model.persistence is not None or model.noise.intensity is not None
        if counts_samples or model.linear_systems or not verb.count:
            return False
    return can_pad(model, record) and pads_exactly(model, record)


def _have_same_gaps(record: Record, axes: int) -> bool:
    gaps = [np.isnan(np.asarray(own)) for own in (record.y, record.extra) if own is not None]
    return all((own == own[(0,) * axes]).all() for own in gaps)


def _run_concrete(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    if record.same_gaps is None and estimator.linear and is_batch(estimator.model, record):
        # Trying shared gains first spares the usual batch a pass to compare its gaps.
        outcome = run_trials(estimator, verb, dataclasses.replace(record, same_gaps=True))
        if not outcome.faults.any() or _have_same_gaps(record, outcome.faults.index.ndim):
            return outcome
        record = dataclasses.replace(record, same_gaps=False)
    return run_trials(estimator, verb, record)
