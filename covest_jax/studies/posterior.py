"""Draws of the signal given the samples."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from covest_jax.core.arrays import whole_number
from covest_jax.core.compiling import compiled
from covest_jax.core.faults import Faults, raise_faults, void
from covest_jax.estimators.base import Estimator
from covest_jax.model.record import Record, as_record
from covest_jax.studies.draws import draw_trials
from covest_jax.studies.simulation import study_timeline


@compiled
def _draw(*arguments: Any) -> tuple[Array, Array, Faults]:
    record, targets, checks = draw_trials(*arguments)
    return record.y, targets, Faults.of(checks)


def sample_posterior(
    estimator: Estimator,
    y: Any,
    t: Any = None,
    *,
    key: PRNGKeyArray,
    samples: int = 1,
    at: Any = None,
) -> Float[Array, "samples N ..."]:
    """Paths of the signal with the smoother's mean and error covariance, at `t` or at `at`.

    Each is the estimate plus the error that the smoother makes on a simulated trial. For
    `Discrete` at p = 1 that is the exact Gaussian posterior.
    """
    if not (estimator.linear and estimator.scale_free):
        raise TypeError(f"{type(estimator).__name__} has no Gaussian posterior. Use Discrete.")
    model, record = estimator.model, as_record(estimator.model, y, t)
    if record.y.ndim > 1 + len(model.sample_shape):
        raise ValueError(f"y must be one trial, got shape {record.y.shape}. Use jax.vmap for more.")
    timeline = study_timeline(estimator, model, record.timeline)
    verb = (
        estimator.verb("smooth", timeline)
        if at is None
        else estimator.verb("predict", timeline, at=at)
    )
    numbers = jnp.arange(whole_number(samples, "samples", 1))
    drawn, targets, faults = _draw(
        model, timeline, verb, key, numbers, estimator.estimates_received
    )
    stacked = jnp.concatenate([record.y[None], jnp.where(jnp.isnan(record.y), jnp.nan, drawn)])
    means = estimator.apply(verb, Record(stacked, timeline, True)).mean
    paths = means[0] + targets - means[1:]
    return raise_faults(paths, faults) if estimator.throw else void(paths, faults.index > 0)
