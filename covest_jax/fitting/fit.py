"""`fit`: learn an estimator's parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm.auto import tqdm

from covest_jax.core.arrays import is_traced, traceable, whole_number
from covest_jax.core.times import Grid
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.fitting import losses
from covest_jax.fitting.choice import Choice, Names, choose
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.descent import Descent, with_optimizer
from covest_jax.fitting.diagnosis import Diagnosis, diagnose
from covest_jax.fitting.objective import Evaluation, Objective
from covest_jax.fitting.result import FitResult
from covest_jax.fitting.search import search
from covest_jax.fitting.starts import Sizes, from_data
from covest_jax.model.record import Record, as_record


def fit(
    estimator: Estimator,
    y: Any,
    t: Any = None,
    *,
    truth: Any = None,
    loss: str | Callable[..., Any] | None = None,
    learn: Names = None,
    fixed: Names = None,
    optimizer: optax.GradientTransformation | None = None,
    verb: str = "filter",
    lag: int | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> FitResult:
    """Learn parameters by gradient descent through the estimator, always in float64.

    Args:
        estimator: holds the starting values.
        y: the samples, with any leading axes of trials.
        t: their times.
        truth: the signal behind `y`.
        loss: "mse" (the default with `truth`), "likelihood" (the default without),
            "holdout", or a function of (estimator, y, t, truth) or of the first of these.
        learn: names of parameters, or prefixes: "signal", "signal.0.scale", "noise", "p",
            "mean", "gamma". By default, the kernels and the noise.
        fixed: names or prefixes to leave out.
        optimizer: any optax optimizer. By default, L-BFGS.
        verb: whose error "mse" measures: "filter", "smooth", or "fixed_lag" with `lag`.
        max_steps: the most steps from one start.
        progress: whether to show a bar. By default, only on a terminal.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"fit takes an estimator, such as Discrete(model), got {estimator!r:.60}.")
    if is_traced((estimator, y, t, truth)):
        raise TypeError("fit runs a loop on the host: call it outside jit, vmap and grad.")
    steps = whole_number(max_steps, "max_steps", 1)
    with jax.enable_x64(True):
        quiet = traceable(dataclasses.replace(estimator, throw=False))
        records = [_record(quiet, y, t)]
        if verb not in ("filter", "smooth", "fixed_lag"):
            raise ValueError(f"verb must be 'filter', 'smooth' or 'fixed_lag', got {verb!r}.")
        measured = quiet.verb(verb, records[0].timeline, **({} if lag is None else {"lag": lag}))
        measure = _loss(loss, quiet, records, t, truth, measured)
        choice = choose(quiet, learn, fixed, blind=measure.blind, scale_free=measure.scale_free)
        sizes = Sizes.of(records[0], bool(quiet.model.sample_shape))
        coordinates = Coordinates.of(quiet, choice.learnt, np.sqrt(sizes.variance))
        objective = Objective(coordinates, measure)
        start = _checked_start(objective, coordinates.point(quiet))

        def other_starts(in_doubt: bool) -> Iterator[Point]:
            for reach in (0.3, 0.7) if in_doubt else ():
                point = coordinates.point(from_data(quiet, choice.learnt, sizes, reach))
                if (point != start.point).any():
                    yield point

        hidden = None if progress is None else not progress
        with tqdm(desc="fit", unit=" steps", leave=False, disable=hidden) as bar:
            report = functools.partial(_report, bar, measure)
            if optimizer is None:
                descent, diagnosis = search(objective, start, other_starts, steps, report)
            else:
                descent = with_optimizer(optimizer, objective, start, steps, report)
                diagnosis = diagnose(objective, descent.best)
        result = _result(objective, choice, descent, diagnosis, estimator.throw)
    if not result.converged:
        warnings.warn(result.notes[0], RuntimeWarning, stacklevel=2)
    return result


def _record(estimator: Estimator, y: Any, t: Any) -> Record:
    record = as_record(estimator.model, y, t)
    missing = np.isnan(np.asarray(record.y))
    if missing.all():
        raise ValueError("Every sample in y is missing (NaN), so there is nothing to fit to.")
    trials = missing.reshape(-1, len(record.timeline) * estimator.model.channels)
    same_gaps = bool((trials == trials[0]).all())
    return jax.device_put(Record(record.y, record.timeline, same_gaps))


def _loss(
    loss: Any, estimator: Estimator, records: list[Record], t: Any, truth: Any, verb: verbs.Verb
) -> losses.Loss:
    if callable(loss):
        times = t if t is None or isinstance(t, Grid) else records[0].timeline.times
        known = None if truth is None else jnp.asarray(truth, float)
        return losses.Custom.of(loss, records[0].y, times, known)
    loss = loss or ("likelihood" if truth is None else "mse")
    if loss == "likelihood":
        return losses.Likelihood(tuple(records), losses.sample_count(records))
    if loss == "holdout":
        return losses.Holdout.of(records)
    if loss != "mse":
        raise ValueError(
            f"loss must be 'mse', 'likelihood', 'holdout' or a function, got {loss!r}."
        )
    if truth is None:
        raise ValueError("The loss 'mse' needs `truth`. Without it use 'likelihood' or 'holdout'.")
    return losses.TruthError.of(estimator, records, [truth], verb)


def _checked_start(objective: Objective, point: Point) -> Evaluation:
    start = objective.at(point)
    if not np.isfinite(start.value):
        # An estimator that throws names the cause, if the fault is its own.
        objective.loss(objective.estimator(start, throw=True), jnp.asarray(0))
        raise ValueError(
            "The loss or its gradient is not finite at the starting values. "
            "Start from variances and scales nearer to those of the data."
        )
    return start


def _report(bar: tqdm, loss: losses.Loss, here: Evaluation) -> None:
    bar.set_postfix_str(f"{loss.name} {loss.reported(here.value):.6g}", refresh=False)
    bar.update()


def _result(
    objective: Objective, choice: Choice, descent: Descent, diagnosis: Diagnosis, throw: bool
) -> FitResult:
    best, loss, notes = descent.best, objective.loss, list(choice.notes)
    lower = diagnosis.lower
    stalled = lower is not None and lower.value < best.value - objective.notable(best)
    converged = descent.converged and not stalled
    if not converged:
        notes.insert(
            0,
            f"The fit did not converge in {len(descent.path) - 1} steps. "
            "Raise max_steps, or fit again from this result.",
        )
    for name, end in diagnosis.runaway.items():
        notes.append(f"{name} runs off to {end:g}: that limit fits as well as any value.")
    if diagnosis.unidentified:
        notes.append(
            f"{', '.join(diagnosis.unidentified)} cannot be identified: "
            "other values fit these data as well."
        )
    return FitResult(
        estimator=objective.estimator(best, throw=throw),
        loss=loss.reported(best.value),
        loss_name=loss.name,
        converged=converged,
        history=np.array([loss.reported(here.value) for here in descent.path]),
        parameters={name: best.parameters[name] for name in choice.learnt},
        start={name: np.asarray(named.value) for name, named in choice.learnt.items()},
        path={name: np.array([e.parameters[name] for e in descent.path]) for name in choice.learnt},
        runaway=diagnosis.runaway,
        unidentified=diagnosis.unidentified,
        notes=notes,
    )
