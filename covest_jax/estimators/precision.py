"""What a call does when the guard of `kalman/rounding.py` finds that digits were lost.

A call with concrete values runs in float64, and then if it must by a factor of the covariance. A
large batch tries float32 first. Under a transformation nothing can be run again, so `refusals.py`
refuses a result that may be wrong.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from covest_jax.core.arrays import Tree, epsilon, float_type
from covest_jax.core.errors import Status
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.stages import Stages
from covest_jax.kalman.rounding import FACTORED_ABOVE, Lost
from covest_jax.kalman.system import Care
from covest_jax.model.record import Record, trial_axes

#: A concrete call in float32 is repeated if its error may exceed this.
REPEATED_ABOVE = 1e-3
#: Below this many values, a shortcut such as float32 saves less time than checking it takes.
LARGE_BATCH = 2**20
# These sizes leave float32 some room for the caller's arithmetic.
_SMALLEST, _LARGEST = 1e-30, 1e30
Run = Callable[[Stages, PyTree, Record], Outcome]
_CARE = contextvars.ContextVar[Care]("care", default=Care())  # noqa: B039
present_care = _CARE.get


@contextlib.contextmanager
def taking_care(care: Care) -> Iterator[None]:
    """Trace calls with this care. It is for a loop on the host, which can run them again."""
    token = _CARE.set(care)
    try:
        yield
    finally:
        _CARE.reset(token)


def widened(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float64) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def underflows(tree: PyTree) -> bool:
    """Whether float32 would take a number that is held in float64 for 0, where no guard sees it."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))
    sizes = (abs(leaf).max(initial=0) for leaf in leaves if leaf.dtype.kind == "f")
    return any(0 < size < _SMALLEST for size in sizes)


def narrowed_if_possible(fields: dict[str, PyTree], estimator: Stages) -> Callable[[Tree], Tree]:
    """Give what turns a result into float32, or leaves it in NumPy if those fields need float64."""
    with np.errstate(all="ignore"):
        variance = fields.get("variance", np.inf)
        sizes = abs(np.append(variance, fields.get("value", 0)))
        is_outside = ((sizes > 0) & (sizes < _SMALLEST)) | ((sizes > _LARGEST) & (sizes < np.inf))
        mean, noise = fields.get("mean", 0), estimator.model.noise
        is_white = noise.errors is None and estimator.model.colored is None
        if is_white and not callable(noise.level) and not np.all(np.asarray(noise.level).any(-1)):
            variance = np.maximum(variance, 1e-4 * np.var(mean))  # Such a variance may truly be 0.
        detail = np.where(variance > 0, REPEATED_ABOVE * np.sqrt(variance), np.inf)
        largest_mean = np.minimum(detail / np.finfo(np.float32).eps, _LARGEST)
    if is_outside.any() or np.any((abs(mean) > largest_mean) & np.isfinite(mean)):
        return lambda tree: tree
    # What a refused call has lost may exceed every float32, and then counts as infinite.
    return np.errstate(over="ignore")(jax.device_put)


def _factored_if_needed(run: Run, estimator: Stages, verb: PyTree, record: Record) -> Outcome:
    """Run a concrete call in float64, and again by a factor if its variances lose digits."""
    outcome = run(estimator, verb, record)
    status, lost = np.asarray(outcome.own["status"]), np.asarray(outcome.lost)
    variances = Lost(*np.moveaxis(lost, -1, 0)).variances
    # A refusal for the size of the samples alone is nothing that a factor could mend.
    is_short = ~(variances <= np.where(status == Status.OK, FACTORED_ABOVE, 100 * epsilon()))
    may_mend = is_short & ((status == Status.OK) | (status == Status.BREAKDOWN))
    if estimator.continuous or not may_mend.any():
        return outcome
    again = run(estimator, verb, record.replace(care=Care(factored=True)))
    return again if np.count_nonzero(again.own["status"]) <= np.count_nonzero(status) else outcome


def holds_users_code(tree: PyTree) -> bool:
    def is_foreign(node: object) -> bool:
        is_ours = type(node).__module__.startswith("covest_jax.")
        return (callable(node) or isinstance(node, eqx.Module)) and not is_ours

    return any(map(is_foreign, jax.tree.leaves(tree, is_foreign)))


def unless_users_code_fails(
    holder: PyTree, wide: Callable[[], Tree], narrow: Callable[[], Tree]
) -> Tree:
    """Work in float64, or else in float32, which may be all that a user's function takes."""
    try:
        return wide()
    except (TypeError, ValueError, jax.errors.JaxRuntimeError):
        if not holds_users_code(holder):
            raise
    return narrow()  # Any other fault shows again.


def in_float64(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function on wider arguments, and give its result as NumPy arrays."""
    with jax.enable_x64(True), jax.set_mesh(None):
        return jax.device_get(function(*widened(arguments)))


def _passes_guard(outcome: Outcome) -> bool:
    """Whether a concrete run in float32 has kept its digits, with room to spare."""
    breaks_down = Status.BREAKDOWN in np.asarray(outcome.own["status"])
    return bool((np.asarray(outcome.lost) <= REPEATED_ABOVE).all()) and not breaks_down


def _first_trial_agrees(
    outcome: Outcome, run: Run, estimator: Stages, verb: PyTree, record: Record
) -> bool:
    """Run one trial in float64, and compare.

    The guard watches the recursion. Rounding a time, a point or a parameter may have spoilt the
    matrices before that, which only a run in float64 shows.
    """
    status = np.asarray(outcome.own["status"])
    first = np.unravel_index(np.argmax(status == Status.OK), status.shape)

    def of_first(arrays: PyTree) -> PyTree:
        """Indexing on the device would compile, or fail if the array is sharded."""
        return jax.tree.map(lambda own: np.asarray(own)[first], arrays)

    alone = record.with_trials(of_first(record.of_trials())).replace(same_gaps=True)
    right = in_float64(_factored_if_needed, run, estimator, verb, alone).own
    found, allowed = of_first(outcome.own) | jax.device_get(outcome.shared), 3 * REPEATED_ABOVE
    with np.errstate(all="ignore"):
        if "mean" not in right:
            return np.allclose(found["value"], right["value"], 1e-5, 0.01, equal_nan=True)
        is_near = abs(found["mean"] - right["mean"]) <= allowed * np.sqrt(right["variance"])
        return bool(is_near.all()) and np.allclose(found["variance"], right["variance"], allowed, 0)


def _is_large_or_placed(estimator: Stages, record: Record) -> bool:
    """Whether it is a batch that gains from float32, or that should stay on the user's devices."""
    y = record.y
    if y is None or not trial_axes(estimator.model, record):
        return False
    is_placed = getattr(y, "committed", False) and y.devices() != {jax.devices()[0]}
    return is_placed or y.size >= LARGE_BATCH


def _narrowed(outcome: Outcome, estimator: Stages) -> Outcome:
    return narrowed_if_possible(outcome.own | outcome.shared, estimator)(outcome)


def with_enough_digits(
    run: Run,
    estimator: Stages,
    verb: PyTree,
    record: Record,
    narrowed: Callable[[Outcome, Stages], Outcome] = _narrowed,
) -> Outcome:
    """Run a concrete call with as much care as it needs.

    `narrowed` hands an outcome in float64 to a caller who works in float32.
    """
    if float_type() == np.float64:
        return _factored_if_needed(run, estimator, verb, record)
    call = run, estimator, verb, record

    def carefully() -> Outcome:
        if _is_large_or_placed(estimator, record) and not underflows(estimator):
            outcome = run(estimator, verb, record)
            if _passes_guard(outcome) and _first_trial_agrees(outcome, *call):
                return outcome
        return narrowed(in_float64(_factored_if_needed, *call), estimator)

    return unless_users_code_fails((estimator, verb), carefully, lambda: run(*call[1:]))
