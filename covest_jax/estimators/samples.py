"""The noise that a future sample adds to the error in predicting it."""

import jax.numpy as jnp
from jaxtyping import Array

from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Fields, Predict
from covest_jax.linalg import take
from covest_jax.model.record import Record
from covest_jax.model.schedule import schedule_of, white_level, with_other_noises
from covest_jax.model.system import joint_blocks, with_dropout_noise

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


def with_noise(estimator: Stages, verb: Predict, record: Record, fields: Fields) -> Fields:
    """Add the white noise to whichever variances of samples are among the fields.

    To a linear estimator, the spread of U is white noise too. No error bar is known for a future
    sample, so none is added, and an intensity counts over the record's last step.
    """
    model = estimator.model.with_errors(None)
    if varying := model.per_sample():
        names, remedies = zip(*(_UNKNOWN[name] for name in varying), strict=True)
        raise ValueError(
            f"Predicting a sample needs its {' and its '.join(names)}, which the model gives only "
            f"for the samples in the record. {' '.join(remedies)} The signal itself needs none of "
            "this: call estimator.predict(y, t, at=...) without noise=True."
        )
    own = schedule_of(model, record.timeline, record.inputs)
    sampling = take(own.sampling, -1)
    joint = verb.schedule(own)
    if callable(model.noise.level):
        white = white_level(model, joint.clock, joint.present_inputs)
        sampling = sampling._replace(
            noise=with_other_noises(model, white, sampling.span, joint.length)[0]
        )
    if estimator.linear:
        joint = joint._replace(sampling=sampling)
        blocks = joint_blocks(model, joint.clock, joint.steps)
        _, sampling = with_dropout_noise(model, blocks, joint)
    covariance = take(sampling.noise, verb.rows(0)).array()
    variances: Array = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    added = {
        "variance": variances if model.sample_shape else variances[..., 0],
        "covariance": covariance,
    }
    return {name: value + added[name] if name in added else value for name, value in fields.items()}
