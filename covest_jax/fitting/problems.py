"""The loss and the data that the arguments of `fit` describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from covest_jax.core.arrays import Numbers, Scalar, Values, traceable, whole_number
from covest_jax.core.times import Grid, Timeline, Times, as_numbers
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.predict import Predict
from covest_jax.fitting import losses
from covest_jax.fitting.data import (
    Series,
    TruthShapes,
    as_batches,
    as_one_batch,
    at_shared_length,
    is_paddable,
    padded_series,
)
from covest_jax.model.model import Model
from covest_jax.model.record import AllTimes, Record, trial_axes
from covest_jax.studies.exact import check_exact
from covest_jax.studies.simulation import simulate, study_inputs, study_timeline
from covest_jax.studies.targets import target_shape

LossChoice = str | Callable[..., Scalar] | None
_NAMES = "mse", "likelihood", "holdout", "expected_mse"


class Problem(NamedTuple):
    loss: losses.Loss
    data: list[Series]
    example: Record  # It shows the sizes of the data.
    trials: int = 0  # This counts the trials that minibatches pick from.


class Measure(NamedTuple):
    """What is minimized: the loss, and for an MSE, the verb and the part of the signal."""

    loss: LossChoice
    verb: str
    arguments: dict[str, Any]
    target: Values | None

    def truth_shapes(self, estimator: Estimator) -> TruthShapes:
        at = self.arguments["at"]
        rows = None if at is None else np.size(as_numbers(at, "at"))
        return TruthShapes(rows, target_shape(self.target, estimator.output_shape), self.target)

    def estimation(
        self, estimator: Estimator, timeline: Timeline, inputs: Values | None
    ) -> verbs.Estimation:
        return estimator.verb(self.verb, timeline, inputs=inputs, **self.arguments)


def _counted(truth: np.ndarray, verb: verbs.Estimation, length: int, time_axis: int) -> int:
    if isinstance(verb, verbs.FixedPoint):
        truth = np.take(truth, verb.rows(length), time_axis)
    return int(np.sum(~np.isnan(truth)))


def from_samples(
    estimator: Estimator,
    data: list[Series],
    t: AllTimes,
    measure: Measure,
    length: int | None = None,
    in_batches: bool = False,
) -> Problem:
    """With `length`, one series is padded to that, so that it can share a compiled loss."""
    truth, loss = data[0].truth, measure.loss
    example = max((series.record for series in data), key=lambda record: record.y.size)
    verb = measure.estimation(estimator, example.timeline, example.inputs)
    if callable(loss):
        if len(data) > 1:
            raise ValueError("A loss function takes one array y. Close over further series.")
        times = t if t is None or isinstance(t, Grid) else example.timeline.times
        inputs, row = example.inputs, estimator.model._row
        inputs = (
            inputs if inputs is None or row is None else inputs.reshape(inputs.shape[:-1] + row)
        )
        arguments = jax.device_put((example.y, times, truth, inputs))
        trials = len(example.y) * trial_axes(estimator.model, example)
        return Problem(losses.Custom.of(loss, *arguments), data, example, trials)
    loss = loss or ("likelihood" if truth is None else "mse")
    if loss not in _NAMES:
        raise ValueError(f"loss must be one of {', '.join(_NAMES)}, or a function; got {loss!r}.")
    if loss == "expected_mse" or (loss == "mse" and truth is None):
        wanted = "the signal behind y" if loss == "mse" else "a true Model"
        raise ValueError(f"The loss {loss!r} needs `truth`: {wanted}.")
    if loss != "mse" and measure.target is not None:
        raise ValueError("target picks what a mean squared error measures, so it needs `truth`.")
    has_own_times = isinstance(verb, verbs.FixedPoint | Predict)
    if has_own_times and len(data) > 1:
        raise ValueError(
            f"The verb {measure.verb} needs one array of trials, not a list of series."
        )
    pads = length and loss != "holdout" and not has_own_times and is_paddable(estimator, example)
    listed, trials = [padded_series(estimator, data[0], length or 0)] if pads else data, 0
    if len(data) == 1 and not pads and loss != "holdout" and not has_own_times:
        listed = [at_shared_length(estimator, data[0])]
    if in_batches:
        batch, trials = as_one_batch(estimator, listed)
    batches = (batch,) if in_batches else as_batches(estimator, listed)
    if loss != "mse":
        kind = losses.Likelihood if loss == "likelihood" else losses.Holdout
        return Problem(kind(losses.sample_count(data), batches), data, example, trials)
    axis = -1 - len(measure.truth_shapes(estimator).each)
    count = sum(_counted(s.truth, verb, len(example.timeline), axis) for s in data)  # type: ignore[arg-type, misc]
    error = losses.TruthError(np.asarray(float(count)), batches, verb, measure.target)
    return Problem(error, data, example, trials)


def from_true_model(
    estimator: Estimator,
    t: Times,
    truth: Model,
    measure: Measure,
    inputs: Numbers | None,
    trials: int,
    key: PRNGKeyArray,
) -> Problem:
    timeline = jax.device_get(study_timeline(estimator, truth, t))
    inputs = study_inputs((estimator.model, truth), inputs, timeline, measure.verb)
    own = inputs[: len(timeline)] if truth.input_count else None  # type: ignore[index]
    own = own if truth._row is None else own.reshape(-1, *truth._row)  # type: ignore[union-attr]
    example = Record(simulate(truth, timeline, key=key, inputs=own).observed, timeline, True)
    verb = measure.estimation(estimator, timeline, inputs)
    # The count sets how small a change is worth following: with no sampling noise, a tiny one.
    study = np.asarray(1e6), traceable(truth).specialized(), timeline, verb, inputs, measure.target
    has_no_closed_form = getattr(verb, "held", False) or callable(truth.observation)
    is_exact = estimator.linear and not has_no_closed_form
    loss = measure.loss or ("expected_mse" if is_exact else "mse")
    if loss == "expected_mse":
        check_exact(estimator, truth, verb)
        return Problem(losses.ExpectedError(*study), [], example)
    if loss != "mse":
        raise ValueError(f"With a true Model, loss is 'expected_mse' or 'mse', got {loss!r}.")
    raw = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    return Problem(losses.FreshError(*study, *raw, whole_number(trials, "trials", 1)), [], example)
