"""The search: descend, look around, and try again from the data if in doubt."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.descent import Descent, Report, quasi_newton, with_optimizer
from covest_jax.fitting.diagnosis import Diagnosis, diagnose
from covest_jax.fitting.losses import Likelihood
from covest_jax.fitting.objective import Evaluation, Objective

_USUAL_ROUNDS = 5
_STANDING_STILL = 1e-4


def _rescaled(objective: Objective, here: Evaluation) -> Evaluation:
    """Scale all variances to the data. Along that line a likelihood has a closed form."""
    owners = objective.coordinates.owners
    together = np.array([slot.role == "variance" and slot.kind == "log" for slot in owners])
    for _ in range(3 if isinstance(objective.loss, Likelihood) else 0):
        shift = np.log(max(1 - 2 * here.gradient[together].sum(), 1e-12))
        if abs(shift) < 1:
            break
        there = objective.at(here.point + shift * together)
        if not there.value < here.value:
            break
        here = there
    return here


def _from(
    objective: Objective, start: Evaluation, optimizer: Any, steps: int, report: Report
) -> tuple[Descent, Diagnosis]:
    if optimizer is not None:
        descent = with_optimizer(optimizer, objective, start, steps, report)
        return descent, diagnose(objective, descent.best)
    path, here = [start], _rescaled(objective, start)
    for rounds in range(1, steps + _USUAL_ROUNDS):
        descent = quasi_newton(objective, here, steps + 1 - len(path), report)
        path += descent.path[1:]
        diagnosis = diagnose(objective, descent.best)
        if diagnosis.lower is None or not descent.converged:
            break
        here = diagnosis.lower
        if rounds < _USUAL_ROUNDS:
            continue
        if abs(here.point - descent.best.point).max() < _STANDING_STILL:
            diagnosis = diagnosis._replace(lower=None)  # what changes is the loss's rounding
            break
        # Rounding may stall each descent while a parameter that runs off still gains much.
        if descent.best.value - here.value < objective.notable(here):
            break
    # Creeping along a ridge by less than this is as good as having arrived.
    slack = 0.01 * objective.notable(descent.best)
    arrived = diagnosis.lower is None or diagnosis.lower.value > descent.best.value - slack
    if path[-1] is not descent.best:
        path.append(descent.best)
    return Descent(path, descent.best, descent.converged and arrived), diagnosis


def search(
    objective: Objective,
    start: Evaluation,
    other_starts: Callable[[bool], Iterator[Point]],
    optimizer: Any,
    steps: int,
    report: Report,
) -> tuple[Descent, Diagnosis]:
    """`other_starts` is told whether the first result is in doubt."""
    best, diagnosis = _from(objective, start, optimizer, steps, report)
    for point in other_starts(bool(diagnosis.doubtful.any() and best.converged)):
        other = objective.at(point)
        if np.isfinite(other.value):
            descent, found = _from(objective, other, optimizer, steps, report)
            if descent.best.value < best.best.value - 0.01 * objective.notable(best.best):
                best, diagnosis = descent._replace(path=best.path + descent.path), found
    return best, diagnosis
