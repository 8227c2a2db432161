"""The way off a plateau, where a parameter is so small or so large that it does nothing.

The gradient in its logarithm vanishes there, so a descent stops although the loss can still fall.
"""

from collections.abc import Callable, Iterator

import numpy as np

from covest_jax.fitting.coordinates import Point, Slot, log_range
from covest_jax.fitting.inference import FLAT, SAME, Diagnosis
from covest_jax.fitting.losses import Evaluation, Objective

# In the logarithm of a variance, any dip of the loss is wider than this.
_STRIDE = 1.0
Line = Callable[[float], Evaluation]


def _dip(line: Line, near: float, far: float, level: float, margin: float) -> Evaluation | None:
    """Bisect for the edge of the plateau. If the loss falls there, follow it to its lowest."""
    place, here = far, line(far)
    if abs(here.value - level) <= margin:
        return None
    # The far end may be lower too, but it is a plateau of its own.
    while abs(far - near) > _STRIDE:
        middle = (near + far) / 2
        there = line(middle)
        near, far = (middle, far) if abs(there.value - level) <= margin else (near, middle)
        place, here = (middle, there) if far == middle else (place, here)
    if here.value > level:
        return None
    stride = np.copysign(_STRIDE, far - near)
    while (there := line(place := place + stride)).value < here.value - margin:
        here = there
    return here


def _origins(
    here: Evaluation, slot: Slot, span: slice, unit: np.ndarray, i: int
) -> Iterator[Point]:
    """A component with no variance may keep correlations that hinder it. Drop or reverse them."""
    yield here.point
    if slot.kind != "covariance":
        return
    for factor in (0, -1):
        factors = np.where(np.arange(len(unit)) == i, factor, 1)
        scaling = np.where(np.eye(len(unit)), 1, np.outer(factors, factors))
        point = here.point.copy()
        point[span] = slot.free(here.parameters[slot.name] * scaling, unit)
        yield point


def off_plateau(objective: Objective, point: Point, diagnosis: Diagnosis) -> Point | None:
    """Return the lowest point that moving one idle parameter reaches, if that is any lower."""
    coordinates, curvature = objective.coordinates, diagnosis.curvature
    is_idle = coordinates.logarithms & (curvature is None or np.diag(curvature) < 10 * FLAT)
    if not is_idle.any():
        return None
    best = here = objective.at(point)
    margin = SAME * objective.notable(here)
    is_idle &= abs(here.gradient) < 10 * margin
    triples = zip(coordinates.slots, coordinates.spans, coordinates.units, strict=True)
    for slot, span, unit in triples:
        for i in () if slot.is_period else np.flatnonzero(is_idle[span]).tolist():
            axis, ends = span.start + i, log_range(np.ravel(unit)[i])
            for origin in _origins(here, slot, span, unit, i):

                def line(place: float, origin: Point = origin, axis: int = axis) -> Evaluation:
                    return objective.at(np.where(np.arange(len(origin)) == axis, place, origin))

                for end in ends if origin is here.point else ends[1:]:
                    found = _dip(line, np.clip(point[axis], *ends), end, here.value, margin)
                    best = found if found and found.value < best.value else best
    return None if best is here else best.point
