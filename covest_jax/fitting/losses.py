"""The losses that `fit` minimizes."""

import abc
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from covest_jax.core.arrays import as_floats
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.model.record import Record

_FOLDS = 5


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
    def __call__(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def reported(self, working: float) -> float:
        """The loss as users know it."""

    @abc.abstractmethod
    def notable(self, working: float) -> float:
        """The change in the working form that is about as large as chance."""


def sample_count(records: Sequence[Record]) -> np.ndarray:
    return np.asarray(sum(float(jnp.sum(~jnp.isnan(record.y))) for record in records))


class Likelihood(Loss):
    records: tuple[Record, ...]
    count: Float[Any, ""]

    name = "negative log-likelihood"
    blind = True

    def __call__(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]:
        return -sum(estimator.log_likelihood(r).sum() for r in self.records) / self.count

    def reported(self, working: float) -> float:
        return working * float(self.count)

    def notable(self, working: float) -> float:
        return 1 / float(self.count)


class SquaredError(Loss):
    """A mean squared error, minimized through its logarithm."""

    count: Float[Any, ""]
    scale_free = True

    @abc.abstractmethod
    def error(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]: ...

    def __call__(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]:
        return jnp.log(self.error(estimator, step) + 1e-200)

    def reported(self, working: float) -> float:
        return float(np.exp(working))

    def notable(self, working: float) -> float:
        return 2 / float(np.clip(self.count, 1e3, 1e6))


def _sum_of_squares(estimate: Array, target: Array) -> Float[Array, ""]:
    unknown = jnp.isnan(target)
    return jnp.where(unknown, 0, (estimate - jnp.where(unknown, 0, target)) ** 2).sum()


class TruthError(SquaredError):
    records: tuple[Record, ...]
    truths: tuple[Array, ...]
    verb: verbs.Verb

    name = "mean squared error"

    @staticmethod
    def of(
        estimator: Estimator, records: Sequence[Record], truths: Sequence[Any], verb: verbs.Verb
    ) -> "TruthError":
        model, arrays = estimator.model, [jnp.asarray(as_floats(x, "truth")) for x in truths]
        for record, truth in zip(records, arrays, strict=True):
            wanted = (
                record.y.shape[: record.y.ndim - len(model.sample_shape)] + estimator.output_shape
            )
            if truth.shape != wanted:
                raise ValueError(
                    f"truth must have the signal's shape, {wanted}, got {truth.shape}."
                )
            if jnp.isinf(truth).any():
                raise ValueError("truth holds an infinite value. Mark unknown values with NaN.")
        count = np.asarray(sum(float(jnp.sum(~jnp.isnan(truth))) for truth in arrays))
        if not count:
            raise ValueError("truth holds only NaN, so there is no error to minimize.")
        return TruthError(count, tuple(records), tuple(arrays), verb)

    def error(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]:
        estimates = (estimator.apply(self.verb, record).mean for record in self.records)
        return sum(map(_sum_of_squares, estimates, self.truths)) / self.count


class Holdout(SquaredError):
    """Cross-validation: each sample is masked in one fold and predicted from the rest."""

    records: tuple[Record, ...]
    folds: tuple[Int[Any, " N"], ...]

    name = "held-out mean squared error"
    blind = True

    @staticmethod
    def of(records: Sequence[Record]) -> "Holdout":
        shuffle = np.random.default_rng(0).permutation
        folds = tuple(shuffle(len(record.timeline)) % _FOLDS for record in records)
        return Holdout(sample_count(records), tuple(records), folds)

    def error(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]:
        def in_fold(fold: Array, record: Record, folds: Array) -> Array:
            hidden = (folds == fold).reshape(-1, *(1 for _ in estimator.model.sample_shape))
            rest = Record(jnp.where(hidden, jnp.nan, record.y), record.timeline, record.same_gaps)
            guess = estimator.apply(verbs.Smooth(of_samples=True), rest).mean
            return _sum_of_squares(guess, jnp.where(hidden, record.y, jnp.nan))

        over_folds = jax.vmap(in_fold, (0, None, None))
        pairs = zip(self.records, self.folds, strict=True)
        return sum(over_folds(jnp.arange(_FOLDS), *pair).sum() for pair in pairs) / self.count


class Custom(Loss):
    """A function of as many of (estimator, y, t, truth) as it has parameters."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    name = "loss"

    @staticmethod
    def of(function: Callable[..., Any], y: Any, t: Any, truth: Any) -> "Custom":
        data = {"y": y, "t": t, "truth": truth}
        taken = list(inspect.signature(function).parameters.values())[1:]
        if any(p.kind == p.VAR_POSITIONAL for p in taken):
            return Custom(function, (y, t))
        count = sum(
            p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
            and (p.default is p.empty or p.name in data)
            for p in taken
        )
        if count > len(data):
            raise TypeError("A loss function takes (estimator, y, t, truth), or the first of them.")
        return Custom(function, tuple(data.values())[:count])

    def __call__(self, estimator: Estimator, step: Int[Array, ""]) -> Float[Array, ""]:
        value = self.function(estimator, *self.arguments)
        if jnp.ndim(value):
            raise TypeError(f"The loss must return one number, got shape {jnp.shape(value)}.")
        return value

    def reported(self, working: float) -> float:
        return working

    def notable(self, working: float) -> float:
        return 1e-4 * abs(working) + 1e-100
