"""The gains of a continuous estimator over a whole record."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from covest_jax.continuous.equations import Equations
from covest_jax.continuous.integrate import MOST_STEPS, solve_interval
from covest_jax.continuous.options import Integration
from covest_jax.continuous.terms import FilterState, FixedPointState, error_cross
from covest_jax.core.arrays import Flags, Scalar
from covest_jax.core.errors import Check, Status
from covest_jax.kalman.forward import Gains
from covest_jax.kalman.passages import AffinePassage
from covest_jax.kalman.system import breakdown_check
from covest_jax.linalg import Dense, Matrix, form_for, map_matrices, scan, take
from covest_jax.linalg.matrix import matmul


class Interval(NamedTuple):
    """`coasting` holds Φ and Q, which replace the solve where `sampled` is false."""

    duration: Scalar
    data: PyTree
    sampled: Flags = None
    coasting: tuple[Matrix, Matrix] | None = None


def _coasted(interval: Interval, riccati: Array, solved: PyTree) -> PyTree:
    """Outside the record there is no sample, and a gap of any length has a closed form."""
    if interval.coasting is None:
        return solved
    copies = len(riccati) // interval.coasting[0].shape[0]
    moved, gained = (block_diag(*[matrix.array()] * copies) for matrix in interval.coasting)
    state = jnp.zeros_like(solved.filter.state).at[:, : len(moved)].set(moved)
    free = FilterState(matmul(matmul(moved, riccati), moved.T) + gained, state)
    unsolved = solved._replace(filter=free, error_cross=moved)
    return jax.tree.map(lambda a, b: jnp.where(interval.sampled, a, b), solved, unsolved)


def _as_step(end: FilterState | FixedPointState, offset: Float[Array, " m"]) -> AffinePassage:
    state = end.state if isinstance(end, FilterState) else end.filter.state
    size = len(state)
    forward = Dense(offset[:, None]), Dense(state[:, :size]), Dense(state[:, size:])
    if isinstance(end, FilterState):
        return AffinePassage(*forward)
    information = Dense(end.mean[:, :size]), Dense(end.mean[:, size:])
    return AffinePassage(*forward, Dense(end.error_cross.T), *information, Dense(-end.covariance))


def continuous_gains(
    equations: Callable[[PyTree], Callable[[Scalar], Equations]],
    intervals: Interval,
    variance: Float[Array, "n n"],
    ends: Float[Array, " N"],
    integration: Integration,
    *,
    smoothing: bool,
    gamma: Scalar | None,
) -> tuple[Gains, Matrix, list[Check]]:
    """Return the gains, the diagonal of D at each time, and the checks.

    `equations(data)` gives an interval's equations as a function of its fraction.
    """
    bounded = gamma is not None

    def advance(carry: PyTree, inputs: tuple[Interval, Scalar]) -> tuple[PyTree, PyTree]:
        (riccati, escape, stalled), (interval, end_time) = carry, inputs
        at = equations(interval.data)
        # A value that is already spoilt would only waste the solver's steps.
        sound = jnp.isnan(escape) & ~stalled
        for leaf in jax.tree.leaves((at(jnp.zeros(())), riccati, interval.duration)):
            sound &= jnp.isfinite(leaf).all()
        active = sound & (True if interval.sampled is None else interval.sampled)

        def safely(fraction: Scalar) -> Equations:
            return jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), at(fraction))

        duration = jnp.where(active, abs(interval.duration), 0)
        begun = jnp.where(sound, riccati, 0)
        solved = solve_interval(
            safely, begun, duration, integration, smoothing=smoothing, bounded=bounded
        )
        when = jax.lax.stop_gradient(end_time - (1 - solved.reached) * duration)
        escape = jnp.where(solved.escaped & sound, when, escape)
        end, last = _coasted(interval, riccati, solved.end), at(jnp.ones(()))
        riccati = jnp.where(sound, end.filter.riccati if smoothing else end.riccati, jnp.nan)
        read = Dense(error_cross(last, riccati)), Dense(last.output), Dense(last.mean[:, None])
        outputs = _as_step(end, last.offset), *read, Dense(riccati).diagonal()
        return (riccati, escape, stalled | solved.stalled), outputs

    start = variance, jnp.asarray(jnp.nan, variance.dtype), jnp.asarray(False)
    (riccati, escape, stalled), outputs = scan(advance, start, (intervals, ends))
    steps, crosses, output, mean, variances = outputs
    form = form_for(len(variance), *take(steps.gain, 0).shape, output.shape[0])
    gains = map_matrices(form, Gains.of(steps, crosses, output, mean, Dense(riccati)))
    too_small = (
        "gamma = {} is too small: the Riccati solution escapes to infinity at t = {}. "
        "Raise gamma (γ); `smallest_gamma` gives the limit."
    )
    too_stiff = (
        f"The solver could not cross one step of the record in {MOST_STEPS:,} steps of its own. "
        "For noise this small, or steps this long, use Discrete. If you chose the solver or its "
        "controller, try the defaults."
    )
    checks = [Check(stalled, Status.BREAKDOWN, too_stiff), breakdown_check(riccati.sum())]
    if bounded:
        escaped = Check(~jnp.isnan(escape), Status.GAMMA_TOO_SMALL, too_small, (gamma, escape))
        checks.insert(0, escaped)
    return gains, variances, checks
