"""The likelihood of a very long record, a segment at a time.

Its gradient then keeps one state for each segment, and builds each segment's matrices again.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.errors import Faults
from covest_jax.core.parameters import parameter_checks
from covest_jax.core.times import Timeline
from covest_jax.kalman.forward import filter_means
from covest_jax.kalman.gains import kalman_gains
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.step import State
from covest_jax.kalman.system import Care
from covest_jax.kernels.base import diffuse_names
from covest_jax.linalg import Dense
from covest_jax.model.model import Model
from covest_jax.model.padding import can_pad
from covest_jax.model.record import Record
from covest_jax.model.schedule import schedule_of, timeline_checks
from covest_jax.model.system import discrete_system


def can_segment(model: Model, record: Record) -> bool:
    is_plain = not (model.linear_systems or diffuse_names(model) or record.care.factored)
    return is_plain and can_pad(model, record) and record.errors is None


def segmented_log_likelihood(
    estimator: PyTree, timeline: Timeline, y: Array, care: Care
) -> tuple[Array, Float[Array, " 4"], Faults]:
    """Return the likelihood, what rounding has lost, and the faults."""
    model, states = estimator.model, estimator.state_size
    length = math.isqrt(len(y)) + 1
    count = -(-len(y) // length)

    def in_segments(values: Array, **padding: PyTree) -> Array:
        widths = [(0, count * length - len(values))] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths, **padding).reshape(count, length, *values.shape[1:])

    @jax.checkpoint
    def advance(state: State, inputs: PyTree) -> tuple[State, PyTree]:
        samples, own = inputs
        if timeline.elapsed is None:
            low = timeline.low + own * timeline.steps
            part = dataclasses.replace(timeline, low=low, length=length)
        else:
            part = dataclasses.replace(timeline, elapsed=own[0], given_steps=own[1], length=length)
        schedule = schedule_of(model, part)._replace(resumed=state)
        system = discrete_system(model, schedule, of_samples=True)
        gains, checks = kalman_gains(system, ~jnp.isnan(samples))
        filtered = filter_means(gains, samples)
        after = State(
            filtered.last.mean[:states].dense(),
            gains.last.covariance[:states, :states].dense(),
            jnp.asarray(False),
        )
        faults = Faults.of(checks + filtered.checks)
        return after, (filtered.log_likelihood, filtered.gains.rounding.extremes, faults)

    times: PyTree = length * jnp.arange(count)
    if timeline.elapsed is not None:
        times = tuple(
            in_segments(jnp.asarray(own), mode="edge") for own in (timeline.elapsed, timeline.steps)
        )
    mean, covariance = Dense(jnp.zeros((states, 1))), Dense(jnp.zeros((states, states)))
    start = State(mean, covariance, jnp.asarray(True))
    samples = in_segments(y, constant_values=jnp.nan)
    _, (values, extremes, faults) = jax.lax.scan(advance, start, (samples, times))
    first = jax.tree.map(lambda leaf: leaf[jnp.argmax(faults.index > 0)], faults)
    checks = parameter_checks(model) + timeline_checks(model, timeline)
    # Only the noise and the transition are read of this system, so XLA builds no more of it.
    system = discrete_system(model, schedule_of(model, timeline), of_samples=True)
    lost = Rounding(
        system._replace(care=care._replace(factored=False)), extremes.over_times(), len(y)
    ).of_likelihood()
    return values.sum(), lost.array(), Faults.of(checks).then(first)
