"""The descent from one start to a minimum, and a look around it.

The loop runs on the host, so the loss is compiled once and progress can be shown.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
import optax
import scipy.optimize
import threadpoolctl
from jaxtyping import PyTree

from covest_jax.core.arrays import Flags
from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.inference import Diagnosis, diagnose
from covest_jax.fitting.losses import Evaluation, Likelihood, Objective

Optimizer: TypeAlias = optax.GradientTransformation
Report = Callable[[Evaluation], None]

# One run of L-BFGS-B keeps each coordinate within this distance of where the run began.
_TRUST_RADIUS = 6.0
_MOST_RETREATS = 30
# These two are fractions of the loss's notable change.
NEGLIGIBLE = 1e-7
_NEGLIGIBLE_FOR_FIRST_ORDER = 1e-3
_PATIENCE = 50
_USUAL_ROUNDS = 5
_SETTLING_STEPS = 30
# A mean with more coordinates, such as a network, could take the whole signal for itself.
_MOST_MEAN_COORDINATES = 16
_STANDING_STILL = 1e-4


_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


class Descent(NamedTuple):
    path: list[Evaluation]
    best: Evaluation
    converged: bool
    #: The loss at a point near `best` that an optimizer should have reached, if there is one.
    missed: float | None = None

    @property
    def has_moved(self) -> bool:
        return any((here.point != self.path[0].point).any() for here in self.path)


def _within_trust(
    objective: Objective, start: Evaluation, radii: Point, steps: int, report: Report
) -> list[Evaluation]:
    """Run SciPy's L-BFGS-B in a box around `start`, and return the points that it accepts."""
    path, latest = [start], start
    # In this unit, the first step has a length of about 1.
    unit = np.abs(start.gradient * (radii > 0)).max() or 1.0

    def evaluate(point: Point) -> tuple[float, Point]:
        nonlocal latest
        latest = start if (point == start.point).all() else objective.at(point.copy())
        if np.isfinite(latest.value):
            return (latest.value - start.value) / unit, latest.gradient / unit
        # Where the estimator fails, a made-up rise sends the line search back.
        here = path[-1]
        rise = abs(here.gradient @ (point - here.point))
        return (here.value + rise - start.value) / unit, -3 * here.gradient / unit

    def accept(intermediate_result: object) -> None:
        gain = path[-1].value - latest.value
        if gain > 0:
            # Near a minimum, the gain that is left falls as the square of the gradient does.
            before = np.sum((path[-1].gradient * (radii > 0)) ** 2)
            after = np.sum((latest.gradient * (radii > 0)) ** 2)
            gain *= min(after / before, 1) if gain < 0.01 * objective.notable(latest) else 1
            path.append(latest)
            report(latest)
        if not gain > NEGLIGIBLE * objective.notable(path[-1]) or _left_trust(start, latest, radii):
            raise StopIteration

    box = scipy.optimize.Bounds(start.point - radii, start.point + radii)
    options = {"maxiter": steps, "maxcor": 20, "ftol": 0, "gtol": 0, "maxls": _MOST_RETREATS}
    minimize = functools.partial(scipy.optimize.minimize, method="L-BFGS-B", options=options)
    # SciPy's idle BLAS threads would spin, and take the cores from XLA.
    with _thread_pools().limit(limits=1, user_api="blas"):
        minimize(evaluate, start.point, jac=True, bounds=box, callback=accept)
    return path[1:]


def _left_trust(start: Evaluation, here: Evaluation, radii: Point) -> bool:
    return bool((np.abs(here.point - start.point) > 0.999 * radii).any())


def _of_mean(objective: Objective) -> Flags:
    return np.array([slot.name.split(".")[0] == "mean" for slot in objective.coordinates.owners])


def quasi_newton(
    objective: Objective, start: Evaluation, steps: int, report: Report, moving: Flags = True
) -> Descent:
    """Descend box by box. One long step could end on a plateau, where a variance is nearly 0."""
    # A mean has no such plateau, and may be very far from its start.
    path, radii = [start], np.where(moving, np.where(_of_mean(objective), np.inf, _TRUST_RADIUS), 0)
    while len(path) <= steps:
        centre = path[-1]
        path += _within_trust(objective, centre, radii, steps + 1 - len(path), report)
        if not _left_trust(centre, path[-1], radii):
            break
    return Descent(path, path[-1], len(path) <= steps)


@eqx.filter_jit
def _update(
    optimizer: Optimizer,
    objective: Objective,
    here: PyTree,
    state: optax.OptState,
    step: np.ndarray,
) -> tuple[optax.Updates, optax.OptState]:
    point, value, gradient = here
    loss = functools.partial(objective, step=step)
    extra = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
    try:
        return optax.with_extra_args_support(optimizer).update(gradient, state, point, **extra)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            "fit gives an optimizer one flat vector, its gradient, and the arguments value, grad, "
            f"value_fn and obj_fn. This one needs something else: {error}"
        ) from None


def _on_one_vector(optimizer: Optimizer, point: Point) -> Optimizer:
    """Keep the slow weights of `optax.lookahead` in its state, so that it takes plain ones."""
    try:
        pair = optax.LookaheadParams.init_synced(point)
        if not isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState):
            return optimizer
    except (TypeError, AttributeError, ValueError):
        return optimizer

    def update(gradient: PyTree, state: PyTree, fast: PyTree = None) -> PyTree:
        moves, inner = optimizer.update(gradient, state[0], optax.LookaheadParams(fast, state[1]))
        return moves.fast, (inner, state[1] + moves.slow)  # type: ignore[union-attr]

    return optax.GradientTransformation(lambda start: (optimizer.init(pair), start), update)


def with_optimizer(
    optimizer: Optimizer,
    objective: Objective,
    start: Evaluation,
    steps: int,
    report: Report,
) -> Descent:
    optimizer = _on_one_vector(optimizer, start.point)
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


def _rescaled(objective: Objective, here: Evaluation) -> Evaluation:
    """Scale all variances to the data. Along that line a likelihood has a closed form."""
    coordinates = objective.coordinates
    together = coordinates.logarithms & [slot.role == "variance" for slot in coordinates.owners]
    for _ in range(3 if isinstance(objective.loss, Likelihood) else 0):
        shift = np.log(max(1 - 2 * here.gradient[together].sum(), 1e-12))
        if abs(shift) < 1:
            break
        there = objective.at(here.point + shift * together)
        if not there.value < here.value:
            break
        here = there
    return here


def _settled(objective: Objective, here: Evaluation, hold_periods: bool, steps: int) -> Evaluation:
    """Bring a start near the data. Otherwise a variance or a period would make up for the rest."""

    def moving(which: Flags) -> Evaluation:
        descent = quasi_newton(objective, here, min(steps, _SETTLING_STEPS), lambda _: None, which)
        return descent.best

    mean = _of_mean(objective)
    periods = np.array([slot.is_period for slot in objective.coordinates.owners])
    for _ in range(2 * (0 < mean.sum() <= _MOST_MEAN_COORDINATES)):
        here = moving(mean)
        here = _rescaled(objective, here)
    here = _rescaled(objective, here)
    return moving(~periods) if hold_periods and not periods.all() else here


def descend(
    objective: Objective,
    start: Evaluation,
    optimizer: Optimizer | None,
    steps: int,
    report: Report,
    hold_periods: bool = False,
) -> tuple[Descent, Diagnosis]:
    if optimizer is not None:
        descent = with_optimizer(optimizer, objective, start, steps, report)
        return descent, diagnose(objective, descent.best)
    path, here = [start], _settled(objective, start, hold_periods, steps)
    for rounds in range(1, steps + _USUAL_ROUNDS):
        descent = quasi_newton(objective, here, steps + 1 - len(path), report)
        path += descent.path[1:]
        diagnosis = diagnose(objective, descent.best)
        if diagnosis.lower is None or not descent.converged:
            break
        here = diagnosis.lower
        # Rounding may stall each descent while a parameter that runs off still gains much.
        # But creeping along a ridge, or gaining by rounding alone, is as good as having arrived.
        creeps = descent.best.value - here.value < 0.01 * objective.notable(here)
        stands = abs(here.point - descent.best.point).max() < _STANDING_STILL
        if rounds >= _USUAL_ROUNDS and (creeps or stands):
            diagnosis = diagnosis._replace(lower=None)
            break
    if path[-1] is not descent.best:
        path.append(descent.best)
    return Descent(path, descent.best, descent.converged and not diagnosis.lower), diagnosis
