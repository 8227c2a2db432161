"""Whether an optax optimizer has arrived. That its loss stopped falling does not show it."""

from collections.abc import Callable

import numpy as np

from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.inference import Diagnosis
from covest_jax.fitting.losses import Custom, Objective
from covest_jax.fitting.minibatches import steadied
from covest_jax.fitting.optimize import Descent, quasi_newton
from covest_jax.fitting.plateaus import off_plateau

_STEPS = 10
# Random steps never come to rest. This part of an error, or of a nat for each sample, may be left.
_SLACK = 0.005


def judged(
    objective: Objective,
    descent: Descent,
    diagnosis: Diagnosis,
    yardstick: Callable[[Point], float] | None,
) -> Descent:
    """Let L-BFGS go on for a few steps. A fit that it clearly beats has not converged."""
    best, margin = descent.best, objective.notable(descent.best)
    if yardstick is not None:
        is_custom = isinstance(getattr(objective.loss, "whole", None), Custom)
        margin = max(margin, descent.has_moved * _SLACK * (abs(best.value) if is_custom else 1))
    steady = steadied(objective)
    lifted = None if descent.has_moved else off_plateau(steady, best.point, diagnosis)
    start = steady.at(best.point if lifted is None else lifted)
    if not np.isfinite(start.value):
        return descent
    path = quasi_newton(steady, start, _STEPS, lambda _: None).path
    met = path if diagnosis.lower is None else [*path, diagnosis.lower]
    lowest = min(yardstick(here.point) if yardstick else here.value for here in met)
    if lowest < best.value - margin:
        return descent._replace(converged=False, missed=lowest)
    return descent
