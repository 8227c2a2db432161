"""The samples as linear functions of the state, and the checks that they could be made so."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Values, epsilon
from covest_jax.core.errors import Check, Status
from covest_jax.core.parameters import arity
from covest_jax.core.times import rounded_times_check
from covest_jax.kalman.forward import Filtered, masked_samples
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample
from covest_jax.kalman.system import System
from covest_jax.linalg import Matrix, over_times, padded, stacked, take

Function = Callable[[Float[Array, " n"]], Float[Array, " m"]]

_START = "Start the signal elsewhere, with LinearSystem's initial_mean or the Model's mean"
_NO_VALUE = (
    "The value of the observation function is not finite at the signal's estimate for t = {}. "
    f"{_START}, or extend the function to all x, as with jnp.maximum(x, tiny) under a logarithm."
)
_NO_DERIVATIVE = (
    "The observation function has no finite derivative at the signal's estimate for t = {}, as a "
    f"range has none at 0. {_START}, or smooth the function, as in jnp.sqrt(x @ x + tiny)."
)
_CORNER = (
    "The observation function has a corner, and so no derivative, at the signal's first estimate "
    f"for t = {{}}, as a range has at 0. {_START}."
)
_ITERATE = (
    "The observation function or its derivative is not finite at a point that the iterations reach "
    f"for t = {{}}. {_START}, extend the function to all x, or use fewer iterations."
)
_FLAT = (
    "The derivative of the observation function is 0 at every estimate from t = {} on, so the "
    f"filter cannot use samples that contradict it. {_START}."
)


class Tangents(NamedTuple):
    """z = centre + rows @ state is a sample's signal part, stacked on its colored noise."""

    rows: Matrix
    centre: Matrix


def tangents_of(
    system: System, y: Float[Array, "N m"], filtered: Filtered, everywhere: bool
) -> Tangents:
    """Linearize at each prior. Without `everywhere`, the function may fail at missing samples."""

    def at(inputs: PyTree) -> tuple[Matrix, Matrix]:
        now, mask, belief = inputs
        prior = Gaussian._of(belief, None)
        signal = Sample(now, prior, mask.scaled(0), mask)._signal_part(prior)
        return signal.matrix, (signal.innovation + signal.matrix @ belief.mean).scaled(-1)

    rows, centre = system.observation, system.offset
    if system.traits.has_function:
        mask = masked_samples(system, jnp.zeros_like(y) if everywhere else y)[1]
        rows, centre = over_times(at, (system, mask, filtered.outputs.prior))
    rows = rows if system.colored is None else stacked([rows, system.colored])
    return Tangents(rows, padded(centre, rows.shape[0], 1))


def _has_corner(
    function: Function, x: Float[Array, " n"], deviations: Float[Array, " n"], noise: Values
) -> Bool[Array, " m"]:
    """Find the channels whose slope along some axis jumps at x, in a way that misleads the filter.

    JAX gives `abs` and `relu` an arbitrary slope at 0. A mere bend between two rises does no harm.
    """
    nudges = jnp.maximum(8 * epsilon() * abs(x), 1e-6 * deviations)

    def slopes(distance: Array) -> Float[Array, "n m"]:
        def along(axis: Array) -> Array:
            return jax.jvp(function, (x + distance * nudges * axis,), (axis,))[1]

        return jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype))

    far_left, left, here, right, far_right = jax.vmap(slopes)(jnp.asarray([-16, -1, 0, 1, 16]))
    jump = abs(right - left)
    # The slope of a smooth function changes 16 times as much over 16 times the distance.
    is_sharp = (jump > abs(far_right - far_left) / 2) & (jump * deviations[:, None] > noise / 10)
    is_one_sided = abs(here - (left + right)) < jump / 10
    signs = jnp.sign(left) * jnp.sign(right)
    return (is_sharp & ((signs < 0) | ((signs == 0) & ~is_one_sided))).any(0)


def function_checks(
    system: System, y: Float[Array, "N m"], filtered: Filtered, tangents: Tangents
) -> list[Check]:
    """Blame the observation function for any fault that it causes."""
    (length, m), observed, (prior, posterior, *_) = y.shape, ~jnp.isnan(y), filtered.outputs

    def each(matrix: Matrix) -> Array:
        return jax.lax.stop_gradient(jnp.broadcast_to(matrix.array(), (length, *matrix.shape)))

    def function_at(row: Array) -> Function:
        none: PyTree = None
        return Sample(take(system, row), none, none, none)._observed

    x = each(system.observation @ prior.mean + system.offset)[..., 0]
    slopes, offsets = (each(own)[:, :m] for own in tangents)
    is_finite = (jnp.isfinite(own).all((1, 2)) for own in (slopes, offsets, each(posterior.mean)))
    spoilt = ~jnp.stack(list(is_finite)).all(0)
    bad = jnp.argmax(spoilt)
    # An overflow or an infinite sample spoils the estimate first, and has a check of its own.
    deviations = jnp.sqrt(abs(each(prior.variances_of(system.observation))[..., 0]))
    is_cause = spoilt.any() & jnp.isfinite(x[bad] + deviations[bad]).all() & ~jnp.isinf(y).any()
    is_used, function = observed[bad] | ~observed[bad].any(), function_at(bad)
    has_no_value = (is_used & ~jnp.isfinite(function(x[bad]))).any()
    has_no_slope = (is_used[:, None] & ~jnp.isfinite(jax.jacfwd(function)(x[bad]))).any()

    # Only the start is chosen, so only there does the estimate sit exactly on a special point.
    first, is_fresh = jnp.argmax(observed.any(1)), system.context.is_first[0]
    noises = each(system.noise.diagonal())[..., 0]
    corners = _has_corner(function_at(first), x[first], deviations[first], jnp.sqrt(noises[first]))
    is_contradicted = 2 * ((y - offsets[..., 0]) ** 2 > 9 * noises).sum(0) > observed.sum(0)
    is_flat = ~(observed[..., None] & (slopes != 0)).any((0, 2))
    is_stuck = (is_flat & is_contradicted & (deviations[first] > 0).any()).any()
    found = (
        (is_cause & has_no_value, _NO_VALUE, bad),
        (is_cause & has_no_slope, _NO_DERIVATIVE, bad),
        (is_cause & (getattr(system.update, "iterations", 1) > 1), _ITERATE, bad),
        (is_fresh & (observed[first] & corners).any(), _CORNER, first),
        (is_fresh & is_stuck, _FLAT, first),
    )
    model, times, steps, *_ = system.context
    checks = [Check(failed, Status.BAD_PARAMETER, text, times[row]) for failed, text, row in found]
    reads_time = arity(model.tree.observation) > 2
    return checks + [rounded_times_check(times, steps, "The observation function")] * reads_time
