"""The verb `predict`, which adds times of its own to those of the record."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from covest_jax.core.arrays import Indices, Scalar, Values, is_traced, namespace
from covest_jax.core.errors import Check, Status
from covest_jax.core.times import (
    Clock,
    Timeline,
    Times,
    as_numbers,
    coarseness_check,
    interleave,
    query_rounding,
)
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Estimation, Fields, Smooth
from covest_jax.kalman import smoother
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.smoother import Moments
from covest_jax.linalg import Dense, take
from covest_jax.model.model import Model
from covest_jax.model.padding import shared_length
from covest_jax.model.record import Record
from covest_jax.model.schedule import (
    Queries,
    Schedule,
    schedule_of,
    white_checks,
    white_level,
    with_other_noises,
)
from covest_jax.model.system import joint_blocks, with_dropout_noise

_FEWEST_QUERIES = 32
_UNKNOWN = {
    "observation": (
        "observation matrix H",
        "Apply the future H to the predicted signal; or if H holds regressors, use "
        "kernels.Regression, which takes rows for future times.",
    ),
    "p": ("probability p", "Give the model one p for all samples."),
    "noise": (
        "noise variance",
        "Add the future noise to the predicted signal's variance; or if the noise holds known "
        "error bars, use White(variance, errors=...).",
    ),
}


class Predict(Estimation):
    """Smooth over the record's times and the queries together, and keep the queries.

    Attributes:
        joint: all those times, in order.
        order: for each of them, its place among the record's times followed by the queries.
        count: the number of queries.
        rounding: how far the queries are rounded, if that is too far, and otherwise 0.
        held: whether a sample holds over the step before it, as in continuous time. The start
            of the record's first step then stands as a further time before the queries.
        ahead: how many steps after the record stand as further times before the queries, because
            each has inputs or matrices of its own.
    """

    joint: Timeline
    order: Indices
    count: int = eqx.field(static=True)
    rounding: Scalar
    held: bool = eqx.field(static=True)
    ahead: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(estimator: Stages, timeline: Timeline, at: Times, inputs: Values | None) -> "Predict":
        model, predicts, held = estimator.model, estimator._has_own_prediction, estimator.continuous
        queries = as_numbers(at, "at")
        if queries.ndim > 1:
            raise ValueError(f"at must be a 1-D array of times, got shape {queries.shape}.")
        extra, xp, step = queries.reshape(-1), namespace(timeline, queries), model.lattice or 1.0
        # A step after the record is a time of its own if it has its own inputs or matrices.
        rows = [len(m) for own in model.linear_systems for m in own.per_sample().values()]
        if predicts and model.lattice and not (model._controls or is_traced((timeline, at))):
            rows.append(len(timeline) + 2**16)  # It is called for each step to the last query.
        elif inputs is not None and (model._controls or predicts):
            rows.append(inputs.shape[-2])
        if not model.lattice and predicts and len(timeline) > 1:
            step = timeline.times[-1] - timeline.times[-2]
        if ahead := max(min(rows, default=0) - len(timeline), 0):
            last = timeline.times[-1]
            if xp is np and np.isfinite(extra).all():
                steps_to_last_query = np.round((extra.max(initial=last) - last) / step)
                ahead = int(np.clip(steps_to_last_query - 1, 0, ahead))
            extra = xp.append(last + step * np.arange(1, ahead + 1), extra)
        extra = xp.append(timeline.start, extra) if held else extra
        joint, order = interleave(timeline, extra)
        return Predict(joint, order, queries.size, query_rounding(timeline, at), held, ahead)

    def padded(self, model: Model, longer: Timeline, length: int) -> tuple["Predict", int] | None:
        """Move the queries to that record, and repeat the last to make up a usual count."""
        # Bursts, inputs and intensities count from the last sample, which padding would move.
        counts_samples = model.persistence is not None or model.noise.intensity is not None
        if counts_samples or model.linear_systems or not self.count:
            return None
        count = shared_length(self.count, _FEWEST_QUERIES)
        queries = self.joint.host_elapsed()[np.argsort(self.order)[-self.count :]]
        queries = np.pad(queries, (0, count - self.count), "edge")
        joint, order = interleave(longer, queries, self.joint)
        return dataclasses.replace(self, joint=joint, order=order, count=count), self.count

    @property
    def smoother(self) -> Estimation:
        return Smooth()

    @property
    def places(self) -> Int[Array, " joint"]:
        """The inverse of the permutation `order`."""
        positions = jnp.arange(len(self.order))
        return jnp.zeros_like(positions).at[self.order].set(positions, unique_indices=True)

    def schedule(self, record: Schedule) -> Schedule:
        source, steps = self.order, self.joint.steps
        sampled = jnp.asarray(source < record.length)
        if self.held:
            # A query splits the step that it falls in, and both parts use that step's sample.
            source, positions = jnp.cumsum(sampled) - sampled, jnp.arange(len(source))
            sampled = (source < record.length) & (positions > self.places[record.length])
            steps = jnp.where(positions > 0, steps, 0)
        source = jnp.minimum(source, record.length - 1)
        is_sample = sampled if record.is_sample is None else sampled & record.is_sample[source]
        sampling, queries = take(record.sampling, source), Queries(record, source)
        schedule = Schedule(self._clock(record), steps, sampling, queries, is_sample=is_sample)
        if record.given_inputs is None:
            return schedule
        given = jnp.asarray(record.given_inputs)[..., None]
        rows = jnp.maximum(self._input_rows(record.length), 0), self.present_rows(record)
        earlier, present = (Dense(jnp.take(given, own, 0, mode="clip")) for own in rows)
        return schedule._replace(inputs=earlier, present_inputs=present)

    def present_rows(self, record: Schedule) -> Int[Array, " joint"]:
        """Find the row of the inputs that holds at each time. Later rows go on at the last step."""
        return jnp.floor(jnp.asarray(self._clock(record).numbers) + 1e-3).clip(0).astype(int)

    def _input_rows(self, length: int) -> Int[Array, " joint"]:
        """Find the last time before each that has an input of its own."""
        has_row = jnp.asarray(self.order < length + self.ahead)
        return jnp.cumsum(has_row) - has_row - 1

    def _clock(self, record: Schedule) -> Clock:
        """Number the queries between the samples, and beyond them at the record's last step."""
        own, clock = record.clock, self.joint.clock
        known = own.elapsed + ((own.high - clock.high) + (own.low - clock.low))
        after = jnp.maximum(clock.elapsed - known[-1], 0)
        beyond = after + jnp.minimum(clock.elapsed - known[0], 0)
        step = record.steps.ravel()[-1]
        numbers = jnp.interp(clock.elapsed, known, jnp.arange(len(known)))
        numbers = numbers + beyond / jnp.where(step > 0, step, 1)
        numbers = jnp.where(self.order < record.length, self.order, numbers)
        return dataclasses.replace(clock, numbers=jax.lax.stop_gradient(numbers))

    def rows(self, length: int) -> Indices:
        return self.places[len(self.order) - self.count :]

    @property
    def sample_rows(self) -> Indices:
        return self.places[: len(self.order) - self.count - self.ahead - self.held]

    def moments(self, filtered: Filtered) -> Moments:
        return take(smoother.smooth(filtered), self.rows(filtered.length))

    def entries(self, length: int) -> int:
        return self.count

    def checks(self, model: Model, record: Schedule) -> list[Check]:
        finite, rows = jnp.isfinite(self.joint.clock.elapsed).all(), record.given_inputs
        checks = [Check(~finite, Status.BAD_TIMES, "The times in `at` must be finite.")]
        checks.append(coarseness_check(self.rounding, self.rounding))
        if rows is not None and model._controls:
            step = next(own.step for own in model.linear_systems if own.input_count)
            is_last = self._input_rows(record.length) == record.length + self.ahead - 1
            missing = jnp.round(jnp.where(is_last, self.joint.steps, 0).sum() / step) - 1
            message = (
                "predict needs the inputs up to the step before its last time. Give `inputs` {} "
                "more rows, which go on from the last sample."
            )
            checks.append(Check(missing > 0, Status.BAD_SAMPLE, message, missing))
        if rows is not None and model.reads_inputs and self.of_samples:
            missing = self.present_rows(record).max() + 1 - len(rows)
            message = "To predict a sample, the model needs its row of `inputs`. Give {} more."
            checks.append(Check(missing > 0, Status.BAD_SAMPLE, message, missing))
        return checks + (white_checks(model, self.schedule(record)) if self.of_samples else [])

    def finished(self, fields: Fields, model: Model, record: Record, is_linear: bool) -> Fields:
        """Add the white noise of a new sample to whichever variances are among the fields.

        To a linear estimator, the spread of U is white noise too. No error bar is known for a new
        sample, so none is added, and an intensity counts over the record's last step.
        """
        if not self.of_samples:
            return fields
        model = model.with_errors(None)
        if varying := model.per_sample():
            names, remedies = zip(*(_UNKNOWN[name] for name in varying), strict=True)
            raise ValueError(
                f"Predicting a sample needs its {' and its '.join(names)}, which the model gives "
                f"only for the samples in the record. {' '.join(remedies)} The signal itself needs "
                "none of this: call estimator.predict(y, t, at=...) without noise=True."
            )
        own = schedule_of(model, record.timeline, record.inputs)
        sampling = take(own.sampling, -1)
        joint = self.schedule(own)
        if callable(model.noise.level):
            white = white_level(model, joint.clock.since(0.0), joint.present_inputs)
            noise = with_other_noises(model, white, sampling.span, joint.length)[0]
            sampling = sampling._replace(noise=noise)
        if is_linear:
            joint = joint._replace(sampling=sampling)
            blocks = joint_blocks(model, joint.clock, joint.steps)
            _, sampling = with_dropout_noise(model, blocks, joint)
        covariance = take(sampling.noise, self.rows(0)).array()
        variances: Array = jnp.diagonal(covariance, axis1=-2, axis2=-1)
        added = {
            "variance": variances if model.sample_shape else variances[..., 0],
            "covariance": covariance,
        }
        return fields | {name: fields[name] + added[name] for name in added if name in fields}
