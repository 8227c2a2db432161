"""The log-likelihood of one series in a single loop, with its gradient in one more.

The gradient comes from the smoother, as in Koopman and Shephard (1992), "Exact score for time
series models in state space form". That is several times faster, to compile and to run, than
differentiating the loop.

Let λ and Λ be the adjoint and the information of the samples still to come. The likelihood's
derivative is λ in the state's mean, and (λλᵀ - Λ)/2 in its covariance. Going back through one
update with gain K, innovation e and innovation variance w:

    r = w⁻¹ e - Kᵀ λ                  ∂L/∂y = -r
    S = w⁻¹ + Kᵀ Λ K                  ∂L/∂w = (r rᵀ - S)/2
                                      ∂L/∂u = λ rᵀ + Λ K + Hᵀ ∂L/∂w
    λ ← λ + Hᵀ r                      Λ ← Λ + Hᵀ S H - Λ K H - (Λ K H)ᵀ

Going back through the prediction, λ ← Φᵀ λ and Λ ← Φᵀ Λ Φ.

With a diffuse start the mean has further columns, for the basis of the unknowns. The same
equations then hold for those columns times [1 0; β S^(-1/2)], in the terms of `diffuse.py`: the
first gives the gradient of the least sum of squares, and the others give that of log det S.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check
from covest_jax.core.unstable import SymbolicZero, any_under_vmap
from covest_jax.kalman import chandrasekhar, diffuse
from covest_jax.kalman.beliefs import Correction, Plain, channel_log_densities, whitened
from covest_jax.kalman.forward import zero_filled
from covest_jax.kalman.rounding import Lost, Rounding
from covest_jax.kalman.step import State, step
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.linalg import (
    SLOW_TURNS,
    Dense,
    Matrix,
    columns,
    padded,
    plus,
    scan,
    side_by_side,
    varies,
    where,
)

# The likelihood comes with the sums of the last covariance and mean, which show any fault, and
# with what rounding has lost.
Outcome = tuple[Values, Values, Values, Float[Array, " 4"]]


class _Sum(NamedTuple):
    """A running log-likelihood, whose value is total + log(product)/2."""

    total: Array
    lost: Array  # Kahan's compensation, without which a long sum is useless in float32.
    product: Array

    def add(self, precision: Matrix, innovation: Matrix) -> "_Sum":
        product = self.product
        if innovation.shape[0] == 1:
            # A call to `log` in each step would take a fifth of the loop's time. So the
            # precisions are multiplied, and only powers of two are taken out of the product.
            d, e = precision.sum(), innovation.sum()
            product = product * jnp.where(d != 0, d, 2 * math.pi) * (1 / (2 * math.pi))
            inverse, exponent = _inverse_power_of_two(product)
            term, product = (math.log(2) * exponent - d * e * e) / 2, product * inverse
        else:
            term = precision.map(channel_log_densities, innovation).sum()
        if self.total.dtype == jnp.float64:
            return _Sum(self.total + term, self.lost, product)
        term = term - self.lost
        total = self.total + term
        return _Sum(total, (total - self.total) - term, product)


class _Adjoints(NamedTuple):
    vector: Matrix  # λ
    information: Matrix  # Λ
    by_covariance: Matrix  # λλᵀ - Λ, for the predicted covariance of the step just passed.


def _inverse_power_of_two(value: Array) -> tuple[Array, Array]:
    """Read 2⁻ᵏ and k off the bits, where 2ᵏ is the power of two just below a positive number."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(value), f"int{info.bits}")
    bias = 1 - info.minexp
    exponent = (bits >> info.nmant) - bias
    return jax.lax.bitcast_convert_type((bias - exponent) << info.nmant, value.dtype), exponent


def _prior_is_first_noise(system: System) -> bool:
    """Whether the prior can be the first step's Q at no cost, which spares each step a choice."""
    return system.form.unrolled and any(varies(system.process_noise))


def _step_inputs(now: System, sample: Matrix, mask: Matrix | None) -> tuple[System, Matrix, Matrix]:
    return now, sample.map(zero_filled), mask or sample.map(lambda value: ~jnp.isnan(value))


def _forward(
    system: System, samples: Matrix, mask: Matrix | None
) -> tuple[Outcome, PyTree, Matrix | None]:
    """Return the outcome, what `_backward_step` needs of each step, and the columns' mixing."""

    def accumulate(carry: tuple[State, _Sum], inputs: PyTree) -> tuple[tuple[State, _Sum], PyTree]:
        before, so_far = carry
        after, output = step(before, _step_inputs(*inputs))
        correction = output.correction._replace(linear=None, explained=None)  # type: ignore[arg-type]
        terms = correction.precision, correction.residual
        # A small step is cheaper to repeat than to store. XLA shares this product with `predict`.
        moved = inputs[0].transition @ before.covariance
        kept = before._replace(extremes=None), None if system.form.unrolled else (moved, correction)
        return (after, so_far if system.unknowns else so_far.add(*terms)), (kept, terms)

    start, zero = system.initial_state, jnp.zeros(())
    if system.unknowns:
        start = start._replace(mean=system.form(side_by_side([start.mean, system.unknowns.basis])))
    start = start._replace(is_first=None) if _prior_is_first_noise(system) else start
    unroll = 2 if SLOW_TURNS and system.size <= 2 and system.noise.shape[0] == 1 else 1
    carry = start, _Sum(zero, zero, zero + 1)
    (last, found), (stored, terms) = scan(accumulate, carry, (system, samples, mask), unroll=unroll)
    value, mixing = found.total + jnp.log(found.product) / 2, None
    rounding = Rounding(system, last.extremes, len(jax.tree.leaves(terms)[0]))
    if system.unknowns:
        value, weights, rounding = diffuse.profiled(rounding, *(term.array() for term in terms))
        mixing = system.form(Dense(weights))
    lost = rounding.of_likelihood()
    return (value, last.covariance.sum(), last.mean.sum(), lost.array()), stored, mixing


def _backward_step(
    inputs: tuple[System, Matrix, Matrix],
    before: State,
    stored: tuple[Matrix, Correction] | None,
    later: _Adjoints,
) -> tuple[_Adjoints, tuple[System, Matrix]]:
    """Return the adjoints one step earlier, and the gradient in this step's system and sample."""
    now, sample, _ = inputs
    moved = stored[0] if stored else now.transition @ before.covariance
    correction = stored[1] if stored else step(before, inputs)[1].correction
    whitener, gain, precision = correction.whitener, correction.gain, correction.precision
    H = whitened(whitener, now.observation)
    r = precision * correction.residual - gain.T @ later.vector
    spread = later.information @ gain
    S = precision.as_diagonal() + gain.T @ spread
    by_w = (r @ r.T - S).scaled(0.5)
    by_u = later.vector @ r.T + spread + H.T @ by_w
    adjoint = later.vector + H.T @ r
    half = H.T @ ((S @ H).scaled(0.5) - spread.T)
    information = (later.information + half + half.T).mirror()
    by_covariance = (adjoint @ adjoint.T - information).mirror()
    if whitener is not None:
        r, by_u, by_w = whitener.T @ r, by_u @ whitener, whitener.T.sandwich(by_w)
    mean = plus(now.transition @ before.mean, now.drive)
    covariance = now.process_noise.matrix().plus_product(now.transition, moved.T).mirror()
    if before.is_first is not None:
        covariance = where(before.is_first, now.initial_variance.matrix(), covariance)
    predicted = Plain(mean, covariance)
    u = predicted.cross(now.observation)
    noise_weight = 0.5 if before.is_first is None else jnp.where(before.is_first, 0, 0.5)

    def linearized(varied: System, sample: Matrix) -> Values:
        """This has the likelihood's gradient, by the chain rule through e, w, u, x and D."""
        H = varied.observation
        return (
            r.inner(varied.offset + H @ predicted.mean - sample)
            + by_w.inner(H @ u + varied.noise)
            + by_u.inner(predicted.covariance @ H.T)
            + adjoint.inner(plus(varied.transition @ before.mean, varied.drive))
            + by_covariance.inner(varied.transition @ moved.T)
            + noise_weight * varied.process_noise.inner(by_covariance)
        )

    back = now.transition.T
    earlier = _Adjoints(back @ adjoint, back.sandwich(information).symmetric(), by_covariance)
    return earlier, jax.grad(linearized, (0, 1))(now, sample)


@jax.custom_jvp
def _likelihood(system: System, samples: Matrix, mask: Matrix | None) -> Outcome:
    if not chandrasekhar.may_apply(system):
        return _forward(system, samples, mask)[0]
    y = samples.array()[:, 0, 0]
    observed = ~jnp.isnan(y) if mask is None else mask.array()[:, 0, 0] > 0

    def by_vectors() -> Outcome:
        *found, extremes = chandrasekhar.log_likelihood(system, y, observed)
        return *found, Rounding(system, extremes, len(y)).of_likelihood().array()  # type: ignore[return-value]

    return jax.lax.cond(
        any_under_vmap(~chandrasekhar.applies(system, observed)),
        lambda: _forward(system, samples, mask)[0],
        by_vectors,
    )


def _likelihood_jvp(primals: PyTree, tangents: PyTree) -> tuple[Outcome, Outcome]:
    system, samples, mask = primals
    outcome, stored, mixing = _forward(system, samples, mask)
    changes = jax.tree.leaves(tangents[:2], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    changed = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    timed = varies((system, samples))

    # The gradient in a constant matrix is summed over time, and that in any other is stored.
    def go_back(carry: tuple[_Adjoints, dict[int, Array]], inputs: PyTree) -> PyTree:
        given, before, kept = inputs
        before = before._replace(extremes=system.initial_state.extremes)
        if mixing:
            before = before._replace(mean=before.mean @ mixing)
            kept = kept and (kept[0], kept[1]._replace(residual=kept[1].residual @ mixing))
        adjoints, gradient = _backward_step(_step_inputs(*given), before, kept, carry[0])
        slopes = jax.tree.leaves(gradient)
        sums = {i: total + slopes[i] for i, total in carry[1].items()}
        return (adjoints, sums), {i: slopes[i] for i in changed if timed[i]}

    vector, square = system.form.zeros(system.size, samples.shape[1]), system.initial_state[1]
    sums = {i: jnp.zeros_like(changes[i]) for i in changed if not timed[i]}
    carry = _Adjoints(vector, square, square), sums
    (first, sums), each = scan(go_back, carry, (primals, *stored), reverse=True)

    def through_prior(varied: System, _: Matrix) -> Values:
        weight = 0 if _prior_is_first_noise(system) else 0.5
        total = weight * first.by_covariance.inner(varied.initial_variance)
        if not (varied.unknowns and mixing):
            return total
        start = side_by_side([system.initial_state.mean, varied.unknowns.basis])
        return total + first.vector.inner(start @ mixing)

    by_prior = jax.tree.leaves(jax.grad(through_prior, (0, 1))(system, samples))
    slopes = {i: slope + by_prior[i] for i, slope in sums.items()} | each
    zero = jnp.zeros_like(outcome[0])
    change = sum(((slopes[i] * changes[i]).sum() for i in changed), zero)
    return outcome, (change, zero, zero, jnp.zeros_like(outcome[3]))


_likelihood.defjvp(_likelihood_jvp, symbolic_zeros=True)


def fused_log_likelihood(
    system: System, y: Float[Array, "N m"], observed: Bool[Array, "N m"] | None
) -> tuple[Values, Lost, list[Check]]:
    """Without `observed`, the gaps are read from the samples, which is faster.

    With it, the covariance does not depend on `y`, so that trials under `vmap` share it.
    """
    if _prior_is_first_noise(system):
        first = (jnp.arange(len(y)) == 0).astype(y.dtype)
        gained = system.process_noise.scaled(1 - first) + system.initial_variance.scaled(first)
        system = system._replace(process_noise=gained.symmetric())
    samples = columns(y, system.form)
    if system.unknowns:
        # The basis's columns have no samples, no offset and no inputs.
        observed = ~jnp.isnan(y) if observed is None else observed
        count = system.unknowns.basis.shape[1]

        def widened(column: Matrix) -> Matrix:
            return padded(column, column.shape[0], 1 + count)

        samples, drive = widened(samples.map(zero_filled)), system.drive and widened(system.drive)
        system = system._replace(offset=widened(system.offset), drive=drive)
    mask = None if observed is None else columns(observed, system.form)
    value, covariance, mean, lost = _likelihood(system, samples, mask)
    return value, Lost(*lost), [breakdown_check(covariance), sample_check(mean)]
