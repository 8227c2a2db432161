"""What the shape of the loss around a minimum says about each parameter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from covest_jax.fitting.descent import step_along
from covest_jax.fitting.objective import Evaluation, Objective

# Each coordinate costs one gradient, which is too dear for a network's weights.
MOST_COORDINATES = 100
_NUDGE = 1e-5
_PROBE = 12.0
# In units of the loss's notable change: a curvature, and a difference in the loss.
_FLAT, _SAME = 0.01, 0.01
_ENDS = {"log": (0.0, np.inf), "logit": (0.0, 1.0), "tanh": (-1.0, 1.0)}


class Diagnosis(NamedTuple):
    """`curvature` is in notable units: for a likelihood, it is the observed information."""

    curvature: Float[np.ndarray, "k k"] | None
    doubtful: Bool[np.ndarray, " k"]
    runaway: dict[str, float]
    unidentified: list[str]
    lower: Evaluation | None  # a better point met on the way


def _curvature(objective: Objective, here: Evaluation) -> Float[np.ndarray, "k k"]:
    def slope_change(direction: np.ndarray) -> np.ndarray:
        for nudge in (_NUDGE, -_NUDGE):
            there = objective.at(here.point + nudge * direction)
            if np.isfinite(there.value):
                return (there.gradient - here.gradient) / nudge
        return np.zeros_like(direction)

    rows = np.array([slope_change(direction) for direction in np.eye(len(here.point))])
    return (rows + rows.T) / 2 / objective.notable(here)


def diagnose(objective: Objective, here: Evaluation) -> Diagnosis:
    owners, notable = objective.coordinates.owners, objective.notable(here)
    doubtful = np.zeros(len(owners), bool)
    if len(owners) > MOST_COORDINATES or objective.loss.random:
        return Diagnosis(None, doubtful, {}, [], None)
    curvature = _curvature(objective, here)
    runaway, met = {}, [here]
    for i, slot in enumerate(owners):
        if slot.kind == "inverse" and abs(here.point[i]) < 1e-3:
            runaway[slot.name], doubtful[i] = np.inf, True
        if slot.kind not in _ENDS or curvature[i, i] > 10 * _FLAT:
            continue
        offset = _PROBE * np.eye(len(owners))[i]
        sides = [objective.at(here.point + sign * offset) for sign in (-1, 1)]
        level = [side.value < here.value + _SAME * notable for side in sides]
        met += sides
        if sum(level) == 1 or (all(level) and abs(here.point[i]) > _PROBE):
            upwards = here.point[i] > 0 if all(level) else level[1]
            runaway[slot.name], doubtful[i] = _ENDS[slot.kind][int(upwards)], True
    settled = np.flatnonzero(~doubtful)
    strengths, directions = np.linalg.eigh(curvature[np.ix_(settled, settled)])
    # Differences of gradients err by about the nudge times the largest curvature.
    flat = strengths < _FLAT + 1e-9 * strengths.max(initial=0)
    unclear = settled[(directions[:, flat] ** 2).sum(1) > 0.01]
    doubtful[unclear] = True

    newton = np.zeros(len(owners))
    slopes = directions.T @ here.gradient[settled] / notable
    newton[settled] = -directions @ (slopes / np.maximum(abs(strengths), _FLAT))
    if -here.gradient @ newton > 1e-4 * notable:
        met.append(step_along(objective, here, newton) or here)
    lowest = min(met, key=lambda evaluation: evaluation.value)
    lower = lowest if lowest.value < here.value - 1e-4 * notable else None
    names = list(dict.fromkeys(owners[i].name for i in unclear))
    return Diagnosis(curvature, doubtful, runaway, names, lower)
