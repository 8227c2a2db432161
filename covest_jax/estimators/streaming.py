"""Filtering as the samples arrive."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Scalar, Values, as_floats
from covest_jax.core.compiling import compiled
from covest_jax.core.faults import Faults, raise_faults, void
from covest_jax.core.parameters import Parameterized, parameter
from covest_jax.core.times import Grid, Timeline, as_timeline, coarseness_check
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.results import Estimate
from covest_jax.model.record import Record, as_record
from covest_jax.model.system import Resumption


class Stream(Parameterized):
    """A filter and all that it remembers of the samples so far. Its size never grows.

    Make one with `Stream.of(estimator)`. It passes through `jit`, `scan`, `vmap` and `save`.
    """

    estimator: Estimator
    state: Values = parameter(scalar=False)
    riccati: Values = parameter(scalar=False)
    time: Values = parameter(scalar=False)  # of the last sample, as three terms of a sum
    step: Scalar = parameter("positive")
    started: Scalar = parameter("probability")

    @staticmethod
    def of(estimator: Estimator, step: float | None = None) -> "Stream":
        """`step` is that of samples without times, and Δ_0 if the first sample comes alone.

        By default it is 1, or the step of an autoregression in the model.
        """
        step = (estimator.model.lattice or 1.0) if step is None else step
        size = estimator.state_size
        return Stream(estimator, np.zeros(size), np.zeros((size, size)), np.zeros(3), step, 0.0)

    def validate(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError(f"A Stream holds an estimator, got {self.estimator!r:.60}.")
        if (self.state.ndim, self.riccati.shape, self.time.shape) != (
            1,
            2 * self.state.shape,
            (3,),
        ):
            raise ValueError("The Stream's arrays have the wrong shapes. Use Stream.of(estimator).")

    def update(
        self, y: Any, t: Any = None, *, throw: bool | None = None
    ) -> tuple["Stream", Estimate]:
        """Take one sample or a block; gives the next stream and the filter's estimates.

        `t` holds their times. With `None` or a `Grid`, they go on from the last at even steps.
        """
        model, y = self.estimator.model, as_floats(y, "y")
        extra = y.ndim - len(model.sample_shape)
        if extra > 1:
            raise ValueError(
                f"A Stream follows one trial, but y has shape {y.shape}. Use jax.vmap."
            )
        block = y if extra else y[None]
        if t is None:
            t = Grid(self.step, len(block))
        elif not extra and not isinstance(t, Grid):
            t = t[None] if hasattr(t, "shape") else [t]
        # The model's own preparation would forget where evenly spaced times begin.
        record = Record(as_record(model, block, t).y, as_timeline(t), False)
        throw = self.estimator.throw if throw is None else throw
        result, faults = _update(self, record, not extra, throw)
        return raise_faults(result, faults) if throw else result


def _continued(stream: Stream, given: Timeline) -> Timeline:
    (high, low, last), length = stream.time, len(given)
    if given.elapsed is None:
        # The time so far goes into two floats, so that an endless stream does not drift.
        total = jax.lax.optimization_barrier(high + (low + last))
        rest = jax.lax.optimization_barrier(high - total) + (low + last)
        return Timeline(total, rest, given.steps * jnp.arange(1, length + 1), given.steps, length)
    clock = given.clock
    gap = (
        jax.lax.optimization_barrier(clock.high - high)
        + (clock.low - low)
        + (clock.elapsed[0] - last)
    )
    first = jnp.where(stream.started > 0, gap, given.steps[0] if length > 1 else stream.step)
    steps = jnp.concatenate([first[None], given.steps[1:]])
    return Timeline(clock.high, clock.low, clock.elapsed, steps, length, given.resolution)


@compiled
def _update(stream: Stream, record: Record, single: bool, throw: bool) -> tuple[Any, Faults]:
    estimator, timeline = stream.estimator, _continued(stream, record.timeline)
    y: Float[Array, "N m"] = record.y.reshape(len(timeline), -1)
    schedule, checks = estimator._schedule(timeline)
    rounding = stream.started * timeline.resolution * abs(timeline.clock.elapsed[0])
    checks.append(coarseness_check(rounding * (len(timeline) == 1), timeline.steps.ravel()[0]))
    resumed = schedule._replace(
        resumption=Resumption(stream.riccati, stream.state, stream.started == 0)
    )
    filtered, own, more = estimator._forward(resumed, y)
    means, errors = estimator._moments(verbs.Filter(), verbs.Filter()(filtered), len(timeline))
    fields, faults = means | errors | own, Faults.of(checks + more)
    fields = jax.tree.map(lambda leaf: leaf[0], fields) if single else fields
    time = jnp.stack([timeline.high, timeline.low, timeline.clock.elapsed[-1]])
    memory = filtered.last.array()[:, 0], filtered.gains.last.array(), time, jnp.ones(())
    place = lambda s: (s.state, s.riccati, s.time, s.started)  # noqa: E731
    if not throw:  # a block that fails is passed over
        memory = jax.tree.map(
            lambda old, new: jnp.where(faults.index > 0, old, new), place(stream), memory
        )
    estimate = Estimate(**fields, status=faults.status)
    return (
        eqx.tree_at(place, stream, memory),
        estimate if throw else void(estimate, faults.index > 0),
    ), faults
