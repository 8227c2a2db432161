"""The likelihood of a very long record, whose system is built a segment at a time."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.errors import Check
from covest_jax.kalman.forward import filter_means
from covest_jax.kalman.gains import kalman_gains
from covest_jax.kalman.rounding import Lost, Rounding
from covest_jax.kalman.step import State
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.linalg import in_segments
from covest_jax.model.model import Model
from covest_jax.model.padding import can_pad
from covest_jax.model.record import Record
from covest_jax.model.schedule import schedule_of
from covest_jax.model.system import discrete_system


def pay(model: Model, system: System, record: Record) -> bool:
    """Whether a gradient would store half a gigabyte of covariances, and the model can be cut."""
    length, is_plain = len(record.timeline), not (system.drive or system.unknowns)
    is_long = length > 20_000 and length * system.size**2 > 2**26
    return is_long and is_plain and can_pad(model, record)


def log_likelihood(
    model: Model, whole: System, record: Record, y: Float[Array, "N m"]
) -> tuple[Array, Lost, list[Check]]:
    """Only the noise and one transition are read of the `whole` system, so XLA builds no more."""
    timeline, size = record.timeline, whole.size - whole.traits.appended

    def advance(carry: tuple[State, Array], inputs: PyTree, length: int) -> PyTree:
        (state, total), (samples, numbers, *times) = carry, inputs
        own = {"low": timeline.low + numbers[0] * timeline.steps} if not times else {}
        own |= dict(zip(("elapsed", "given_steps"), times, strict=False))
        schedule = schedule_of(model, dataclasses.replace(timeline, **own, length=length))
        system = discrete_system(model, schedule._replace(resumed=state), of_samples=True)
        filtered = filter_means(kalman_gains(system, ~jnp.isnan(samples))[0], samples)
        moments = filtered.last.mean[:size], filtered.last.covariance[:size, :size]
        extremes = state.extremes.then(filtered.gains.rounding.extremes)
        after = State(*moments, jnp.asarray(False), None, extremes)
        return (after, total + filtered.log_likelihood), None

    first = whole.initial_state
    first = first._replace(mean=first.mean[:size], covariance=first.covariance[:size, :size])
    times = () if timeline.elapsed is None else (jnp.asarray(timeline.elapsed), timeline.steps)
    inputs = y, jnp.arange(len(y)), *times
    (last, value), _ = in_segments(advance, (first, jnp.zeros(())), inputs, len(y))
    checks = [breakdown_check(last.covariance.sum()), sample_check(last.mean.sum())]
    return value, Rounding(whole, last.extremes, len(y)).of_likelihood(), checks
