"""The checks that an observation function could be linearized where the filter needed it."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Values, epsilon
from covest_jax.core.errors import Check, Status
from covest_jax.core.jit import plain_tree
from covest_jax.kalman.forward import Filtered, filter_with_rule
from covest_jax.kalman.gaussian_sum import MixtureUpdate, belief_in
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import Matrix, take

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


@plain_tree
class TimedUpdate(MixtureUpdate):
    """It also knows its times, for the messages."""

    times: Float[Array, " N"] = eqx.field(kw_only=True)


class _Prediction(NamedTuple):
    """The signal before a sample is used."""

    mean: Matrix
    variances: Matrix


@plain_tree
class _Watched(MixtureUpdate):
    """It adds the point of each linearization to the details."""

    #: Whether a missing sample's prediction is unused, so that the function may fail there.
    skips_missing: bool = eqx.field(static=True)

    def __call__(
        self, system: System, state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]:
        function, is_needed = cast(Function, self.function), observed.array()[:, 0] > 0
        own = (lambda x: jnp.where(is_needed, function(x), 0)) if self.skips_missing else function
        plain = MixtureUpdate(self.hypotheses, own, self.iterations)
        after, found = plain(system, state, sample, observed)
        belief = belief_in(system, state)[0]
        prediction = _Prediction(belief.mean, belief.covariance.diagonal())
        return after, found._replace(details=(found.details, prediction))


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


def _checks(
    system: System, y: Float[Array, "N m"], filtered: Filtered, prediction: _Prediction
) -> list[Check]:
    rule, (length, m), n = cast(TimedUpdate, system.rule), y.shape, system.offset.shape[0]
    function, observed = cast(Function, rule.function), ~jnp.isnan(y)

    def each(matrix: Matrix) -> Array:
        return jax.lax.stop_gradient(jnp.broadcast_to(matrix.array(), (length, *matrix.shape)))

    x = each(prediction.mean)[:, :n, 0] + each(system.offset)[..., 0]
    slopes, _, offsets = (own and each(own) for own in filtered.details.linearized)
    spoilt = ~(jnp.isfinite(slopes).all((1, 2)) & jnp.isfinite(offsets).all((1, 2)))
    bad = jnp.argmax(spoilt)
    # An overflow or an infinite sample spoils the estimate first, and has a check of its own.
    is_cause = spoilt.any() & jnp.isfinite(x[bad]).all() & ~jnp.isinf(y).any()
    is_used = observed[bad] | ~observed[bad].any()
    has_no_value = (is_used & ~jnp.isfinite(function(x[bad]))).any()
    has_no_slope = (is_used[:, None] & ~jnp.isfinite(jax.jacfwd(function)(x[bad]))).any()

    # Only the start is chosen, so only there does the estimate sit exactly on a special point.
    first, is_fresh = jnp.argmax(observed.any(1)), cast(Array, system.initial_state.is_first)
    deviations = jnp.sqrt(abs(each(prediction.variances)[first, :n, 0]))
    noise = jnp.sqrt(take(system.noise, first).diagonal().array()[:, 0])
    at_corner = (observed[first] & _has_corner(function, x[first], deviations, noise)).any()
    noises = system.noise.diagonal().array()[..., 0]
    is_contradicted = 2 * ((y - offsets[..., 0]) ** 2 > 9 * noises).sum(0) > observed.sum(0)
    is_flat = ~(observed[..., None] & (slopes[:, :m] != 0)).any((0, 2))
    is_stuck = (is_flat & is_contradicted & (deviations > 0).any()).any()
    found = (
        (is_cause & has_no_value, _NO_VALUE, bad),
        (is_cause & has_no_slope, _NO_DERIVATIVE, bad),
        (is_cause & (rule.iterations > 1), _ITERATE, bad),
        (is_fresh & at_corner, _CORNER, first),
        (is_fresh & is_stuck, _FLAT, first),
    )
    times = jnp.broadcast_to(rule.times, length)
    return [Check(failed, Status.BAD_PARAMETER, text, times[row]) for failed, text, row in found]


def checked_filter(system: System, y: Float[Array, "N m"], skips_missing: bool) -> Filtered:
    """Run the filter, and blame the observation function for any fault that it causes."""
    rule = cast(TimedUpdate, system.rule)
    if rule.function is None:
        return filter_with_rule(system, y)
    watched = _Watched(rule.hypotheses, rule.function, rule.iterations, skips_missing)
    filtered = filter_with_rule(system._replace(rule=watched), y)
    details, prediction = filtered.details
    filtered = filtered._replace(details=details)
    return filtered._replace(checks=_checks(system, y, filtered, prediction) + filtered.checks)
