"""The log-likelihood of one series in a single loop, with its gradient in one more.

The gradient comes from the smoother's adjoints: with λ and Λ for the samples still to
come, the likelihood's derivative is λ in the state and (λλᵀ - Λ)/2 in its covariance.
That is several times faster, to compile and to run, than differentiating the loop.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from covest_jax.algebra import SLOW_TURNS, Dense, Matrix, scan, varies
from covest_jax.core.arrays import Values
from covest_jax.core.faults import Check
from covest_jax.model.system import System
from covest_jax.recursions.forward import known_part, presence_of, sample_check
from covest_jax.recursions.riccati import breakdown_check, predicted, updated

# The likelihood, and sums of the last covariance and state, which show any fault.
Outcome = tuple[Values, Values, Values]


def log_density(precision: Matrix, innovations: Matrix) -> Values:
    """The Gaussian log-density of whitened innovations, for each time."""

    def term(d: Array, e: Array) -> Array:
        counted = d != 0
        normalizer = jnp.log(jnp.where(counted, d, 1)) - math.log(2 * math.pi)
        return (jnp.where(counted, normalizer, 0) - d * e * e) / 2

    return precision.map(term, innovations).sum()


def _inverse_power_of_two(value: Array) -> tuple[Array, Array]:
    """2⁻ᵏ and k, from the bits, where 2ᵏ is the power of two just below a positive number."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(value), f"int{info.bits}")
    bias = 1 - info.minexp
    exponent = (bits >> info.nmant) - bias
    return jax.lax.bitcast_convert_type((bias - exponent) << info.nmant, value.dtype), exponent


def _without_logarithm(
    precision: Matrix, innovation: Matrix, product: Array
) -> tuple[Array, Array]:
    """One channel's log-density, less a factor that joins a running product near 1.

    A call to `log` in each step would take a fifth of the loop's time.
    """
    d, e = precision.sum(), innovation.sum()
    product = product * jnp.where(d != 0, d, 2 * math.pi) * (1 / (2 * math.pi))
    inverse, exponent = _inverse_power_of_two(product)
    return (math.log(2) * exponent - d * e * e) / 2, product * inverse


def _added(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """In float32 by Kahan's summation, without which a long sum would be useless."""
    if total.dtype == jnp.float64:
        return total + term, lost
    term = term - lost
    grown = total + term
    return grown, (grown - total) - term


def _starts_from_zero(system: System) -> bool:
    """Whether the prior can be the first step's Q at no cost, which spares each step a choice."""
    return system.form.unrolled and any(varies(system.process_noise))


def _unroll(system: System, most: int) -> int:
    small = system.size <= 2 and system.noise.shape[0] == 1
    return most if small and SLOW_TURNS else 1


def _forward(
    system: System, samples: Matrix, mask: Matrix | None, unroll: int
) -> tuple[Outcome, Any]:
    """Also what the gradient needs of each step."""

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        ((covariance, state, first), total, lost, product), (now, sample, mask) = carry, inputs
        carried = now.transition @ covariance
        after, link = updated(now, predicted(now, carried, first), mask or presence_of(sample))
        moved, innovation = link.advance(state, known_part(sample))
        if innovation.shape[0] == 1:
            term, product = _without_logarithm(link.precision, innovation, product)
        else:
            term = log_density(link.precision, innovation)
        following = after, moved, jax.tree.map(jnp.zeros_like, first)
        # A small update is cheaper to repeat than to store.
        kept = (
            None
            if form.unrolled
            else (carried, link.whitener, link.gain, link.precision, innovation)
        )
        return (following, *_added(total, lost, term), product), (carry[0], kept)

    form, size, zero = system.form, system.size, jnp.zeros(())
    first = None if _starts_from_zero(system) else jnp.asarray(True)
    start = form.zeros(size, size).symmetric(), form.zeros(size, 1), first
    last, steps = scan(step, (start, zero, zero, zero + 1), (system, samples, mask), unroll=unroll)
    (covariance, state, _), total, _, product = last
    return (total + jnp.log(product) / 2, covariance.sum(), state.sum()), steps


def _backward_step(
    now: System, sample: Matrix, mask: Matrix | None, entering: Any, adjoints: Any
) -> tuple[Any, Any]:
    """The earlier adjoints, and the gradient in this step's system and sample."""
    ((covariance, state, first), kept), (adjoint, information, _) = entering, adjoints
    sample, present = known_part(sample), mask or presence_of(sample)
    carried = now.transition @ covariance if kept is None else kept[0]
    ahead, state_ahead = predicted(now, carried, first), now.transition @ state
    if kept is None:
        link = updated(now, ahead, present)[1]
        kept = carried, link.whitener, link.gain, link.precision, link.advance(state, sample)[1]
    _, whitener, gain, precision, innovation = kept
    H = now.observation if whitener is None else whitener @ now.observation
    weight, spread = precision * innovation - gain.T @ adjoint, information @ gain
    curvature = precision.as_diagonal() + gain.T @ spread
    by_noise = (weight @ weight.T - curvature).scaled(0.5)
    by_cross = adjoint @ weight.T + spread + H.T @ by_noise
    adjoint = adjoint + H.T @ weight
    half = H.T @ ((curvature @ H).scaled(0.5) - spread.T)
    information = (information + half + half.T).mirror()
    by_covariance = (adjoint @ adjoint.T - information).mirror()
    if whitener is not None:
        weight, by_cross = whitener.T @ weight, by_cross @ whitener
        by_noise = whitener.T.sandwich(by_noise)
    u = ahead @ now.observation.T
    u = u if now.cross is None else u + now.cross
    noise_weight = 0.5 if first is None else jnp.where(first, 0, 0.5)

    def first_order(varied: System, sample: Matrix) -> Values:
        H = varied.observation
        return (
            weight.inner(varied.offset + H @ state_ahead - sample)
            + by_noise.inner(H @ u + varied.noise)
            + by_cross.inner(ahead @ H.T)
            + (0 if varied.cross is None else by_cross.inner(varied.cross))
            + adjoint.inner(varied.transition @ state)
            + by_covariance.inner(varied.transition @ carried.T)
            + noise_weight * varied.process_noise.inner(by_covariance)
        )

    pull = now.transition.T
    earlier = pull @ adjoint, pull.sandwich(information).symmetric(), by_covariance
    return earlier, jax.grad(first_order, (0, 1))(now, sample)


@jax.custom_jvp
def _likelihood(system: System, samples: Matrix, mask: Matrix | None) -> Outcome:
    return _forward(system, samples, mask, _unroll(system, 4))[0]


def _likelihood_jvp(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    system, samples, mask = primals
    outcome, entering = _forward(system, samples, mask, _unroll(system, 2))
    changes = jax.tree.leaves(tangents[:2], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    changed = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    timed = varies((system, samples))

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        now, sample, present, before = inputs
        adjoints, slopes = _backward_step(now, sample, present, before, carry[0])
        slopes = jax.tree.leaves(slopes)
        sums = {i: total + slopes[i] for i, total in carry[1].items()}
        return (adjoints, sums), {i: slopes[i] for i in changed if timed[i]}

    form, size = system.form, system.size
    square = form.zeros(size, size).symmetric()
    sums = {i: jnp.zeros_like(changes[i]) for i in changed if not timed[i]}
    start = (form.zeros(size, 1), square, square), sums
    inputs = system, samples, mask, entering
    ((_, _, by_start), sums), each = scan(step, start, inputs, reverse=True)

    def through_start(varied: System, _: Matrix) -> Values:
        return by_start.inner(varied.initial_variance) * (0 if _starts_from_zero(system) else 0.5)

    at_start = jax.tree.leaves(jax.grad(through_start, (0, 1))(system, samples))
    slopes = {i: slope + at_start[i] for i, slope in sums.items()} | each
    zero = jnp.zeros_like(outcome[0])
    return outcome, (sum(((slopes[i] * changes[i]).sum() for i in changed), zero), zero, zero)


_likelihood.defjvp(_likelihood_jvp, symbolic_zeros=True)


def log_likelihood(
    system: System, y: Float[Array, "N m"], present: Bool[Array, "N m"] | None
) -> tuple[Values, list[Check]]:
    """Without `present`, the gaps are read from the samples."""
    if _starts_from_zero(system):
        first = (jnp.arange(len(y)) == 0).astype(y.dtype)
        gained = system.process_noise.scaled(1 - first) + system.initial_variance.scaled(first)
        system = system._replace(process_noise=gained.symmetric())
    mask = None if present is None else system.form(Dense(present[..., None]))
    value, covariance, state = _likelihood(system, system.form(Dense(y[..., None])), mask)
    return value, [breakdown_check(covariance), sample_check(state)]
