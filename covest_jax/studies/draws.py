"""Numbered trials from a true model, with the values that a verb tries to estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from covest_jax.core.faults import Check
from covest_jax.core.times import Timeline
from covest_jax.estimators import verbs
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.system import schedule_of, timeline_checks
from covest_jax.studies.simulation import sampler


class Draws(NamedTuple):
    record: Record
    targets: Float[Array, "trials entries ..."]
    checks: list[Check]


def draw_trials(
    truth: Model,
    timeline: Timeline,
    verb: verbs.Verb,
    key: PRNGKeyArray,
    numbers: Int[Array, " trials"],
    received: bool = False,
) -> Draws:
    """With `received`, the targets are U·x."""
    schedule, length = schedule_of(truth, timeline), len(timeline)
    sampled: Any = slice(None)
    wanted: Any = slice(None)
    if isinstance(verb, verbs.Predict):
        schedule = verb.schedule(schedule)[0]
        sampled, wanted = verb.places[:length], verb.places[len(verb.order) - verb.count :]
    elif isinstance(verb, verbs.FixedPoint):
        wanted = jnp.full(verb.count, verb.index % length)
    draw, checks = sampler(truth, schedule)
    trials = jax.vmap(lambda number: draw(jax.random.fold_in(key, number)))(numbers)
    targets = trials.signal
    if received:
        targets = targets * trials.present.reshape(
            *targets.shape[:2], *(-1 for _ in truth.signal.shape)
        )
    record = Record(trials.observed[:, sampled], timeline, True)
    return Draws(record, targets[:, wanted], timeline_checks(truth, timeline) + checks)
