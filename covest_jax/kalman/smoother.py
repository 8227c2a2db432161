"""Smoothers, built on a forward pass by the adjoint method of Bryson and Frazier.

The samples after time k are summed up as an adjoint λ and an information Λ. They move the
estimate by Gᵀλ and lower its covariance by GᵀΛG. No state covariance is inverted. One step
back in time is

    λ ← Ψᵀ λ + η        Λ ← Ψᵀ Λ Ψ + J
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from covest_jax.core.arrays import Values
from covest_jax.kalman.extremes import larger
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.gains import Gains
from covest_jax.kalman.gaussian_sum import EvidenceStep
from covest_jax.kalman.parallel import products_before
from covest_jax.kalman.square_root import triangular
from covest_jax.kalman.steps import KalmanStep, Step
from covest_jax.kalman.windows import following_windows
from covest_jax.linalg import (
    Dense,
    Matrix,
    form_of,
    over_times,
    rowwise,
    scan,
    side_by_side,
    take,
    where,
)


class Moments(NamedTuple):
    """The mean of the signal and the covariance of its error, for each entry of a verb."""

    mean: Matrix
    covariance: Matrix
    #: The sizes of the terms that a smoother's variances are the difference of.
    terms: Matrix | None = None


class SmootherElement(NamedTuple):
    """What a run of samples says about the error just before it."""

    adjoint_transition: Matrix  # Ψᵀ
    information_vector: Matrix  # η
    information_matrix: Matrix  # J

    @staticmethod
    def empty(gains: Gains, columns: int = 1) -> "SmootherElement":
        form, size = gains.form, gains.size
        start, nothing = (form.identity(size), form.zeros(size, columns)), form.zeros(size, size)
        if gains.is_factored:
            return FactoredElement(*start, nothing)
        return SmootherElement(*start, nothing.symmetric())

    def of(self, step: Step, residual: Matrix) -> "SmootherElement":
        """Make the element of one step. This is called on the empty element."""
        vector = step.backward(self.information_vector, residual)
        return type(self)(step.backward(self[0]), vector, step.information_matrix())

    def then(self, later: "SmootherElement") -> "SmootherElement":
        back = self.adjoint_transition
        vector = self.information_vector + back @ later.information_vector
        return type(self)(back @ later.adjoint_transition, vector, self._joined(later))

    def _joined(self, later: "SmootherElement") -> Matrix:
        passed = self.adjoint_transition.sandwich(later.information_matrix)
        return (self.information_matrix + passed).symmetric()

    def seen_by(self, weights: Matrix) -> "SmootherElement":
        """Put Gᵀ before the element, which then holds the changes in the estimate itself."""
        return SmootherElement(weights @ self[0], weights @ self[1], weights.sandwich(self[2]))

    def left_of(self, covariance: Matrix) -> Matrix:
        """Return what these samples leave of the filter's covariance, after `seen_by`."""
        return covariance - self.information_matrix

    def error_cross(self, gains: Gains) -> Matrix:
        """Return Z, which stands for the smoother's error as G does for the filter's."""
        return gains.output.T - self.information_matrix @ gains.error_cross


class FactoredElement(SmootherElement):
    """The run of samples says that ξ = η + B ξ' + T n, where ξ' is the error after the run.

    It holds B and T in the places of Ψᵀ and J. Its variances are sums of squares, and never cancel.
    """

    def _joined(self, later: SmootherElement) -> Matrix:
        both = side_by_side([self[2], self[0] @ later[2]])
        return form_of(both)(Dense(triangular(both.array())))

    def seen_by(self, weights: Matrix) -> SmootherElement:
        return FactoredElement(*(weights @ own for own in self))

    def left_of(self, covariance: Matrix) -> Matrix:
        return (self[0] @ self[0].T + self[2] @ self[2].T).symmetric()

    def error_cross(self, gains: Gains) -> Matrix:
        return self[0] @ (self[0].T @ gains.error_cross) + self[2] @ (self[2].T @ gains.error_cross)


def _empty(filtered: Filtered) -> SmootherElement:
    """A forward pass may carry several columns at once, as that of a diffuse basis does."""
    return SmootherElement.empty(filtered.gains, filtered.last_mean.shape[1])


def _earlier_information(step: Step, information: Matrix) -> Matrix:
    return (step.backward(step.backward(information).T) + step.information_matrix()).symmetric()


def _conditioning(variances: Matrix | None, information: Matrix) -> Values:
    """Find how many times the terms of GᵀΛG may exceed the filter's variance."""
    return 0.0 if variances is None else variances.inner(information.diagonal().map(abs))


def _cancelling(steps: Step) -> Values:
    """Find how far the terms of H K exceed it. Each step back multiplies Λ's rounding by that."""
    if not isinstance(steps, KalmanStep | EvidenceStep):
        return 1.0
    gain, H = jax.lax.stop_gradient((steps.gain, steps.observation))
    return rowwise(H.map(abs), gain.map(abs)).array().max(initial=1)


def _terms(gains: Gains, conditioning: Values) -> Matrix | None:
    if gains.rounding is None:
        return None
    own = cast(Matrix, gains.rounding.terms)
    # An error that one step leaves is still there in the next, where `predict` may ask.
    terms = own.map(larger, jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), own))
    if gains.is_factored:
        return terms
    return terms + gains.covariance.diagonal().scaled(conditioning * _cancelling(gains.steps) / 2)


def _improved(filtered: Filtered, ahead: SmootherElement) -> Moments:
    gains, seen = filtered.gains, ahead.seen_by(filtered.gains.error_cross.T)
    conditioning = _conditioning(gains.rounding and gains.rounding.variances, ahead[2])
    mean = filtered.mean + seen.information_vector
    return Moments(mean, seen.left_of(gains.covariance), _terms(gains, jnp.max(conditioning)))


def smooth(filtered: Filtered) -> Moments:
    gains, length, empty = filtered.gains, filtered.length, _empty(filtered)
    if gains.is_factored:
        return fixed_lag(filtered, jnp.asarray(length))
    if gains.parallel:
        elements = over_times(lambda now: empty.of(*now), (gains.steps, filtered.residuals))
        ahead = products_before(SmootherElement.then, empty, elements, length, reverse=True)
        return _improved(filtered, ahead)

    # There are two loops, because the second is the same for all trials that share their gains.
    def for_mean(adjoint: Matrix, inputs: tuple[Step, Matrix, Matrix, Matrix]) -> PyTree:
        step, cross, mean, residual = inputs
        return step.backward(adjoint, residual), mean + cross.T @ adjoint

    def for_covariance(carry: tuple[Matrix, Values], inputs: PyTree) -> PyTree:
        (information, conditioning), (step, cross, variances) = carry, inputs
        now = jax.lax.stop_gradient(_conditioning(variances, information))
        earlier = _earlier_information(step, information), larger(conditioning, now)
        return earlier, cross.T.sandwich(information)

    inputs = gains.steps, gains.error_cross, filtered.mean, filtered.residuals
    _, mean = scan(for_mean, empty.information_vector, inputs, length, reverse=True)
    start = empty.information_matrix, jnp.zeros(())
    read = gains.steps, gains.error_cross, gains.rounding and gains.rounding.variances
    (_, conditioning), learnt = scan(for_covariance, start, read, length, reverse=True)
    return Moments(mean, gains.covariance - learnt, _terms(gains, conditioning))


def _following(filtered: Filtered, count: Int[Array, ""]) -> SmootherElement:
    """For each time, join the elements of so many samples after it."""
    empty, inputs = _empty(filtered), (filtered.gains.steps, filtered.residuals)
    return following_windows(empty.of, type(empty).then, empty, inputs, filtered.length, count)


def fixed_lag(filtered: Filtered, lag: Int[Array, ""]) -> Moments:
    return _improved(filtered, _following(filtered, lag))


def fixed_point(filtered: Filtered, index: Int[Array, ""], entries: int) -> Moments:
    """Entries past the end of the record repeat the last."""
    gains, empty = filtered.gains, _empty(filtered)
    later = index + 1 + jnp.arange(entries)
    inputs = take((gains.steps, filtered.residuals), jnp.minimum(later, filtered.length - 1))

    def extend(so_far: SmootherElement, inputs: tuple[Array, Step, Matrix]) -> PyTree:
        exists, step, residual = inputs
        return so_far.then(where(exists, empty.of(step, residual), empty)), so_far

    cross, mean, covariance = take((gains.error_cross, filtered.mean, gains.covariance), index)
    nothing = gains.form.zeros(*covariance.shape)
    # The changes add up apart from the mean, whose size would round each of them.
    nothing = nothing if gains.is_factored else nothing.symmetric()
    start = type(empty)(cross.T, mean.scaled(0.0), nothing)
    _, found = scan(extend, start, (later < filtered.length, *inputs), entries)
    means, terms = mean + found.information_vector, take(_terms(gains, 1.0), index)
    return Moments(means, found.left_of(covariance), terms)


def error_covariances(filtered: Filtered, index: Int[Array, ""]) -> Float[Array, "N d d"]:
    """Entry s is the covariance of the smoother's error at `index` with its error at s.

    For s ≤ k it is Z_kᵀ Ψ_k ... Ψ_(s+1) G_s, where Z = Cᵀ - Λ G.
    """
    gains, positions = filtered.gains, jnp.arange(filtered.length)
    identity = gains.form.identity(gains.size)
    nothing = gains.form.zeros(gains.size, gains.output.shape[0])

    def backwards(carried: Matrix, inputs: PyTree) -> tuple[Matrix, Matrix]:
        k, step, cross, Z = inputs
        carried = where(k == index, Z, carried)
        return step.backward(carried), carried.T @ cross

    def forwards(carried: Matrix, inputs: PyTree) -> tuple[Matrix, Matrix]:
        k, step, cross, Z = inputs
        carried = where(k == index, cross, step.backward(identity).T @ carried)
        return carried, carried.T @ Z

    Z = _following(filtered, jnp.asarray(filtered.length)).error_cross(gains)
    inputs = positions, gains.steps, gains.error_cross, Z
    _, before = scan(backwards, nothing, inputs, reverse=True)
    _, after = scan(forwards, nothing, inputs)
    result = jnp.where((positions < index)[:, None, None], before.array(), after.array())
    if gains.irreducible is None:
        return result
    return result.at[index].add(take(gains.irreducible, index).array())
