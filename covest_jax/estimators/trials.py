"""The compiled part of a call: from a record to its system, and then to its results."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.batching.dispatch import needs_segments
from covest_jax.core.arrays import Values, float_type
from covest_jax.core.devices import explicit_axes, over_shards
from covest_jax.core.errors import Check, Faults, Status
from covest_jax.core.jit import tuned
from covest_jax.core.memory import check_memory
from covest_jax.core.parameters import parameter_checks
from covest_jax.core.times import Timeline
from covest_jax.estimators import verbs
from covest_jax.estimators.paths import Outcome, Trials, is_sequential, run_batch
from covest_jax.estimators.refusals import lost_checks, with_lost_in_model
from covest_jax.estimators.samples import with_noise
from covest_jax.estimators.segments import can_segment, segmented_log_likelihood
from covest_jax.estimators.stages import AnySystem, Stages
from covest_jax.estimators.transform import logged, lognormal, positive_check
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.system import Care, System
from covest_jax.kernels.base import all_time_checks, stationarity_checks
from covest_jax.model.estimands import readout
from covest_jax.model.record import Record
from covest_jax.model.schedule import (
    contradiction_checks,
    error_bar_checks,
    input_checks,
    schedule_of,
    timeline_checks,
    white_checks,
)


def prepare(
    estimator: Stages,
    verb: Verb,
    timeline: Timeline,
    y: Trials,
    same_gaps: bool | None = None,
    inputs: Values | None = None,
    care: Care = Care(),  # noqa: B008
) -> tuple[AnySystem, Trials, list[Check]]:
    """Run the first stage. Return its system, the samples at its times, and its checks."""
    model, own = estimator.model, schedule_of(estimator.model, timeline, inputs)
    checks = parameter_checks(estimator) + timeline_checks(model, timeline)
    checks += verb.checks(len(timeline)) + contradiction_checks(timeline, own.sampling, y)
    checks += error_bar_checks(model, y) + input_checks(inputs) + white_checks(model, own)
    if estimator.linear:
        checks += stationarity_checks(
            model.signal, own.steps, jnp.any(model.p != 1), "With p < 1, a linear estimator"
        )
    if (
        inputs is not None
        and any(own.input_count for own in model.linear_systems)
        and isinstance(verb, verbs.Predict)
    ):
        checks.append(verb.input_check(len(timeline), model.linear_systems[0].step))
    schedule = verb.schedule(own)
    if inputs is not None and model.reads_inputs and verb.adds_noise:
        missing = verb.present_rows(own).max() + 1 - len(inputs)  # type: ignore[attr-defined]
        message = (
            "To predict a sample, the model's functions need its row of `inputs`. Give {} more."
        )
        checks += [
            Check(missing > 0, Status.BAD_SAMPLE, message, missing),
            *white_checks(model, schedule),
        ]
    if verb.estimand != "signal" or (schedule.queries and callable(model.mean)):
        read, more = readout(model, schedule, verb.estimand)
        schedule = schedule._replace(sampling=schedule.sampling._replace(readout=read))
        checks += more
    if queries := schedule.queries:
        y = jnp.where(queries.sampled[:, None], y[..., queries.source, :], jnp.nan)
    observed = ~jnp.isnan(y[0] if same_gaps and y.ndim > 2 else y)
    system, more = estimator._system(schedule._replace(observed=observed), verb)
    if queries:
        more = more + all_time_checks(model, schedule.clock, schedule.steps)
    _check_memory(system, verb, y, same_gaps)
    if isinstance(system, System):
        factored = _takes_factor(estimator, system, care.factored)
        traits = system.traits._replace(smooths=verb.smooths)
        system = system._replace(care=care._replace(factored=factored), traits=traits)
    return system, y, checks + more


def _takes_factor(estimator: Stages, system: System, wanted: bool | None) -> bool:
    """Choose between `Plain` and `Factored` beliefs.

    A call that can be run again starts with the first, which is faster. One under the user's own
    transformation cannot, so it takes the second up to this many states:

    | Signal         | float32 | float64 |
    | -------------- | ------- | ------- |
    | Stationary     | 12      | 0       |
    | Not stationary | 32      | 9       |
    """
    if system.care.factored or system.traits.appended or not estimator.has_square_root_form:
        return bool(system.care.factored)
    most = {np.float32: (32, 12), np.float64: (9, 0)}[float_type().type]
    is_stationary = estimator.model.signal.stationary and estimator.model._initial is None
    is_small = system.size <= most[is_stationary] and not getattr(estimator, "parallel", False)
    return is_small if wanted is None else wanted


def _check_memory(system: AnySystem, verb: Verb, y: Trials, same_gaps: bool | None) -> None:
    """Count the matrices that vary in time, the gains, and the results. A gradient takes more."""
    length, channels = y.shape[-2:]
    matrices, outputs, is_kept = 0, 0, False
    if isinstance(system, System):
        matrices = sum(
            np.size(leaf) for leaf in jax.tree.leaves(system._replace(context=None, update=None))
        )
        outputs = system.output.shape[0]
        is_kept = isinstance(verb, verbs.Estimation)
    gains = is_kept * length * (system.size * (channels + outputs) + outputs**2)
    results = is_kept * y.size // channels * (outputs + (same_gaps is False) * outputs**2)
    check_memory(
        (matrices + gains + results + y.size) * y.dtype.itemsize,
        f"Running {system.size} states over {length:,} times",
        "Even times, given as a Grid with NaN in the gaps, take far less than uneven ones. Or use "
        "fewer states or trials, or pass the record through a Stream in blocks.",
    )


@tuned
def run_trials(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Compute a verb's fields for every trial. The own fields include the `status`."""
    if any(explicit_axes(record.y)):
        return _on_each_shard(estimator, verb, record)
    if estimator.transform:
        return _on_log_scale(estimator, verb, record)
    if record.errors is not None or record.has_own_inputs or record.initial:
        return _with_own_systems(estimator, verb, record)
    y = record.y if estimator.model.sample_shape else record.y[..., None]
    y = y if record.extra is None else jnp.concatenate([y, record.extra], -1)
    leading, same_gaps = y.shape[:-2], record.same_gaps if estimator.linear else False
    y = y.reshape(-1, *y.shape[-2:]) if leading else y
    checks: list[Check] = []
    if not leading and _is_segmented(estimator, verb, record):
        value, lost, faults = segmented_log_likelihood(estimator, record.timeline, y, record.care)
        found = Outcome({"value": value, "lost": lost}, {}, faults)
    else:
        system, y, checks = prepare(
            estimator, verb, record.timeline, y, same_gaps, record.inputs, record.care
        )
        found = run_batch(estimator, verb, system, y, record)
    if isinstance(verb, verbs.Predict) and verb.noise:
        own, shared = (with_noise(estimator, verb, record, fields) for fields in found[:2])
        found = found._replace(own=own, shared=shared)

    def with_leading_axes(leaf: Array) -> Array:
        return leaf.reshape(leading + leaf.shape[bool(leading) :])

    own, shared, lost = dict(found.own), dict(found.shared), jnp.zeros((*y.shape[:-2], 4))
    for fields, name in itertools.product((own, shared), ("lost", "lost_by_gains")):
        lost = jnp.maximum(lost, fields.pop(name, 0))
    may_factor = estimator.has_square_root_form and not record.care.factored
    lost, messages = with_lost_in_model(lost, estimator.model, record.timeline)
    faults = Faults.of(checks).then(found.faults)
    faults = faults.then(Faults.of(lost_checks(lost, may_factor, messages)))
    own, faults, lost = jax.tree.map(
        with_leading_axes, (own | {"status": faults.status}, faults, lost)
    )
    return Outcome(own, shared, faults, found.paths, lost)


def _is_segmented(estimator: PyTree, verb: Verb, record: Record) -> bool:
    if not isinstance(verb, verbs.LogLikelihood) or not is_sequential(estimator):
        return False
    is_long = needs_segments(len(record.timeline), lambda: estimator.state_size)
    return is_long and can_segment(estimator.model, record)


def _on_each_shard(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Run the trials of an explicitly sharded array, each on the device that holds it."""
    leading = record.y.ndim - 1 - len(estimator.model.sample_shape)
    each = record.of_trials()

    def on_device(common: tuple[Stages, Verb, Record], own: PyTree) -> Outcome:
        local = dataclasses.replace(common[2].with_trials(own), same_gaps=record.same_gaps and None)
        found = run_trials(*common[:2], local)
        shape = local.y.shape[:leading]
        copies = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, shape), found.shared)
        return found._replace(own=found.own | copies, shared={})

    rest = record.with_trials(jax.tree.map(lambda _: 0, each))
    return over_shards(on_device, (estimator, verb, rest), each, record.y, leading)


def _on_log_scale(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    is_estimate = isinstance(verb, verbs.Estimation)
    if verb.estimand == "slope" or not (is_estimate or verb.of_samples):
        raise ValueError(
            "With a transform, slopes and weights exist on the model's scale alone. "
            "Use estimator.untransformed() on the logarithm of y."
        )
    logs, axes = logged(record), 1 + len(estimator.model.sample_shape)
    own, shared, faults, *rest = run_trials(estimator.untransformed(), verb, logs)
    faults = Faults.of([positive_check(record.y, axes)]).then(faults)
    own = own | {"status": faults.status}
    if isinstance(verb, verbs.LogLikelihood):
        own["value"] = own["value"] - jnp.nansum(logs.y, tuple(range(-axes, 0)))
    if is_estimate and verb.estimand == "signal":
        both, shared = own | shared, {}
        own |= lognormal(both["mean"], both["variance"], both.get("covariance"))
    return Outcome(own, shared, faults, *rest)


def _with_own_systems(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Run trials that have error bars, inputs or a first state of their own.

    `vmap` computes once whatever does not depend on those. At p = 1, inputs leave the gains shared.
    """
    same_gaps = None if record.errors is None and record.same_gaps is not False else False

    def one(own: PyTree) -> Outcome:
        trial = record.with_trials(own)
        model = (
            estimator.model if trial.errors is None else estimator.model.with_errors(trial.errors)
        )
        model = model.with_initial(trial.initial) if trial.initial else model
        trial = dataclasses.replace(trial, same_gaps=same_gaps, errors=None, initial=None)
        return run_trials(eqx.tree_at(lambda e: e.model, estimator, model), verb, trial)

    for _ in range(record.y.ndim - 1 - len(estimator.model.sample_shape)):
        one = jax.vmap(one)
    return one(record.of_trials())
