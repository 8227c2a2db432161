"""Draws of the signal given the samples."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from covest_jax.core.arrays import Numbers, is_wide, whole_number
from covest_jax.core.errors import Check, Faults, Status, raise_or_fill
from covest_jax.core.times import Times
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.transform import logged
from covest_jax.model.record import Samples, as_record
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
        inputs: the known inputs of a `LinearSystem`.

    Returns:
        An array with a leading axis of paths, each shaped like the `mean` of an estimate.
    """
    check_key(key)
    if not (estimator.linear and estimator.scale_free):
        raise TypeError(f"{type(estimator).__name__} has no Gaussian posterior. Use Discrete.")
    model, record = estimator.model, as_record(estimator.model, y, t, inputs, future=at is not None)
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
    numbers = jnp.arange(whole_number(samples, "samples", 1))
    drawn, targets, faults = draw_trials(
        model, timeline, verb, key, numbers, estimator.estimates_received, record.inputs
    )
    stacked = jnp.concatenate([record.y[None], jnp.where(jnp.isnan(record.y), jnp.nan, drawn.y)])
    batch = dataclasses.replace(record, y=stacked, timeline=timeline, same_gaps=True)
    estimate = estimator.apply(verb, batch, throw=throw)
    if is_wide(estimate):  # Then float32 has also rounded the trials that were drawn.
        with jax.enable_x64(True):
            options = {"samples": samples, "at": at, "throw": throw, "inputs": inputs}
            return jax.device_get(sample_posterior(estimator, y, t, key=key, **options))  # type: ignore[arg-type]
    paths = estimate.mean[0] + targets - estimate.mean[1:]
    message = (
        "The samples leave the signal undetermined at some of these times, so it has no draws."
    )
    undetermined = Check(jnp.isinf(estimate.variance[0]).any(), Status.BAD_TIMES, message)
    faults = faults.then(Faults.of([undetermined]))
    return raise_or_fill(paths, faults, estimator._throws(throw))
