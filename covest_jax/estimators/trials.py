"""The compiled part of a call: from a record to its system, and then to its results."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from covest_jax.core.arrays import float_type
from covest_jax.core.devices import explicit_axes, over_shards
from covest_jax.core.errors import Check, Faults
from covest_jax.core.jit import tuned
from covest_jax.core.memory import check_memory
from covest_jax.core.parameters import parameter_checks
from covest_jax.estimators.paths import Method, Outcome, Trials, choose_method, run_batch
from covest_jax.estimators.refusals import lost_checks, with_lost_in_model
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.transform import logged, positive_check
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.step import Kalman
from covest_jax.kalman.system import System
from covest_jax.kernels.base import all_time_checks, stationarity_checks
from covest_jax.model.estimands import readout
from covest_jax.model.record import Record, trial_axes
from covest_jax.model.schedule import sample_checks, schedule_of, timeline_checks


def prepare(
    estimator: Stages, verb: Verb, record: Record, y: Trials
) -> tuple[PyTree, Trials, list[Check]]:
    """Run the first stage. Return its system, the samples at its times, and its checks."""
    model, timeline = estimator.model, record.timeline
    own = schedule_of(model, timeline, record.inputs)
    checks = parameter_checks(estimator) + timeline_checks(model, timeline)
    checks += verb.checks(model, own) + sample_checks(model, timeline, own, y)
    if estimator.linear:
        drops, who = jnp.any(model.p != 1), "With p < 1, a linear estimator"
        checks += stationarity_checks(model.signal, own.steps, drops, who)
    schedule = verb.schedule(own)
    if verb.estimand != "signal" or (schedule.queries and callable(model.mean)):
        read, more = readout(model, schedule, verb.estimand)
        schedule = schedule._replace(sampling=schedule.sampling._replace(readout=read))
        checks += more
    if queries := schedule.queries:
        y = jnp.where(schedule.is_sample[:, None], y[..., queries.source, :], jnp.nan)
    observed = ~jnp.isnan(y[0] if estimator.linear and record.same_gaps and y.ndim > 2 else y)
    system, more = estimator._system(schedule._replace(observed=observed), verb)
    more = more + (all_time_checks(model, schedule.clock, schedule.steps) if queries else [])
    if isinstance(system, System):
        care = record.care._replace(factored=_takes_factor(estimator, system, record))
        system = system.taking(care, system.traits._replace(smooths=verb.smooths))
    return system, y, checks + more


def _takes_factor(estimator: Stages, system: System, record: Record) -> bool:
    """Choose between `Plain` and `Factored` beliefs, unless the estimator or the caller has.

    A call that can be run again starts with the first, which is faster. One under the user's own
    transformation cannot, so it takes the second up to this many states:

    | Signal         | float32 | float64 |
    | -------------- | ------- | ------- |
    | Stationary     | 12      | 0       |
    | Not stationary | 32      | 9       |
    """
    most = {np.float32: (12, 32), np.float64: (0, 9)}[float_type().type]
    is_stationary = estimator.model.signal.stationary and estimator.model._initial is None
    is_small = system.size <= most[not is_stationary] and not getattr(estimator, "parallel", False)
    choices = system.care.factored, record.care.factored, record.portable and is_small
    return not system.traits.appended and next(own for own in choices if own is not None)


def _check_memory(system: PyTree, verb: Verb, y: Trials, same_gaps: bool | None) -> None:
    """Count the matrices that vary in time, the gains, and the results. A gradient takes more."""
    length, channels = y.shape[-2:]
    matrices, outputs, is_kept = 0, 0, isinstance(system, System) and verb.estimates
    if isinstance(system, System):
        own = jax.tree.leaves(system._replace(context=None, update=Kalman()))
        matrices, outputs = sum(map(np.size, own)), system.output.shape[0]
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
    leading, model = y.shape[:-2], estimator.model
    y = y.reshape(-1, *y.shape[-2:]) if leading else y
    system, y, checks = prepare(estimator, verb, record, y)
    if choose_method(estimator, verb, system, y, record) is not Method.SEGMENTS:
        _check_memory(system, verb, y, estimator.linear and record.same_gaps)
    *fields, faults, _ = run_batch(estimator, verb, system, y, record)
    own, shared = (dict(verb.finished(each, model, record, estimator.linear)) for each in fields)

    each = [part.pop(name, 0) for part in (own, shared) for name in ("lost", "lost_by_gains")]
    lost = functools.reduce(jnp.maximum, each, jnp.zeros((*y.shape[:-2], 4)))
    may_factor = isinstance(system, System) and not system.care.factored
    lost, messages = with_lost_in_model(lost, model, record.timeline)
    faults = Faults.of(checks).then(faults).then(Faults.of(lost_checks(lost, may_factor, messages)))
    flat = Outcome(own | {"status": faults.status}, {}, faults, lost)
    found = jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[bool(leading) :]), flat)
    return found._replace(shared=shared)


def _on_each_shard(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Run the trials of an explicitly sharded array, each on the device that holds it."""
    leading, each = trial_axes(estimator.model, record), record.of_trials()

    def on_device(common: tuple[Stages, Verb, Record], own: PyTree) -> Outcome:
        # Shared gains are still tried, but a shard cannot run again if its gaps differ.
        same_gaps = False if record.same_gaps is False else None
        local = common[2].with_trials(own).replace(same_gaps=same_gaps)
        return run_trials(*common[:2], local).unshared()

    rest = record.with_trials(jax.tree.map(lambda _: 0, each))
    return over_shards(on_device, (estimator, verb, rest), each, record.y, leading)


def _on_log_scale(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    if verb.estimand == "slope" or not (verb.estimates or verb.scores):
        raise ValueError(
            "With a transform, slopes and weights exist on the model's scale alone. "
            "Use estimator.untransformed() on the logarithm of y."
        )
    logs, axes = logged(record), 1 + len(estimator.model.sample_shape)
    own, _, faults, lost = run_trials(estimator.untransformed(), verb, logs).unshared()
    faults = Faults.of([positive_check(record.y, axes)]).then(faults)
    own = verb.from_logs(own, jnp.nansum(logs.y, tuple(range(-axes, 0))))
    return Outcome(own | {"status": faults.status}, {}, faults, lost)


def _with_own_systems(estimator: Stages, verb: Verb, record: Record) -> Outcome:
    """Run trials that have error bars, inputs or a first state of their own.

    `vmap` computes once whatever does not depend on those. At p = 1, inputs leave the gains shared.
    """
    same_gaps = None if record.errors is None and record.same_gaps is not False else False

    def one(own: PyTree) -> Outcome:
        trial = record.with_trials(own)
        model = estimator.model
        model = model if trial.errors is None else model.with_errors(trial.errors)
        model = model.with_initial(trial.initial) if trial.initial else model
        trial = trial.replace(same_gaps=same_gaps, errors=None, initial=None)
        return run_trials(eqx.tree_at(lambda e: e.model, estimator, model), verb, trial)

    for _ in range(trial_axes(estimator.model, record)):
        one = jax.vmap(one)
    return one(record.of_trials())
