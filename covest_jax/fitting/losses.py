"""The losses that `fit` minimizes, and a loss as a function of the coordinates."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Indices, Scalar, Values
from covest_jax.core.devices import AXIS, on_each_device
from covest_jax.core.errors import Faults, raise_or_fill
from covest_jax.core.jit import compiled
from covest_jax.core.parameters import parameter_checks
from covest_jax.core.times import Timeline, Times
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.precision import taking_care
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.data import Batch, PerTrial, Series
from covest_jax.kalman.system import Care
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.studies.exact import exact_errors
from covest_jax.studies.simulation import draw_trials
from covest_jax.studies.targets import projected, target_shape

_FOLDS = 5
POSTERIOR = "negative log-posterior"
#: Log-densities, by the name of the parameter that each takes.
Priors = Mapping[str, Callable[[Values], Values]]


class Loss(eqx.Module):
    """A loss in its working form, which is of order 1 whatever the amount of data."""

    name: eqx.AbstractClassVar[str]
    #: Whether it sees only the second moments of the samples.
    blind: ClassVar[bool] = False
    #: Whether it sees only the estimates, and not their variances.
    scale_free: ClassVar[bool] = False
    #: Whether it changes from step to step.
    random: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, estimator: Estimator, step: Indices) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def reported(self, working: float) -> float:
        """The loss as users know it."""

    @abc.abstractmethod
    def notable(self, working: float) -> float:
        """The change in the working form that is about as large as chance."""


def sample_count(data: Sequence[Series]) -> np.ndarray:
    return np.asarray(float(sum(np.count_nonzero(~np.isnan(series.record.y)) for series in data)))


def _total(batches: Sequence[Batch], per_trial: PerTrial, estimator: Estimator) -> Scalar:
    return sum(batch.total(per_trial, estimator) for batch in batches)


class Likelihood(Loss):
    count: Scalar
    batches: tuple[Batch, ...]

    #: Whether a learnt parameter shapes the unknowns of a diffuse start.
    marginal: bool = eqx.field(static=True, default=False)

    name = "negative log-likelihood"
    blind = True

    def __call__(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        def per_trial(estimator: Estimator, record: Record, _: None) -> Array:
            return estimator._value(verbs.LogLikelihood(self.marginal), record, None, -np.inf)

        return -_total(self.batches, per_trial, estimator) / self.count

    def reported(self, working: float) -> float:
        return working * float(self.count)

    def notable(self, working: float) -> float:
        return 1 / self.count


class SquaredError(Loss):
    """A mean squared error, minimized through its logarithm."""

    count: Scalar
    scale_free = True

    @abc.abstractmethod
    def error(self, estimator: Estimator, step: Indices) -> Float[Array, ""]: ...

    def __call__(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        return jnp.log(self.error(estimator, step) + 1e-200)

    def reported(self, working: float) -> float:
        return float(np.exp(working))

    def notable(self, working: float) -> float:
        return 2 / float(np.clip(self.count, 1e3, 1e6))


def _sums_of_squares(estimate: Array, target: Array, entry_shape: tuple[int, ...]) -> Array:
    """Sum the squared errors of each trial, over the entries whose target is known."""
    unknown = jnp.isnan(target)
    squares = jnp.where(unknown, 0, (estimate - jnp.where(unknown, 0, target)) ** 2)
    return squares.sum(tuple(range(-1 - len(entry_shape), 0)))


class TruthError(SquaredError):
    batches: tuple[Batch, ...]
    verb: verbs.Estimation
    target: Values | None

    name = "mean squared error"

    def error(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        def per_trial(estimator: Estimator, record: Record, truth: Array) -> Array:
            shape, length = target_shape(self.target, estimator.output_shape), len(record.timeline)
            if isinstance(self.verb, verbs.FixedPoint):
                truth = jnp.take(truth, self.verb.rows(length), -1 - len(shape))
            mean = estimator.apply(self.verb, record).mean
            return _sums_of_squares(projected(self.target, mean), truth, shape)

        return _total(self.batches, per_trial, estimator) / self.count


class Holdout(SquaredError):
    """Cross-validation: each sample is masked in one fold and predicted from the rest."""

    batches: tuple[Batch, ...]

    name = "held-out mean squared error"
    blind = True

    def error(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        sample_shape = estimator.model.sample_shape

        def per_trial(estimator: Estimator, record: Record, _: None) -> Array:
            def in_fold(hidden: Array) -> Array:
                hidden = hidden.reshape(-1, *(1 for _ in sample_shape))
                rest = dataclasses.replace(record, y=jnp.where(hidden, jnp.nan, record.y))
                guess = estimator.apply(verbs.Smooth(of_samples=True), rest).mean
                return _sums_of_squares(guess, jnp.where(hidden, record.y, jnp.nan), sample_shape)

            folds = np.random.default_rng(0).permutation(len(record.timeline)) % _FOLDS
            return jax.vmap(in_fold)(jnp.asarray(folds) == jnp.arange(_FOLDS)[:, None]).sum(0)

        return _total(self.batches, per_trial, estimator) / self.count


class ExpectedError(SquaredError):
    truth: Model
    timeline: Timeline
    verb: verbs.Estimation
    inputs: Values | None
    target: Values | None

    name = "expected mean squared error"

    def error(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        fields, _, faults, *_ = exact_errors(
            estimator, self.truth, self.timeline, self.verb, self.inputs, self.target
        )
        return raise_or_fill(fields["value"], faults, estimator.throw).mean()


class FreshError(SquaredError):
    """The error on trials that are drawn anew at each step."""

    truth: Model
    timeline: Timeline
    verb: verbs.Estimation
    inputs: Values | None
    target: Values | None
    key: Indices  # This is its raw data, which any process can pass in.
    generator: str = eqx.field(static=True)
    trials: int = eqx.field(static=True)

    name = "mean squared error on fresh trials"
    random = True

    def error(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        size = -(-self.trials // jax.device_count())

        def on_device(common: tuple[FreshError, Estimator, Array], _: None) -> Array:
            loss, estimator, step = common
            key = jax.random.fold_in(jax.random.wrap_key_data(loss.key, impl=loss.generator), step)
            numbers = size * jax.lax.axis_index(AXIS) + jnp.arange(size)
            study = loss.truth, loss.timeline, loss.verb, key, numbers
            drawn = draw_trials(*study, estimator.estimates_received, loss.inputs)
            mean = estimator.apply(loss.verb, drawn.record).mean
            squares = projected(loss.target, mean - drawn.targets) ** 2
            errors = jnp.where(numbers < loss.trials, squares.reshape(size, -1).mean(1), 0)
            return jax.lax.psum(errors.sum(), AXIS) / loss.trials

        return on_each_device(on_device, (self, estimator, step))


class Custom(Loss):
    """A function of as many of (estimator, y, t, truth, inputs) as it has parameters."""

    function: Callable[..., Scalar]
    arguments: tuple[Array | Times, ...]

    name = "loss"

    @staticmethod
    def of(
        function: Callable[..., Scalar],
        y: Array,
        t: Times,
        truth: Array | None,
        inputs: Array | None,
    ) -> "Custom":
        data = {"y": y, "t": t, "truth": truth, "inputs": inputs}
        taken = list(inspect.signature(function).parameters.values())[1:]
        if any(p.kind == p.VAR_POSITIONAL for p in taken):
            return Custom(function, (y, t))
        count = sum(
            p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
            and (p.default is p.empty or p.name in data)
            for p in taken
        )
        if count > len(data):
            raise TypeError(
                "A loss function takes (estimator, y, t, truth, inputs), or the first of them."
            )
        return Custom(function, tuple(data.values())[:count])

    def subset(self, numbers: Indices) -> "Custom":
        """Keep some of the trials, along the first axis. The times and shared inputs have none."""
        pairs = zip(self.arguments, (0, np.inf, 0, 2), strict=False)
        picked = (a[numbers] if eqx.is_array(a) and a.ndim > rank else a for a, rank in pairs)  # type: ignore[index, union-attr]
        return Custom(self.function, tuple(picked))

    def __call__(self, estimator: Estimator, step: Indices) -> Float[Array, ""]:
        value = self.function(estimator, *self.arguments)
        if jnp.ndim(value):
            raise TypeError(f"The loss must return one number, got shape {jnp.shape(value)}.")
        return value

    def reported(self, working: float) -> float:
        return working

    def notable(self, working: float) -> float:
        return 1e-4 * abs(working) + 1e-100


class Evaluation(NamedTuple):
    """Where the estimator fails, as at too small a γ, the value is infinite."""

    point: Point
    value: float
    gradient: Point
    parameters: dict[str, np.ndarray]


def log_prior(priors: Priors, values: Mapping[str, Values]) -> Scalar:
    try:
        return sum(jnp.sum(density(values[name])) for name, density in priors.items())
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise TypeError(
            "A prior is differentiated, so write it with jax.numpy or jax.scipy.stats."
        ) from None


class Objective(eqx.Module):
    coordinates: Coordinates
    loss: Loss
    priors: Priors = eqx.field(default_factory=dict)

    def __call__(self, point: Float[Array, " k"], step: Indices = 0) -> Float[Array, ""]:
        values = self.coordinates.values(point)
        loss = self.loss(self.coordinates.with_values(values), step)
        return loss - log_prior(self.priors, values) * self.loss.notable(0) if self.priors else loss

    def at(self, point: Point, step: int = 0) -> Evaluation:
        # A likelihood is that of `Discrete` for every linear estimator.
        strict, template = isinstance(self.loss, Likelihood), self.coordinates.template
        may_factor = strict or not template.continuous
        for factored in (False, True)[: 1 + may_factor]:
            found = _evaluate(self, point, np.asarray(step), Care(factored, strict))
            value, gradient, parameters, is_valid = jax.device_get(found)
            if np.isfinite(value) or not is_valid:
                break
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return Evaluation(point, float(value) if usable else np.inf, gradient, parameters)

    def notable(self, here: Evaluation) -> float:
        return float(self.loss.notable(here.value))

    def estimator(self, here: Evaluation, like: Estimator) -> Estimator:
        """Build the estimator with the options of `like`, since a fit changes some of them."""
        leaves = jax.tree.leaves(self.coordinates.with_values(here.parameters))
        found = jax.tree.unflatten(jax.tree.structure(like), leaves)
        if not found.model.is_certain:
            return found
        return eqx.tree_at(lambda e: e.model.p, found, like.model.p)


@compiled
def _evaluate(
    objective: Objective, point: Point, step: Indices, care: Care
) -> tuple[Array, Array, dict[str, Array], Array]:
    """The last result tells whether the parameters are in their ranges."""
    with taking_care(care):
        value, gradient = jax.value_and_grad(objective)(point, step)
    values = objective.coordinates.values(point)
    faults = Faults.of(parameter_checks(objective.coordinates.with_values(values)))
    return value, gradient, values, faults.index == 0
