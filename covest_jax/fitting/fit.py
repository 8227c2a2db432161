"""`fit`: learn an estimator's parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from covest_jax.core.arrays import Numbers, is_traced, traceable, whole_number
from covest_jax.core.devices import outside_any_mesh
from covest_jax.core.jit import compiled
from covest_jax.core.progress import bar_options
from covest_jax.core.times import Times
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.field import joint_if_needed
from covest_jax.estimators.series import bound_to_samples
from covest_jax.fitting import losses, structure
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.covariances import is_singular
from covest_jax.fitting.data import Data, Series, as_series, each_trial
from covest_jax.fitting.inference import Uncertainty
from covest_jax.fitting.losses import Evaluation, Objective, Priors
from covest_jax.fitting.minibatches import Minibatches
from covest_jax.fitting.optimize import Descent
from covest_jax.fitting.parameters import (
    Choice,
    Names,
    choose,
    networks_of,
    resolved_priors,
    shapes_unknowns,
)
from covest_jax.fitting.problems import LossChoice, Measure, Problem, from_samples, from_true_model
from covest_jax.fitting.result import FitResult, warn_of_failures
from covest_jax.fitting.search import Found, Search, on_own_scale
from covest_jax.fitting.separately import first_descents
from covest_jax.fitting.starts import Sizes
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.model.model import Model
from covest_jax.model.padding import shared_length
from covest_jax.model.record import AllTimes
from covest_jax.studies.simulation import bound_to_times
from covest_jax.studies.targets import as_target

_STEPS, _FRESH_STEPS = 1000, 300
_MARGINAL = (
    "The loss holds the marginal likelihood, since a learnt parameter shapes the basis F of the "
    "unknowns. That adds ½·log det(FᵀF) to the diffuse one, which estimator.log_likelihood gives."
)


@outside_any_mesh
def fit(
    estimator: Estimator,
    y: Data = None,
    t: AllTimes = None,
    *,
    truth: Data | Model = None,
    loss: LossChoice = None,
    learn: Names = None,
    fixed: Names = None,
    optimizer: optax.GradientTransformation | None = None,
    verb: str = "filter",
    lag: int | None = None,
    max_steps: int | None = None,
    restarts: int = 0,
    trials: int = 256,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    priors: Priors | None = None,
    separately: bool = False,
    inputs: Any = None,
    target: Numbers | None = None,
    batch_size: int | None = None,
    index: int | None = None,
    length: int | None = None,
    at: Times = None,
    initial: Gaussian | Sequence[Gaussian] | None = None,
) -> Any:
    """Learn parameters by gradient descent through the estimator, always in float64.

    Args:
        estimator: the estimator, whose parameters are the starting values.
        y: the samples, with any leading axes of trials, or a list of series of any lengths.
        t: their times, or a list with those of each series.
        truth: the signal behind `y`; or a true `Model`, with no `y`.
        loss: "mse" (the default with `truth`), "likelihood" (the default without),
            "holdout", or a function of (estimator, y, t, truth, inputs) or of the first of these.
            With a true model, "expected_mse" (the default) or "mse" on fresh trials.
        learn: names of parameters, or prefixes: "signal", "signal.0.scale", "noise", "p",
            "mean", "gamma", or one entry of an array, as "observation.0.1". By default, the
            kernels, the noise, the update of a `Recursive`, and the outliers of a `Detector`.
        fixed: names or prefixes to leave out.
        optimizer: any optax optimizer. By default, L-BFGS; on fresh trials or batches, Adam.
        verb: the method whose error "mse" measures: "filter", "smooth", "fixed_lag", "fixed_point"
            or "predict". For "predict", `truth` is the signal at `at`.
        lag: the argument of "fixed_lag".
        index: the argument of "fixed_point".
        length: the number of entries of "fixed_point".
        at: the times of "predict".
        max_steps: the most steps from one start: by default 1,000, or 300 with Adam.
        restarts: further random starts; the best result is kept.
        trials: how many fresh trials each step draws.
        key: the random key of the restarts, the fresh trials and the batches.
        progress: whether to show a bar. By default, only on a terminal.
        priors: a log-density for each of some learnt parameters, by name. Each is a JAX function
            of the parameter's own value, and is added to the log-likelihood.
        separately: whether to fit each trial or series alone. They run together as one batch.
        inputs: the known inputs, as `filter` takes them.
        initial: the state at the first sample, as `filter` takes it.
        target: a matrix L. The error is then that of L·x. `truth` holds L·x, or x if its shape
            differs from that of L·x.
        batch_size: how many trials each step takes. The first and last loss are over all trials.

    Returns:
        A `FitResult`, or with `separately` a list of them. In a list, a trial that cannot be
        fitted gives a warning, and a result whose `notes` say why.

    Examples:
        >>> y = np.random.default_rng(0).normal(10.0, 2.0, size=200)
        >>> start = cj.Discrete(cj.Model(cj.kernels.LocalLevel(intensity=0.0), cj.White(1.0)))
        >>> result = cj.fit(start, y)
        >>> print(result.parameters["noise.variance"].round(2), y.var(ddof=1).round(2))
        3.71 3.71
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"fit takes an estimator, such as Discrete(model), got {estimator!r:.60}.")
    if is_traced((estimator, y, t, truth, inputs, initial)):
        raise TypeError("fit runs a loop on the host: call it outside jit, vmap and grad.")
    if isinstance(truth, Model) and y is not None:
        raise ValueError(
            "With a true Model there are no samples: call fit(estimator, None, t, ...)."
        )
    if y is None and (separately or not isinstance(truth, Model)):
        raise ValueError("fit needs samples y, or a true Model as `truth` without `separately`.")
    if initial is not None and (isinstance(truth, Model) or callable(loss)):
        raise ValueError(
            "initial belongs to samples y and a loss by name. Give a true Model its own start, and "
            "let a loss function pass `initial` to the estimator itself."
        )
    if isinstance(truth, Model):
        estimator, truth = (bound_to_times(own, inputs, t) for own in (estimator, truth))  # type: ignore[assignment, arg-type]
    else:
        estimator = bound_to_samples(estimator, y, t, inputs)
    restarts = whole_number(restarts, "restarts", 0)
    if batch_size is not None and whole_number(batch_size, "batch_size", 1) and separately:
        raise ValueError("batch_size picks among trials that are fitted together, not separately.")
    with jax.enable_x64(True), tqdm(desc="fit", unit=" steps", **bar_options(progress)) as bar:
        quiet = traceable(dataclasses.replace(estimator, throw=False))
        own_key = jax.random.key(0) if key is None else key
        target = None if target is None else as_target(target, estimator.output_shape)
        arguments = {"lag": lag, "index": index, "length": length, "at": at}
        measure = Measure(loss, verb, arguments, target)
        if isinstance(truth, Model):
            problem = from_true_model(
                quiet, cast(Times, t), truth, measure, inputs, batch_size or trials, own_key
            )
        else:
            data = as_series(quiet, y, t, truth, inputs, measure.truth_shapes(quiet), initial)
            problem = from_samples(quiet, data, t, measure, in_batches=bool(batch_size))
        whole, choice = _objective(quiet, problem, learn, fixed, priors or {})
        objective = _in_batches(whole, problem, batch_size, own_key)
        default_steps = _FRESH_STEPS if objective.loss.random else _STEPS
        steps = whole_number(default_steps if max_steps is None else max_steps, "max_steps", 1)
        if optimizer is None and objective.loss.random:
            optimizer = _adam(steps)
        yardstick = _yardstick(whole) if objective.loss.random else None
        search = Search(choice.learnt, optimizer, steps, restarts, key, lambda _: None, yardstick)
        if separately:
            trial = functools.partial(from_samples, quiet, t=t, measure=measure)
            results = _separately(estimator, objective, choice, search, problem.data, trial, bar)
        else:
            search = search._replace(report=functools.partial(_report, bar, problem.loss))
            found = search.run(objective, _checked_start(objective, problem.data), problem.example)
            results = [_result(whole, choice, found, problem.data, estimator)]
    if separately:
        warn_of_failures(results)
    elif not results[0].converged:
        warnings.warn(results[0].notes[0], RuntimeWarning, stacklevel=2)
    return results if separately else results[0]


def _objective(
    estimator: Estimator, problem: Problem, learn: Names, fixed: Names, priors: Priors
) -> tuple[Objective, Choice]:
    estimator, loss = joint_if_needed(estimator, (s.record for s in problem.data)), problem.loss
    choice = choose(
        estimator, learn, fixed, blind=loss.blind and "p" not in priors, scale_free=loss.scale_free
    )
    if priors and not isinstance(loss, losses.Likelihood):
        raise ValueError("priors add to a log-likelihood, so they need loss='likelihood'.")
    if isinstance(loss, losses.Likelihood) and shapes_unknowns(estimator, choice.learnt):
        loss = dataclasses.replace(loss, marginal=True)
        choice.notes.append(_MARGINAL)
    spread = 1.0
    if any(name.split(".")[0] in ("mean", "gamma") for name in choice.learnt):
        example = on_own_scale(estimator, problem.example)
        spread = Sizes.of(example, bool(estimator.model.sample_shape)).variance ** 0.5
    if "p" not in choice.learnt:
        estimator = estimator.specialized()
    coordinates = Coordinates.of(estimator, choice.learnt, spread)
    return Objective(coordinates, loss, resolved_priors(priors, choice.learnt)), choice


_value = compiled(lambda objective, point: objective(point))


def _yardstick(whole: Objective) -> Callable[[Point], float]:
    """Give the loss on all trials, or on the first draw of fresh ones."""
    if whole.loss.random:
        return lambda point: whole.at(point).value
    return lambda point: float(np.nan_to_num(_value(whole, point), nan=np.inf, posinf=np.inf))


def _in_batches(
    whole: Objective, problem: Problem, size: int | None, key: PRNGKeyArray
) -> Objective:
    if size is None or not problem.data:
        return whole
    if not problem.trials:
        raise ValueError("batch_size counts trials, but y is one series. Cut it into several.")
    if size >= problem.trials:
        return whole
    raw = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    return dataclasses.replace(whole, loss=Minibatches(whole.loss, *raw, problem.trials, size))


def _separately(
    given: Estimator,
    joint: Objective,
    choice: Choice,
    search: Search,
    data: list[Series],
    problem_of: Callable[..., Problem],
    bar: tqdm,
) -> list[FitResult]:
    trials, coordinates = list(each_trial(given, data)), joint.coordinates
    if trials[0].record.errors is not None:  # Each trial brings its own, so the model needs none.
        model = coordinates.template.model.with_errors(np.zeros(()))
        coordinates = eqx.tree_at(lambda c: c.template.model, coordinates, model)

    def objective_of(trial: Series) -> Objective:
        length = shared_length(len(trial.record.timeline)) if len(data) > 1 else None
        loss = problem_of([trial], length=length).loss
        if getattr(joint.loss, "marginal", False):
            loss = dataclasses.replace(loss, marginal=True)  # type: ignore[call-arg]
        return Objective(coordinates, loss, joint.priors)

    def result(trial: Series, objective: Objective | None, first: Found | None) -> FitResult:
        if objective is None:
            return FitResult.failed("Every sample is missing (NaN), so there is nothing to fit to.")
        try:
            start = first[0].path[0] if first else _checked_start(objective, [trial])
        except ValueError as error:
            return FitResult.failed(str(error))
        found = search.run(objective, start, trial.record, first)
        own = _result(objective, choice, found, [trial], given)
        if trial.record.errors is None:
            return own
        model = own.estimator.model.with_errors(trial.record.errors)
        return dataclasses.replace(own, estimator=dataclasses.replace(own.estimator, model=model))

    bar.reset(len(trials))
    bar.unit = " fits"
    usable = {i: objective_of(s) for i, s in enumerate(trials) if not np.isnan(s.record.y).all()}
    batched, start = {} if search.optimizer else usable, coordinates.point(coordinates.template)
    descents = first_descents(list(batched.values()), start, search.steps, bar.update)
    firsts = dict(zip(batched, descents, strict=True))
    return [result(trial, usable.get(i), firsts.get(i)) for i, trial in enumerate(trials)]


@functools.cache  # A new optimizer would compile its update again.
def _adam(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.1, steps, alpha=0.05))


def _checked_start(objective: Objective, data: list[Series]) -> Evaluation:
    start = objective.at(objective.coordinates.point(objective.coordinates.template))
    if not np.isfinite(start.value):
        # An estimator that throws names the cause, if the fault is its own.
        estimator = objective.coordinates.with_values(start.parameters)
        strict = dataclasses.replace(estimator, throw=True)
        for series in data:
            strict.filter(series.record)
        objective.loss(strict, jnp.asarray(0))
        raise ValueError(
            "The loss or its gradient is not finite at the starting values. "
            "Start from variances and scales nearer to those of the data."
        )
    return start


def _report(bar: tqdm, loss: losses.Loss, here: Evaluation) -> None:
    bar.set_postfix_str(f"{loss.name} {loss.reported(here.value):.6g}", refresh=False)
    bar.update()


def _loss_name(objective: Objective) -> str:
    name = losses.POSTERIOR if objective.priors else objective.loss.name
    is_marginal = getattr(objective.loss, "marginal", False)
    return name.replace("negative", "negative marginal") if is_marginal else name


def _shortfall(descent: Descent, loss: losses.Loss) -> str:
    outcome = f"The fit did not converge in {len(descent.path) - 1} steps."
    if descent.missed is None:
        return f"{outcome} Raise max_steps, or fit again from this result."
    how = "stopped short" if descent.has_moved else "did not move"
    return (
        f"{outcome} The optimizer {how}: the loss can fall to {loss.reported(descent.missed):.7g} "
        "or less. Raise max_steps, change the learning rate, or leave out `optimizer`."
    )


def _result(
    objective: Objective,
    choice: Choice,
    found: Found,
    data: list[Series],
    given: Estimator,
) -> FitResult:
    descent, diagnosis = found
    best, loss, notes = descent.best, objective.loss, list(choice.notes)
    if not descent.converged:
        notes.insert(0, _shortfall(descent, loss))
    notes += [
        f"{slot.name} is singular: some of its components are perfectly correlated."
        for slot in objective.coordinates.slots
        if slot.kind == "covariance" and is_singular(best.parameters[slot.name])
    ]
    for name, end in diagnosis.runaway_entries.items():
        notes.append(f"{name} runs off to {end:g}: that limit fits as well as any value.")
    weights = networks_of(given, best.parameters)  # Nobody expects those to be identified.
    if names := [name for name in diagnosis.unidentified if name not in weights]:
        notes.append(
            f"{', '.join(names)} cannot be identified: other values fit these data as well."
        )
    estimator = objective.estimator(best, like=given)
    coefficients = structure.coefficients(estimator, data)
    notes += [
        *structure.collinearity_notes(coefficients),
        *structure.pinned_start_notes(estimator, data),
        *structure.period_notes(estimator, data),
    ]
    learnt = [name for name in choice.learnt if name in best.parameters]
    uncertainty = Uncertainty(objective.coordinates, best.point, diagnosis)
    return FitResult(
        estimator=estimator,
        loss=loss.reported(best.value),
        loss_name=_loss_name(objective),
        converged=descent.converged,
        history=np.array([loss.reported(here.value) for here in descent.path]),
        parameters={name: best.parameters[name] for name in learnt},
        start={name: np.asarray(choice.learnt[name].value) for name in learnt},
        path={name: np.array([e.parameters[name] for e in descent.path]) for name in learnt},
        runaway=diagnosis.runaway,
        unidentified=diagnosis.unidentified,
        notes=notes,
        data=data,
        _uncertainty=uncertainty if isinstance(loss, losses.Likelihood) else None,
        coefficients=coefficients,
        priors=objective.priors,
    )
