"""What the shape of the loss around a minimum says about each parameter."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from covest_jax.fitting.coordinates import Coordinates, Point, Slot
from covest_jax.fitting.losses import Evaluation, Objective

# Each coordinate costs one gradient, which is too dear for a network's weights.
MOST_COORDINATES = 100
_NUDGE = 1e-5
_PROBE = 12.0
_LONGEST_NEWTON_STEP = 3.0
# A curvature and a difference in the loss, in units of the loss's notable change.
FLAT, SAME = 0.01, 0.01
_ENDS = {"log": (0.0, np.inf), "logit": (0.0, 1.0), "tanh": (-1.0, 1.0)}


class Diagnosis(NamedTuple):
    """`curvature` is in notable units: for a likelihood, it is the observed information."""

    curvature: Float[np.ndarray, "k k"] | None
    doubtful: Bool[np.ndarray, " k"]
    runaway: dict[str, float]
    unidentified: list[str]
    lower: Evaluation | None  # It is a better point, if one was met on the way.
    #: As `runaway`, but an array of which only some entries run off has a name for each of those.
    runaway_entries: dict[str, float] = {}

    @staticmethod
    def clear(curvature: Float[np.ndarray, "k k"]) -> "Diagnosis":
        """Describe a minimum at which no parameter is in doubt."""
        return Diagnosis(curvature, np.zeros(len(curvature), bool), {}, [], None)


def _curvature(objective: Objective, here: Evaluation) -> Float[np.ndarray, "k k"]:
    def slope_change(direction: np.ndarray) -> np.ndarray:
        for nudge in (_NUDGE, -_NUDGE):
            there = objective.at(here.point + nudge * direction)
            if np.isfinite(there.value):
                return (there.gradient - here.gradient) / nudge
        return np.zeros_like(direction)

    rows = np.array([slope_change(direction) for direction in np.eye(len(here.point))])
    return (rows + rows.T) / 2 / objective.notable(here)


def is_clear_minimum(curvature: Float[np.ndarray, "k k"], slope: Point) -> bool:
    """Whether `diagnose` would find nothing here. Both arguments are in notable units."""
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 10 * FLAT:
        return False
    return slope @ np.linalg.solve(curvature, slope) < 1e-4


def diagnose(objective: Objective, here: Evaluation) -> Diagnosis:
    owners, notable = objective.coordinates.owners, objective.notable(here)
    doubtful = np.zeros(len(owners), bool)
    if len(owners) > MOST_COORDINATES or objective.loss.random:
        return Diagnosis(None, doubtful, {}, [], None)
    curvature = _curvature(objective, here)
    ends, met = {}, [here]
    for i, slot in enumerate(owners):
        if slot.kind == "inverse" and abs(here.point[i]) < 1e-3:
            ends[i], doubtful[i] = np.inf, True
        offset = _PROBE * np.eye(len(owners))[i]
        # A loss may fall steeply as a variance does, until the estimator has no digits left.
        is_falling = slot.role == "variance" and slot.kind == "log" and here.gradient[i] > notable
        if is_falling and objective.at(here.point - offset).value == np.inf:
            ends[i], doubtful[i] = 0.0, True
        if doubtful[i] or slot.kind not in _ENDS or curvature[i, i] > 10 * FLAT:
            continue
        sides = [objective.at(here.point + sign * offset) for sign in (-1, 1)]
        level = [side.value < here.value + SAME * notable for side in sides]
        met += sides
        if sum(level) == 1 or (all(level) and abs(here.point[i]) > _PROBE):
            upwards = here.point[i] > 0 if all(level) else level[1]
            ends[i], doubtful[i] = _ENDS[slot.kind][int(upwards)], True
    settled = np.flatnonzero(~doubtful)
    strengths, directions = np.linalg.eigh(curvature[np.ix_(settled, settled)])
    # Differences of gradients err by about the nudge times the largest curvature.
    flat = strengths < FLAT + 1e-9 * strengths.max(initial=0)
    unclear = settled[(directions[:, flat] ** 2).sum(1) > 0.01]
    doubtful[unclear] = True

    newton = np.zeros(len(owners))
    slopes = directions.T @ here.gradient[settled] / notable
    newton[settled] = -directions @ (slopes / np.maximum(abs(strengths), FLAT))
    if -here.gradient @ newton > 1e-4 * notable:
        newton *= min(1, _LONGEST_NEWTON_STEP / np.abs(newton).max())
        tried = (objective.at(here.point + newton / 3**k) for k in range(8))
        met.append(next((there for there in tried if there.value < here.value), here))
    if strengths.min(initial=0) < -FLAT:  # A singular covariance is a saddle, with no gradient.
        downhill = np.zeros(len(owners))
        downhill[settled] = directions[:, 0]
        met += [objective.at(here.point + downhill * (-0.5) ** k) for k in range(8)]
    lowest = min(met, key=lambda evaluation: evaluation.value)
    lower = lowest if lowest.value < here.value - 1e-4 * notable else None
    names = list(dict.fromkeys(owners[i].name for i in unclear))
    runaway = {owners[i].name: end for i, end in ends.items()}
    return Diagnosis(curvature, doubtful, runaway, names, lower, _by_entry(owners, ends))


def _by_entry(owners: list[Slot], ends: dict[int, float]) -> dict[str, float]:
    named = {}
    for i, end in ends.items():
        slot = owners[i]
        first = owners.index(slot)
        is_whole = all(ends.get(first + j) == end for j in range(slot.size))
        index = [] if is_whole else [int(j) for j in np.unravel_index(i - first, slot.shape)]
        named[f"{slot.name}{index or ''}"] = end
    return named


Named = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard errors from the observed information.

    They are NaN for a parameter that ran off or is unidentified.
    """

    coordinates: Coordinates
    point: Point
    diagnosis: Diagnosis

    @functools.cached_property
    def _covariance(self) -> Float[np.ndarray, "k k"]:
        curvature = self.diagnosis.curvature
        if curvature is None:
            raise ValueError(
                f"Standard errors need a fit of at most {MOST_COORDINATES} numbers, without "
                "batch_size."
            )
        free = [
            slot.name not in self.diagnosis.runaway or slot.size > 1
            for slot in self.coordinates.owners
        ]
        covariance, block = np.zeros_like(curvature), np.ix_(free, free)
        strengths, directions = np.linalg.eigh(curvature[block])
        firm = strengths > 0.01
        covariance[block] = directions[:, firm] / strengths[firm] @ directions[:, firm].T
        return covariance

    def _values(self, point: Point) -> Named:
        with jax.enable_x64(True):
            return jax.device_get(self.coordinates.values(point))

    @functools.cached_property
    def standard_errors(self) -> Named:
        with jax.enable_x64(True):
            slopes = jax.device_get(jax.jacfwd(self.coordinates.values)(self.point))
        return {
            name: np.where(
                (slope[..., self.diagnosis.doubtful] != 0).any(-1),
                np.nan,
                np.sqrt(np.sum(slope @ self._covariance * slope, -1)),
            )
            for name, slope in slopes.items()
        }

    def intervals(self, level: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The intervals are symmetric in the unconstrained coordinates, so they stay in range."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        z = scipy.special.ndtri((1 + level) / 2)
        reach = z * np.sqrt(np.diag(self._covariance))
        low, centre, high = (self._values(self.point + sign * reach) for sign in (-1, 0, 1))
        found = {}
        for slot in self.coordinates.slots:
            name, error = slot.name, self.standard_errors[slot.name]
            if slot.kind in ("covariance", "charted"):
                found[name] = centre[name] - z * error, centre[name] + z * error
            else:  # Adding 0 * error makes the ends NaN where the error is.
                found[name] = low[name] + 0 * error, high[name] + 0 * error
        return found
