"""The result of a fit."""

import dataclasses

import numpy as np
from jaxtyping import Float

from covest_jax.core.parameters import show
from covest_jax.estimators.base import Estimator


def table(rows: list[list[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` found. Print it for a table.

    Attributes:
        estimator: the estimator with the learnt values.
        loss: the final loss; for a likelihood, minus the log-likelihood of all the data.
        converged: whether the loss stopped improving within `max_steps`.
        history: the loss at the start and after each step.
        parameters: the learnt values, by name.
        start: their values before the fit.
        path: their values at each entry of `history`.
        runaway: those whose best value is an end of their range, and that end.
        unidentified: those that the data do not determine.
        notes: all that deserves a remark, as sentences.
    """

    estimator: Estimator
    loss: float
    loss_name: str
    converged: bool
    history: Float[np.ndarray, " steps+1"]
    parameters: dict[str, np.ndarray]
    start: dict[str, np.ndarray]
    path: dict[str, np.ndarray]
    runaway: dict[str, float]
    unidentified: list[str]
    notes: list[str]

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    def _headline(self) -> str:
        outcome = "Converged" if self.converged else "Did not converge"
        change = f"{self.history[0]:.7g} to {self.loss:.7g}"
        return f"{outcome} in {self.steps} steps; the {self.loss_name} went from {change}."

    def __repr__(self) -> str:
        rows = [["parameter", "start", "learnt"]] + [
            [name, show(self.start[name]), show(value)] for name, value in self.parameters.items()
        ]
        return "\n".join([self._headline(), *table(rows), *self.notes])
