"""Stepping downhill with optax, and retreating from points where the estimator fails.

The loop runs on the host, so the loss is compiled once and progress can be shown.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.objective import Evaluation, Objective

Report = Callable[[Evaluation], None]

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_lbfgs_start, _lbfgs_direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)

_LONGEST_STEP = 3.0
_MOST_RETREATS = 30
# Fractions of the loss's notable change.
_NEGLIGIBLE = 1e-7
_NEGLIGIBLE_FOR_FIRST_ORDER = 1e-3
_PATIENCE = 50


class Descent(NamedTuple):
    path: list[Evaluation]
    best: Evaluation
    converged: bool


def step_along(objective: Objective, here: Evaluation, direction: Point) -> Evaluation | None:
    """A point that meets Wolfe's conditions, or at least is lower; `None` if none is found."""
    slope = here.gradient @ direction
    if not slope < 0:
        return None
    longest = _LONGEST_STEP / np.abs(direction).max()
    short, long, length, lower = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_MOST_RETREATS):
        there = objective.at(here.point + length * direction)
        if there.value < here.value + 1e-4 * length * slope:
            short, lower = length, there
            if there.gradient @ direction >= 0.9 * slope or length >= longest:
                break
        else:
            long = length
        if long < 1.1 * short or -slope * long < 1e-3 * _NEGLIGIBLE * objective.notable(here):
            break
        length = min(4 * length, longest) if np.isinf(long) else short + (long - short) / 3
    return lower


def quasi_newton(objective: Objective, start: Evaluation, steps: int, report: Report) -> Descent:
    path, state, remembered = [start], _lbfgs_start(start.point), 0
    while len(path) <= steps:
        here = path[-1]
        uphill, state = _lbfgs_direction(here.gradient, state, here.point)
        direction, negligible = -np.asarray(uphill), _NEGLIGIBLE * objective.notable(here)
        if not remembered:
            direction = -here.gradient / max(np.abs(here.gradient).max(), 1e-300)
        elif 0 <= -here.gradient @ direction < negligible:
            return Descent(path, here, True)
        there = step_along(objective, here, direction)
        if there is None and not remembered:
            return Descent(path, here, True)
        if there is not None:
            path.append(there)
            report(there)
        # Where the loss curves downwards, what L-BFGS remembers would point uphill.
        if there is None or (there.gradient - here.gradient) @ (there.point - here.point) <= 0:
            state, remembered = _lbfgs_start(here.point), 0
        else:
            remembered += 1
        if len(path) > 5 and path[-6].value - path[-1].value < 10 * negligible:
            return Descent(path, path[-1], True)
    return Descent(path, path[-1], False)


@eqx.filter_jit
def _update(optimizer: Any, objective: Objective, here: Any, state: Any, step: Any) -> Any:
    point, value, gradient = here
    return optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=lambda x: objective(x, step)
    )


def with_optimizer(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    start: Evaluation,
    steps: int,
    report: Report,
) -> Descent:
    path, best, state, last_gain = [start], start, optimizer.init(start.point), 0
    for step in range(1, steps + 1):
        here = path[-1]
        current = here.point, np.asarray(here.value), here.gradient
        update, state = _update(optimizer, objective, current, state, np.asarray(step - 1))
        attempts = (here.point + np.asarray(update) / 2**k for k in range(_MOST_RETREATS))
        reached = (objective.at(point, step) for point in attempts)
        there = next((found for found in reached if np.isfinite(found.value)), here)
        path.append(there)
        report(there)
        if there.value < best.value - _NEGLIGIBLE_FOR_FIRST_ORDER * objective.notable(best):
            last_gain = step
        if there.value < best.value or objective.loss.random:
            best = there
        if step - last_gain >= _PATIENCE and not objective.loss.random:
            return Descent(path, best, True)
    return Descent(path, best, objective.loss.random and _has_levelled(path))


def _has_levelled(path: list[Evaluation]) -> bool:
    """Whether the late gradients of a random loss are small beside their own scatter."""
    late = np.array([here.gradient for here in path[-len(path) // 5 :]])
    return len(late) >= 10 and bool((abs(late.mean(0)) <= late.std(0) + 1e-4).all())
