"""Many small minimizations at once, by BFGS.

SciPy's optimizers take one problem at a time, and spend longer on each step than a short series
does. Here every problem that is not yet solved takes its step in one call, on all the cores.
"""

import collections
import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.batching.chunks import CHUNK, Layout, choose_layout
from covest_jax.core.arrays import Indices, Values
from covest_jax.core.jit import tuned

Points = Float[np.ndarray, "problems k"]

_VALUES_PER_CALL = 2**15
_LONGEST_STEP = 2.0
_SHORTEST_FRACTION = 1e-5


class Problem(Protocol):
    """A pytree that gives its loss at a point."""

    def __call__(self, point: Float[Array, " k"], /) -> Float[Array, ""]: ...


@tuned
def _evaluate(problems: PyTree, points: Points, count: Indices, layout: Layout) -> Array:
    """Return the value and the gradient of the first `count` problems, a row for each."""
    arrays, rest = eqx.partition(problems, eqx.is_array)

    def row(own: PyTree, point: Values) -> Array:
        return jnp.append(*jax.value_and_grad(eqx.combine(own, rest))(point))

    def fill(index: Array, rows: Array) -> Array:
        return rows.at[index].set(row(*jax.tree.map(lambda leaf: leaf[index], (arrays, points))))

    if layout is not Layout.IN_TURN:
        return jax.vmap(row)(arrays, points)
    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(points), 1 + points.shape[1])))


def same_shaped(problems: Sequence[Problem]) -> list[list[int]]:
    """Group the numbers of the problems that one compiled program can take."""
    groups = collections.defaultdict(list)
    for number, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(problem)
        groups[structure, tuple(map(np.shape, leaves))].append(number)
    return list(groups.values())


class Batch:
    """Problems of one shape. Call it with their numbers and a point for each."""

    def __init__(self, problems: Sequence[Problem], layout: Layout) -> None:
        def stacked(*leaves: PyTree) -> PyTree:
            # An integer, such as the p of a model without dropouts, shapes the program.
            is_data = eqx.is_array(leaves[0]) or isinstance(leaves[0], float)
            return np.stack(leaves) if is_data else leaves[0]

        self._problems, self._layout = jax.tree.map(stacked, *problems), layout
        largest = max(np.size(leaf) for leaf in jax.tree.leaves(problems[0]))
        # A call's size does not depend on the number of problems, which would compile it again.
        self._size = int(np.clip(_VALUES_PER_CALL // largest, 1, CHUNK))
        self._pool: concurrent.futures.Executor | None = None

    def _call(self, numbers: Indices, points: Points) -> np.ndarray:
        filled = np.arange(self._size) % len(numbers)
        own = jax.tree.map(lambda a: a[numbers[filled]] if eqx.is_array(a) else a, self._problems)
        with jax.enable_x64(True):  # The setting belongs to each thread.
            rows = _evaluate(own, points[filled], np.int32(len(numbers)), self._layout)
            return np.asarray(rows)[: len(numbers)]

    def __call__(self, numbers: Indices, points: Points) -> tuple[np.ndarray, Points]:
        """Return the values and the gradients. A value is infinite where either is not finite."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        calls = max(-(-len(numbers) // self._size), min(cores or 1, len(numbers) // 4))
        parts = np.array_split(numbers, calls), np.array_split(points, calls)
        rows = np.concatenate(list((self._pool.map if self._pool else map)(self._call, *parts)))
        # Threads begin once the program is compiled, or each would compile it.
        if calls > 1 and not self._pool:
            self._pool = concurrent.futures.ThreadPoolExecutor(cores)
        return np.where(np.isfinite(rows).all(1), rows[:, 0], np.inf), rows[:, 1:]

    def curvatures(self, points: Points, nudge: float = 1e-5) -> Float[np.ndarray, "problems k k"]:
        """Return the Hessian of every problem at its point, from differences of gradients."""
        numbers = np.arange(len(points))
        here = self(numbers, points)[1]
        rows = [self(numbers, points + nudge * move)[1] - here for move in np.eye(points.shape[1])]
        changes = np.stack(rows, 1) / nudge
        return (changes + changes.mT) / 2


class Minimum(NamedTuple):
    points: Float[np.ndarray, "steps+1 k"]
    values: Float[np.ndarray, " steps+1"]
    converged: bool


def _updated(inverse: np.ndarray, move: Points, change: Points) -> np.ndarray:
    """Apply the BFGS update to inverse Hessians, where the curvature along the move is positive."""
    along = np.sum(move * change, 1)[:, None, None]
    usable = along > 1e-12
    weight = usable / np.where(usable, along, 1)
    projection = np.eye(move.shape[1]) - weight * move[:, :, None] * change[:, None, :]
    return projection @ inverse @ projection.mT + weight * move[:, :, None] * move[:, None, :]


def minimize_each(
    batch: Batch,
    starts: Points,
    inverse: Float[np.ndarray, "problems k k"],
    tolerance: float | Float[np.ndarray, " problems"],
    steps: int,
    report: Callable[[int], object] = lambda finished: None,
) -> list[Minimum]:
    """Descend until the gain that is left is predicted to be below `tolerance`.

    `inverse` holds a guess at each inverse Hessian. `report` is told how many more are finished.
    """
    points, inverse, fractions = starts.copy(), inverse.copy(), np.ones(len(starts))
    active, converged = np.arange(len(starts)), np.zeros(len(starts), bool)
    values, gradients = batch(active, points)
    gains, tolerance = np.full(len(starts), np.inf), np.broadcast_to(tolerance, len(starts))
    paths = [[(point.copy(), value)] for point, value in zip(points, values, strict=True)]
    while len(active):
        moves = -(inverse[active] @ np.nan_to_num(gradients[active, :, None]))[..., 0]
        left = np.maximum(-np.sum(moves * gradients[active], 1) / 2, gains[active] / 10)
        converged[active] = (left < tolerance[active]) | (fractions[active] < _SHORTEST_FRACTION)
        taken = np.array([len(paths[number]) for number in active])
        going = ~converged[active] & np.isfinite(values[active]) & (taken <= steps)
        report(int(np.sum(~going)))
        active, moves = active[going], moves[going]
        if not len(active):
            break
        moves *= (fractions[active] / np.maximum(abs(moves).max(1) / _LONGEST_STEP, 1))[:, None]
        found, slopes = batch(active, points[active] + moves)
        expected, gained = -np.sum(moves * gradients[active], 1), values[active] - found
        accepted = gained >= 1e-4 * expected
        # A step that fails is cut to the minimum of the parabola through what is known.
        shorter = np.clip(expected / np.maximum(2 * (expected - gained), 1e-300), 0.1, 0.5)
        fractions[active] = np.where(accepted, 1, fractions[active] * shorter)
        moved, moves = active[accepted], moves[accepted]
        inverse[moved] = _updated(inverse[moved], moves, slopes[accepted] - gradients[moved])
        points[moved], gains[moved] = points[moved] + moves, gained[accepted]
        values[moved], gradients[moved] = found[accepted], slopes[accepted]
        for number in moved:
            paths[number].append((points[number].copy(), values[number]))
    return [
        Minimum(np.array([p for p, _ in path]), np.array([v for _, v in path]), bool(done))
        for path, done in zip(paths, converged, strict=True)
    ]


def layout_for_problems(states: int) -> Layout:
    """Choose how to run a chunk of fits, each of which has parameters and gains of its own."""
    return choose_layout(CHUNK, states <= 3 or jax.default_backend() != "cpu")
