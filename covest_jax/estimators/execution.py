"""The compiled functions behind an estimator's methods. Each returns a result and its faults."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.algebra import SLOW_TURNS, Matrix, take
from covest_jax.core.compiling import compiled, is_top_level, tuned
from covest_jax.core.faults import Check, Faults, void
from covest_jax.core.parameters import parameter_checks
from covest_jax.core.times import Timeline
from covest_jax.estimators import verbs
from covest_jax.estimators.results import Estimate
from covest_jax.estimators.trials import Plan, Samples, Screen, run_plan, run_together
from covest_jax.kernels.base import all_time_checks
from covest_jax.model.model import Model
from covest_jax.model.record import Record, is_batch
from covest_jax.model.system import (
    Schedule,
    contradiction_checks,
    has_few_states,
    schedule_of,
    timeline_checks,
)
from covest_jax.recursions.forward import Gains, run_forward
from covest_jax.recursions.links import KalmanLink
from covest_jax.recursions.two_times import error_covariances

if TYPE_CHECKING:
    from covest_jax.estimators.base import Estimator


def sample_schedule(estimator: "Estimator", timeline: Timeline) -> tuple[Schedule, list[Check]]:
    checks = parameter_checks(estimator) + timeline_checks(estimator.model, timeline)
    return schedule_of(estimator.model, timeline), checks


def _with_channels(model: Model, record: Record) -> Float[Array, "*trials N m"]:
    y = record.y if model.sample_shape else record.y[..., None]
    return y if record.extra is None else jnp.concatenate([y, record.extra], -1)


def _screen(timeline: Timeline, schedule: Schedule, checks: list[Check]) -> Screen:
    return lambda y: checks + contradiction_checks(timeline, schedule.sampling, y)


def _scheduled(
    estimator: "Estimator", record: Record, verb: verbs.Verb
) -> tuple[Schedule, Float[Array, "*trials N m"], Screen]:
    model, timeline, length = estimator.model, record.timeline, len(record.timeline)
    y = _with_channels(model, record)
    schedule, checks = estimator._schedule(timeline)
    checks += verb.checks(length)
    screen = _screen(timeline, schedule, checks)
    if not isinstance(verb, verbs.Predict):
        return schedule, y, screen
    schedule, source = estimator._with_queries(schedule, verb)
    y = jnp.where(jnp.asarray(schedule.sampled)[:, None], y[..., source, :], jnp.nan)
    more = all_time_checks(model, schedule.clock, schedule.steps)
    return schedule, y, lambda samples: screen(samples[verb.places[:length]]) + more


def _concluded(own: Any, errors: Any, faults: Faults, throw: bool) -> tuple[Estimate, Faults]:
    result = Estimate(**own, **errors, status=faults.status)
    return (result if throw else void(result, faults.index > 0)), faults


@tuned
def _estimate(
    estimator: "Estimator", record: Record, verb: verbs.Verb, throw: bool
) -> tuple[Estimate, Faults]:
    schedule, y, screen = _scheduled(estimator, record, verb)
    schedule = schedule._replace(
        coefficients=estimator._coefficients(schedule, verb, ~jnp.isnan(y))
    )
    plan = estimator._plan(schedule, verb, verb.entries(len(record.timeline)))
    abreast = functools.partial(estimator._runs_abreast, schedule)
    return _concluded(*run_plan(plan, y, screen, record.same_gaps, abreast), throw)


@tuned
def _estimate_apart(
    estimator: "Estimator", record: Record, verb: verbs.Verb, throw: bool, coefficients: Any
) -> tuple[Estimate, Faults]:
    """With gains for each trial. Every batch's first call compiles this, so it is kept small."""
    schedule, y, screen = _scheduled(estimator, record, verb)
    schedule = schedule._replace(coefficients=coefficients)
    lone, entries = estimator._lone_finish(schedule, verb), verb.entries(len(record.timeline))
    plan = (lambda _: lone) if lone else estimator._plan(schedule, verb, entries)

    def abreast() -> bool:
        # Where a loop's turns are cheap, one loop in turn is not much slower, and compiles sooner.
        return (SLOW_TURNS or not lone) and estimator._runs_abreast(schedule)

    return _concluded(*run_plan(plan, y, screen, False, abreast), throw)


@tuned
def _estimate_together(
    estimator: "Estimator", record: Record, verb: verbs.Verb, _variant: Any
) -> tuple[dict[str, Array], dict[str, Array], Any]:
    """Also the coefficients, which `_estimate_apart` then need not compile again.

    `_variant` holds what else that is compiled for, so that both are new together.
    """
    schedule, y, screen = _scheduled(estimator, record, verb)
    schedule = schedule._replace(coefficients=estimator._coefficients(schedule, verb, None))
    plan = estimator._plan(schedule, verb, verb.entries(len(record.timeline)))
    own, errors, faults = run_together(plan, y, screen)
    # Only a status of 0 is kept. `_estimate_apart` describes any fault.
    return own | {"status": faults.index}, errors, schedule.coefficients


def estimate(
    estimator: "Estimator", record: Record, verb: verbs.Verb, throw: bool
) -> tuple[Estimate, Faults]:
    """On the host, trials are first tried with shared gains, whose variance is kept once."""
    task = estimator, record, verb
    undecided = record.same_gaps is None and is_batch(estimator.model, record)
    if not undecided or not is_top_level() or jax.process_count() > 1:
        return _estimate(*task, throw)
    # Both paths compile in the first call, so that no later data compile anything.
    variant = throw, getattr(record.y, "committed", False) and record.y.sharding
    own, errors, coefficients = _estimate_together.with_sequel(
        lambda blank: _estimate_apart.lower(*task, throw, blank[-1]), *task, variant
    )
    result = Estimate.sharing(errors, **own)
    if np.asarray(result.status).any():
        return _estimate_apart(*task, throw, jax.device_get(coefficients))
    return result, Faults.none()


def _over_samples(
    estimator: "Estimator", record: Record, planner: Callable[[Schedule], Plan]
) -> tuple[Array, Faults]:
    """Run a plan on the samples as they are, whatever the estimator assumes between them."""
    schedule, checks = sample_schedule(estimator, record.timeline)
    y, screen = _with_channels(estimator.model, record), _screen(record.timeline, schedule, checks)
    abreast = functools.partial(has_few_states, estimator.model, schedule)
    value, _, faults = run_plan(planner(schedule), y, screen, record.same_gaps, abreast)
    return value, faults


@tuned
def log_likelihood(
    estimator: "Estimator", record: Record, throw: bool
) -> tuple[Float[Array, "*trials"], Faults]:
    value, faults = _over_samples(
        estimator, record, lambda s: estimator._likelihood_plan(s, record)
    )
    return (value if throw else jnp.where(faults.index > 0, -jnp.inf, value)), faults


@compiled
def innovations(estimator: "Estimator", record: Record) -> tuple[Array, Faults]:
    def standardized(links: KalmanLink, innovations: Matrix) -> Array:
        precision = links.precision.array()
        root = jnp.sqrt(jnp.where(precision > 0, precision, 1))
        return jnp.where(precision > 0, innovations.array() * root, jnp.nan)

    values, faults = _over_samples(
        estimator, record, lambda s: estimator._innovation_plan(s, standardized)
    )
    return values.reshape(record.y.shape), faults


def _gains_until(
    estimator: "Estimator", timeline: Timeline, point: verbs.FixedPoint, last: verbs.FixedPoint
) -> tuple[Gains, Faults]:
    length, (schedule, checks) = len(timeline), estimator._schedule(timeline)
    used = jnp.arange(length)[:, None] <= last.index % length
    present = jnp.broadcast_to(used, (length, estimator.model.channels))
    gains, more = estimator._gains(schedule, present, verbs.Smooth())
    return gains, Faults.of(checks + point.checks(length) + last.checks(length) + more)


@compiled
def impulse_response(
    estimator: "Estimator", timeline: Timeline, point: verbs.FixedPoint, last: verbs.FixedPoint
) -> tuple[Array, Faults]:
    model, length = estimator.model, len(timeline)
    gains, faults = _gains_until(estimator, timeline, point, last)

    def estimate(y: Samples) -> Array:
        means = verbs.Smooth()(run_forward(gains, y)[0])[0]
        return take(means, point.index % length).array()[:, 0]

    weights = jax.jacrev(estimate)(jnp.zeros((length, model.channels))).swapaxes(0, 1)
    weights = weights / estimator._response_unit(timeline)[..., None, None]
    return weights.reshape(length, *estimator.output_shape, *model.sample_shape), faults


@compiled
def error_covariance(
    estimator: "Estimator", timeline: Timeline, point: verbs.FixedPoint, last: verbs.FixedPoint
) -> tuple[Array, Faults]:
    gains, faults = _gains_until(estimator, timeline, point, last)
    result = error_covariances(gains, point.index % len(timeline), len(timeline))
    return result.reshape(len(timeline), *2 * estimator.output_shape), faults
