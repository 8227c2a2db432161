"""The links of a continuous estimator over a whole record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from covest_jax.algebra import Dense, Matrix, form_for, map_matrices, scan, take
from covest_jax.continuous.equations import Equations
from covest_jax.continuous.intervals import MOST_STEPS, Integration, cross
from covest_jax.continuous.terms import FilterState, FixedPointState, error_cross
from covest_jax.core.arrays import Scalar
from covest_jax.core.faults import Check, Status
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.links import AffineLink
from covest_jax.recursions.riccati import breakdown_check


class Interval(NamedTuple):
    """`coasting` holds Φ and Q, which replace the solve where `sampled` is false."""

    duration: Scalar
    data: Any
    sampled: Bool[Any, ""]
    coasting: tuple[Matrix, Matrix] | None


def _coasted(interval: Interval, riccati: Array, solved: Any) -> Any:
    """Outside the record there is no sample, and a gap of any length has a closed form."""
    if interval.coasting is None:
        return solved
    copies = len(riccati) // interval.coasting[0].shape[0]
    moved, gained = (block_diag(*[matrix.array()] * copies) for matrix in interval.coasting)
    state = jnp.zeros_like(solved.filter.state).at[:, : len(moved)].set(moved)
    free = FilterState(moved @ riccati @ moved.T + gained, state)
    unsolved = solved._replace(filter=free, error_cross=moved)
    return jax.tree.map(lambda a, b: jnp.where(interval.sampled, a, b), solved, unsolved)


def _link(end: FilterState | FixedPointState, offset: Float[Array, " m"]) -> AffineLink:
    state = end.state if isinstance(end, FilterState) else end.filter.state
    size = len(state)
    forward = Dense(offset[:, None]), Dense(state[:, :size]), Dense(state[:, size:])
    if isinstance(end, FilterState):
        return AffineLink(*forward)
    evidence = Dense(end.mean[:, :size]), Dense(end.mean[:, size:])
    return AffineLink(*forward, Dense(end.error_cross.T), *evidence, Dense(-end.covariance))


def continuous_gains(
    equations: Callable[[Any], Callable[[Scalar], Equations]],
    intervals: Interval,
    variance: Float[Array, "n n"],
    ends: Float[Array, " N"],
    integration: Integration,
    *,
    smoothing: bool,
    gamma: Scalar | None,
) -> tuple[Gains, list[Check]]:
    """`equations(data)` gives an interval's equations as a function of its fraction."""
    bounded = gamma is not None

    def step(carry: Any, inputs: tuple[Interval, Scalar]) -> tuple[Any, Any]:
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
        crossing = cross(safely, begun, duration, integration, smoothing=smoothing, bounded=bounded)
        when = jax.lax.stop_gradient(end_time - (1 - crossing.reached) * duration)
        escape = jnp.where(crossing.escaped & sound, when, escape)
        end, last = _coasted(interval, riccati, crossing.end), at(jnp.ones(()))
        riccati = jnp.where(sound, end.filter.riccati if smoothing else end.riccati, jnp.nan)
        read = Dense(error_cross(last, riccati)), Dense(last.output), Dense(last.mean[:, None])
        return (riccati, escape, stalled | crossing.stalled), (_link(end, last.offset), *read)

    start = variance, jnp.asarray(jnp.nan, variance.dtype), jnp.asarray(False)
    (riccati, escape, stalled), outputs = scan(step, start, (intervals, ends))
    links, crosses, output, mean = outputs
    form = form_for(len(variance), *take(links.gain, 0).shape, output.shape[0])
    gains = map_matrices(form, Gains(links, crosses, output, mean, Dense(riccati)))
    too_small = (
        "gamma = {} is too small: the Riccati solution escapes to infinity at t = {}. "
        "Raise gamma (γ); `smallest_gamma` gives the limit."
    )
    too_stiff = (
        f"The solver could not cross one step of the record in {MOST_STEPS:,} steps of its own "
        "(4,096 with a chosen adjoint). For noise this small, or steps this long, use Discrete."
    )
    checks = [Check(stalled, Status.BREAKDOWN, too_stiff), breakdown_check(riccati.sum())]
    if bounded:
        checks.insert(
            0, Check(~jnp.isnan(escape), Status.GAMMA_TOO_SMALL, too_small, (gamma, escape))
        )
    return gains, checks
