"""Choosing among models."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from covest_jax.core.jit import compiled
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.discrete import Discrete
from covest_jax.fitting.data import Data, as_batches, as_series, each_trial
from covest_jax.fitting.fit import fit
from covest_jax.fitting.losses import Holdout, sample_count
from covest_jax.fitting.result import FitResult, table
from covest_jax.fitting.starts import Samples, candidate_models, has_level, started_model
from covest_jax.kernels import Constant, Kernel
from covest_jax.kernels.base import leaves_of
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.record import AllTimes

_evaluate = compiled(Holdout.error)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """What `select` found. Print it for a table of the candidates.

    Attributes:
        results: the `FitResult` of each candidate, by name.
        scores: the score of each. The lowest is the best.
        criterion: the name of the score.
    """

    results: dict[Hashable, FitResult]
    scores: dict[Hashable, float]
    criterion: str

    @property
    def best(self) -> FitResult:
        """The `FitResult` with the lowest score."""
        return self.results[min(self.scores, key=self.scores.__getitem__)]

    @property
    def estimator(self) -> Estimator:
        """The fitted estimator with the lowest score."""
        return self.best.estimator

    def __repr__(self) -> str:
        ranked = sorted(self.scores.items(), key=lambda pair: pair[1])
        rows = [[str(name), f"{score:.6g}"] for name, score in ranked]
        return "\n".join(table([["candidate", self.criterion], *rows]))


def _outline(estimator: Estimator) -> str:
    return ", ".join(type(kernel).__name__ for kernel in leaves_of(estimator.model.signal))


def _comparable(result: FitResult, criterion: str) -> float:
    """Compute AIC or BIC so that it compares models whose diffuse starts differ.

    With q unknowns, the marginal likelihood is the density of N - q contrasts. Extending it to N
    samples makes a change of units shift every model's score alike. For a regression in white
    noise, that gives the maximized likelihood less q/2.
    """
    (marginal, rank), count = result._marginal, float(sample_count(result.data))
    if rank >= count:
        return np.inf
    extended = (marginal + rank * np.log(2 * np.pi) / 2) * count / (count - rank) + rank / 2
    penalty = 2 if criterion == "aic" else np.log(count)
    return float(penalty * result._degrees_of_freedom - 2 * extended)


def _score(result: FitResult, criterion: str) -> float:
    if criterion != "holdout":
        return _comparable(result, criterion)
    with jax.enable_x64(True):
        loss = Holdout(sample_count(result.data), as_batches(result.estimator, result.data))
        return float(_evaluate(loss, result.estimator, np.asarray(0)))


class _Example(NamedTuple):
    """The series with the most samples, from which models start, and the mean of all series."""

    y: Samples
    t: Samples
    mean: float

    @staticmethod
    def of(y: Data, t: AllTimes) -> "_Example":
        scalar = Discrete(Model(Constant(), White(1.0)))
        with jax.enable_x64(True):
            records = [own.record for own in each_trial(scalar, as_series(scalar, y, t, None))]
        fullest = max(records, key=lambda record: np.count_nonzero(~np.isnan(record.y)))
        mean = np.nanmean(np.concatenate([record.y for record in records]))
        return _Example(fullest.y, np.asarray(fullest.timeline.times), float(mean))

    def estimator(self, model: Model) -> Discrete:
        return Discrete(
            model if has_level(model.signal) else dataclasses.replace(model, mean=self.mean)
        )


def select(
    candidates: Sequence[Estimator | Kernel] | Mapping[Any, Estimator | Kernel] | None,
    y: Data,
    t: AllTimes = None,
    *,
    criterion: str = "bic",
    **options: Any,
) -> Selection:
    """Fit each candidate by likelihood, and rank them.

    Args:
        candidates: estimators, or kernels of a scalar series, whose noise and mean then start
            from the data. With `None`, a rough kernel, a smooth one, and any clear cycles.
        y: the samples, as for `fit`.
        t: their times, or a list with those of each series.
        criterion: "aic", "bic", or "holdout" for the cross-validated error of the samples.
        **options: further arguments of `fit`.

    Returns:
        A `Selection`.
    """
    if criterion not in ("aic", "bic", "holdout"):
        raise ValueError(f"criterion must be 'aic', 'bic' or 'holdout', got {criterion!r}.")

    example = functools.cache(lambda: _Example.of(y, t))
    if candidates is None:
        candidates = list(map(example().estimator, candidate_models(example().y, example().t)))
        options.setdefault("learn", ["signal", "noise", "mean"])
    if not candidates:
        raise ValueError("There are no candidates to choose among.")
    results = {}
    pairs = candidates.items() if isinstance(candidates, Mapping) else enumerate(candidates)
    for key, estimator in pairs:
        if isinstance(estimator, Kernel):
            estimator = example().estimator(started_model(estimator, (), example().y, example().t))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit did not converge")
            result = fit(estimator, y, t, loss="likelihood", **options)
        name = key if isinstance(candidates, Mapping) else f"{key}: {_outline(estimator)}"
        results[name] = result
    selection = Selection(results, {n: _score(r, criterion) for n, r in results.items()}, criterion)
    if not selection.best.converged:
        warnings.warn(selection.best.notes[0], RuntimeWarning, stacklevel=2)
    return selection
