"""Draws of the signal given the samples."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from covest_jax.core.arrays import Indices, Numbers, float_type, is_wide, whole_number
from covest_jax.core.errors import Check, Faults, Status, raise_or_fill
from covest_jax.core.times import Times
from covest_jax.core.unstable import is_top_level
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.precision import (
    in_float64,
    narrowed_if_possible,
    unless_users_code_fails,
)
from covest_jax.estimators.series import bound_to_samples
from covest_jax.estimators.transform import logged
from covest_jax.estimators.verbs import Estimation, Fields
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.model.record import Record, Samples, as_record
from covest_jax.studies.simulation import check_key, draw_trials, study_timeline


def sample_posterior(
    estimator: Estimator,
    y: Samples,
    t: Times = None,
    *,
    key: PRNGKeyArray,
    samples: int = 1,
    at: Times = None,
    throw: bool | None = None,
    inputs: Numbers | None = None,
    initial: Gaussian | None = None,
) -> Float[Array, "samples N ..."]:
    """Draw paths of the signal that have the smoother's mean and error covariance.

    Each is the estimate plus the error that the smoother makes on a simulated trial. For
    `Discrete` at p = 1 that is the exact Gaussian posterior.

    Args:
        estimator: a linear estimator.
        y: the samples.
        t: their times.
        key: the random key.
        samples: how many paths to draw.
        at: the times of the paths. By default, those of the samples.
        throw: whether a bad value raises an error. By default the estimator decides.
        inputs: the known inputs.
        initial: the state at the first sample, as for `filter`.

    Returns:
        An array with a leading axis of paths, each shaped like the `mean` of an estimate.
    """
    check_key(key)
    if not (estimator.linear and estimator.scale_free):
        raise TypeError(f"{type(estimator).__name__} has no Gaussian posterior. Use Discrete.")
    estimator = bound_to_samples(estimator, y, t, inputs)
    model = estimator.model
    record = as_record(model, y, t, inputs, initial, future=at is not None)
    if estimator.transform:
        plain, logs = estimator.untransformed(), logged(record, estimator._throws(throw))
        found = sample_posterior(plain, logs, key=key, samples=samples, at=at, throw=throw)
        return (np if is_wide(found) else jnp).exp(found)
    if record.y.ndim > 1 + len(model.sample_shape):
        raise ValueError(f"y must be one trial, got shape {record.y.shape}. Use jax.vmap for more.")
    timeline = study_timeline(estimator, model, record.timeline)
    if at is None:
        verb = estimator.verb("smooth", timeline)
    else:
        verb = estimator.verb("predict", timeline, at=at, inputs=record.inputs)
    numbers = np.arange(whole_number(samples, "samples", 1))
    call = estimator, verb, dataclasses.replace(record, timeline=timeline), key, numbers, throw

    def wide() -> tuple[Array, Faults]:
        paths, faults, fields = in_float64(_paths, *call, "float32")
        return narrowed_if_possible(fields, estimator)(paths), faults

    def as_given() -> tuple[Array, Faults]:
        return _paths(*call, None)[:2]

    is_narrow = float_type() == np.float32 and is_top_level()
    drawn = unless_users_code_fails(estimator, wide, as_given) if is_narrow else as_given()
    return raise_or_fill(*drawn, estimator._throws(throw))


def _paths(
    estimator: Estimator,
    verb: Estimation,
    record: Record,
    key: PRNGKeyArray,
    numbers: Indices,
    throw: bool | None,
    drawn_as: str | None,
) -> tuple[Float[Array, "samples N ..."], Faults, Fields]:
    """The last result is the estimate about which the paths lie."""
    options = estimator.estimates_received, record.inputs, drawn_as
    drawn, targets, faults = draw_trials(
        estimator.model.with_initial(record.initial), record.timeline, verb, key, numbers, *options
    )
    stacked = jnp.concatenate([record.y[None], jnp.where(jnp.isnan(record.y), jnp.nan, drawn.y)])
    batch = dataclasses.replace(record, y=stacked, same_gaps=True)
    estimate = estimator.apply(verb, batch, throw=throw)
    mean, variance = estimate.mean[0], estimate.variance[0]
    message = (
        "The samples leave the signal undetermined at some of these times, so it has no draws."
    )
    undetermined = Check(jnp.isinf(variance).any(), Status.BAD_TIMES, message)
    faults = faults.then(Faults.of([undetermined]))
    return mean + targets - estimate.mean[1:], faults, {"mean": mean, "variance": variance}
