"""The smoothers, which go back over a forward pass as `beliefs.Backward` describes.

The samples after a time are summed up as a vector v and a spread S. They move the estimate by Gᵀv.
With `Plain` beliefs they lower its covariance by GᵀS G. With `Factored` ones that product is the
covariance itself, so nothing cancels. Neither inverts a covariance of the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from covest_jax.core.arrays import Indices, Values
from covest_jax.kalman.beliefs import Backward, Spread, whitened
from covest_jax.kalman.forward import Filtered, Gains
from covest_jax.kalman.passages import KalmanPassage, Passage
from covest_jax.linalg import (
    Factor,
    Matrix,
    following_windows,
    larger,
    over_times,
    products_before,
    rowwise,
    scan,
    take,
    where,
)


class Moments(NamedTuple):
    """The mean of the signal and the covariance of its error, for each entry of a verb."""

    mean: Matrix
    covariance: Matrix
    #: The sizes of the terms that a smoother's variances are the difference of.
    terms: Matrix | None = None


def _no_spread(gains: Gains, size: int) -> Spread:
    nothing = gains.form.zeros(size, size).symmetric()
    return Factor(gains.form.identity(size), nothing) if gains.weights else nothing


def _empty(filtered: Filtered) -> Backward:
    """A forward pass may carry several columns at once, as that of a diffuse basis does."""
    gains, (size, columns) = filtered.gains, filtered.last.mean.shape
    form = gains.form
    return Backward(form.identity(size), form.zeros(size, columns), _no_spread(gains, size))


def _backward(empty: Backward, passage: Passage, residual: Matrix) -> Backward:
    pull = passage.backward(empty.pull, residual)
    return Backward(passage.backward(empty.passing), pull, passage.spread())


def _remaining(gains: Gains, covariance: Matrix, run: Backward, last: Indices) -> Matrix:
    """Find what a run of samples up to `last` leaves of a covariance. The run starts with Gᵀ."""
    if gains.weights is None:
        return covariance - run.spread
    weights = take(gains.weights, jnp.minimum(last, len(jax.tree.leaves(gains.weights)[0]) - 1))
    return run.spread.matrix() + Factor(run.passing, weights).matrix()


def _conditioning(variances: Matrix | None, spread: Spread) -> Values:
    """Find how many times the terms of GᵀΛG may exceed the filter's variance."""
    if variances is None or isinstance(spread, Factor):
        return 0.0
    return jax.lax.stop_gradient(variances.inner(spread.diagonal().map(abs)))


def _terms(gains: Gains, conditioning: Values) -> Matrix | None:
    if gains.rounding is None:
        return None
    own, passages = gains.rounding.terms, jax.lax.stop_gradient(gains.passages)
    # An error that one step leaves is still there in the next, where `predict` may ask.
    terms = own.map(larger, jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), own))
    if gains.weights:
        return terms
    if isinstance(passages, KalmanPassage):
        # Each step back multiplies Λ's rounding by as much as the terms of H K exceed it.
        H, gain = whitened(passages.whitener, passages.observation), passages.gain
        conditioning *= rowwise(H.map(abs), gain.map(abs)).array().max(initial=1)
    return terms + gains.covariance.diagonal().scaled(conditioning / 2)


def _improved(filtered: Filtered, ahead: Backward, last: Indices) -> Moments:
    gains, seen = filtered.gains, Backward(filtered.gains.error_cross.T).then(ahead)
    conditioning = _conditioning(gains.rounding and gains.rounding.variances, ahead.spread)
    covariance = _remaining(gains, gains.covariance, seen, last)
    return Moments(filtered.mean + seen.pull, covariance, _terms(gains, jnp.max(conditioning)))


def _spreads(filtered: Filtered) -> tuple[Spread, Matrix, Values]:
    """Find S and GᵀS G at each time, from all the samples, and the largest conditioning."""
    gains = filtered.gains

    def go_back(carry: tuple[Spread, Values], inputs: PyTree) -> PyTree:
        (spread, conditioning), (passage, cross, variances) = carry, inputs
        if isinstance(spread, Factor):
            passed: Spread = Factor(passage.backward(spread.basis), spread.weights)
        else:
            passed = passage.backward(passage.backward(spread).T)
        earlier = passed.added(passage.spread())
        conditioning = larger(conditioning, _conditioning(variances, spread))
        return (earlier, conditioning), (spread, spread.through(cross.T).matrix())

    start = _no_spread(gains, gains.size)
    start = Factor(start.basis, take(gains.weights, -1)) if gains.weights else start
    read = gains.passages, gains.error_cross, gains.rounding and gains.rounding.variances
    carry, found = scan(go_back, (start, jnp.zeros(())), read, filtered.length, reverse=True)
    return found[0], found[1], carry[1]


def smooth(filtered: Filtered) -> Moments:
    gains, length, empty = filtered.gains, filtered.length, _empty(filtered)
    if gains.parallel:
        each = over_times(lambda now: _backward(empty, *now), (gains.passages, filtered.residuals))
        ahead = products_before(Backward.then, empty, each, length, reverse=True)
        return _improved(filtered, ahead, length)

    # The means have a loop of their own, since trials that share their gains share the other.
    def go_back(vector: Matrix, inputs: tuple[Passage, Matrix, Matrix, Matrix]) -> PyTree:
        passage, cross, mean, residual = inputs
        return passage.backward(vector, residual), mean + cross.T @ vector

    inputs = gains.passages, gains.error_cross, filtered.mean, filtered.residuals
    mean = scan(go_back, empty.pull, inputs, length, reverse=True)[1]
    _, seen, conditioning = _spreads(filtered)
    covariance = seen if gains.weights else gains.covariance - seen
    return Moments(mean, covariance, _terms(gains, conditioning))


def fixed_lag(filtered: Filtered, lag: Int[Array, ""]) -> Moments:
    empty, length = _empty(filtered), filtered.length
    inputs = filtered.gains.passages, filtered.residuals
    ahead = following_windows(
        lambda *now: _backward(empty, *now), Backward.then, empty, inputs, length, lag
    )
    return _improved(filtered, ahead, jnp.arange(length) + lag)


def fixed_point(filtered: Filtered, index: Int[Array, ""], entries: int) -> Moments:
    """Entries past the end of the record repeat the last."""
    gains, empty, later = filtered.gains, _empty(filtered), index + 1 + jnp.arange(entries)
    inputs = take((gains.passages, filtered.residuals), jnp.minimum(later, filtered.length - 1))

    def extend(so_far: Backward, inputs: tuple[Array, Passage, Matrix]) -> PyTree:
        return so_far.then(where(inputs[0], _backward(empty, *inputs[1:]), empty)), so_far

    cross, mean, covariance = take((gains.error_cross, filtered.mean, gains.covariance), index)
    # The changes add up apart from the mean, whose size would round each of them.
    start = Backward(cross.T, mean.scaled(0.0), _no_spread(gains, mean.shape[0]))
    _, found = scan(extend, start, (later < filtered.length, *inputs), entries)
    covariance = _remaining(gains, covariance, found, later - 1)
    return Moments(mean + found.pull, covariance, take(_terms(gains, 1.0), index))


def error_covariances(filtered: Filtered, index: Int[Array, ""]) -> Float[Array, "N d d"]:
    """Entry s is the covariance of the smoother's error at `index` with its error at s.

    For s ≤ k it is G_sᵀ times each `passing` from s + 1 to k, times Z_k. Here Z = Cᵀ - S G for
    `Plain` beliefs, and Z = S G for `Factored` ones.
    """
    gains, positions = filtered.gains, jnp.arange(filtered.length)
    identity = gains.form.identity(gains.size)
    nothing = gains.form.zeros(gains.size, gains.output.shape[0])

    def backwards(carried: Matrix, inputs: PyTree) -> tuple[Matrix, Matrix]:
        k, passage, cross, Z = inputs
        carried = where(k == index, Z, carried)
        return passage.backward(carried), carried.T @ cross

    def forwards(carried: Matrix, inputs: PyTree) -> tuple[Matrix, Matrix]:
        k, passage, cross, Z = inputs
        carried = where(k == index, cross, passage.backward(identity).T @ carried)
        return carried, carried.T @ Z

    spread, G = _spreads(filtered)[0], gains.error_cross
    if isinstance(spread, Factor):
        Z = spread.basis @ (spread.weights @ (spread.basis.T @ G))
    else:
        Z = gains.output.T - spread @ G
    _, before = scan(backwards, nothing, (positions, gains.passages, G, Z), reverse=True)
    _, after = scan(forwards, nothing, (positions, gains.passages, G, Z))
    result = jnp.where((positions < index)[:, None, None], before.array(), after.array())
    if gains.irreducible is None:
        return result
    return result.at[index].add(take(gains.irreducible, index).array())
