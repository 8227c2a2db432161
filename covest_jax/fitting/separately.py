"""A first descent for many trials that are each fitted alone, all in one batch."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from covest_jax.core.jit import compiled
from covest_jax.fitting.batch import Batch, Minimum, layout_for_problems, minimize_each, same_shaped
from covest_jax.fitting.coordinates import Coordinates, Point
from covest_jax.fitting.inference import MOST_COORDINATES, Diagnosis, is_clear_minimum
from covest_jax.fitting.losses import Evaluation, Objective
from covest_jax.fitting.optimize import NEGLIGIBLE, Descent

# A trial that needs more steps than this is left to the full search.
_MOST_STEPS = 150
_all_values = compiled(lambda coordinates, points: jax.vmap(coordinates.values)(points))


def _descents(coordinates: Coordinates, minima: list[Minimum]) -> list[Descent]:
    points = np.concatenate([minimum.points for minimum in minima])
    filled = np.resize(points, (1 << len(points).bit_length(), points.shape[1]))
    values, row = jax.device_get(_all_values(coordinates, filled)), iter(range(len(points)))

    def evaluation(point: Point, value: float, index: int) -> Evaluation:
        parameters = {name: own[index, ...] for name, own in values.items()}
        return Evaluation(point, float(value), np.full_like(point, np.nan), parameters)

    paths = [[evaluation(p, v, next(row)) for p, v in zip(*m[:2], strict=True)] for m in minima]
    return [Descent(path, path[-1], True) for path in paths]


def first_descents(
    objectives: Sequence[Objective], start: Point, steps: int, report: Callable[[int], object]
) -> list[tuple[Descent, Diagnosis] | None]:
    """Return the descent of each trial that reaches a clear minimum, and `None` for the others."""
    found: list[tuple[Descent, Diagnosis] | None] = [None] * len(objectives)
    if len(start) > MOST_COORDINATES or not objectives:
        return found
    coordinates = objectives[0].coordinates
    layout = layout_for_problems(coordinates.template.state_size)
    for numbers in same_shaped(objectives):
        batch = Batch([objectives[number] for number in numbers], layout)
        notable = np.array([objectives[number].loss.notable(1.0) for number in numbers])
        starts = np.repeat(start[None], len(numbers), 0)
        inverse = np.repeat(4 * np.eye(len(start))[None], len(numbers), 0)
        minima = minimize_each(
            batch, starts, inverse, NEGLIGIBLE * notable, min(steps, _MOST_STEPS), report
        )
        points = np.array([minimum.points[-1] for minimum in minima])
        curvatures = batch.curvatures(points) / notable[:, None, None]
        slopes = batch(np.arange(len(points)), points)[1] / notable[:, None]
        for i, descent in enumerate(_descents(coordinates, minima)):
            if minima[i].converged and is_clear_minimum(curvatures[i], slopes[i]):
                found[numbers[i]] = descent, Diagnosis.clear(curvatures[i])
    return found
