"""Smoothers, built on a forward pass by the adjoint method of Bryson and Frazier.

The samples after time k are summed up as an adjoint λ and an information Λ. They move
the estimate by Gᵀλ and lower its covariance by GᵀΛG. No state covariance is inverted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from covest_jax.algebra import Matrix, over_times, scan, select, take
from covest_jax.recursions.forward import Filtered
from covest_jax.recursions.links import Link
from covest_jax.recursions.parallel import products_before
from covest_jax.recursions.windows import following_windows

Moments = tuple[Matrix, Matrix]  # a mean and a covariance for each entry


def pull_information(link: Link, information: Matrix) -> Matrix:
    return (link.pull(link.pull(information).T) + link.information()).symmetric()


def smooth(filtered: Filtered) -> Moments:
    gains, length = filtered.gains, filtered.length
    if gains.parallel:
        empty, of_step = _stretches(filtered)
        steps = over_times(lambda now: of_step(*now), (gains.links, filtered.residuals))
        return _improved(
            filtered, products_before(Stretch.then, empty, steps, length, reverse=True)
        )

    # Two loops, because the second is the same for all trials that share their gains.
    def mean_step(adjoint: Matrix, inputs: Any) -> tuple[Matrix, Matrix]:
        link, cross, mean, residual = inputs
        return link.pull(adjoint, residual), mean + cross.T @ adjoint

    def covariance_step(information: Matrix, inputs: Any) -> tuple[Matrix, Matrix]:
        link, cross = inputs
        return pull_information(link, information), cross.T.sandwich(information)

    nothing = gains.form.zeros(gains.size, 1), gains.form.zeros(gains.size, gains.size)
    inputs = gains.links, gains.error_cross, filtered.mean, filtered.residuals
    _, mean = scan(mean_step, nothing[0], inputs, length, reverse=True)
    _, learnt = scan(covariance_step, nothing[1].symmetric(), inputs[:2], length, reverse=True)
    return mean, gains.covariance - learnt


class Stretch(NamedTuple):
    """What a run of samples says about the error just before it: Ψᵀ, η and J."""

    pull: Matrix
    evidence: Matrix
    information: Matrix

    def then(self, later: "Stretch") -> "Stretch":
        return Stretch(
            self.pull @ later.pull,
            self.evidence + self.pull @ later.evidence,
            (self.information + self.pull.sandwich(later.information)).symmetric(),
        )


def _stretches(filtered: Filtered) -> tuple[Stretch, Any]:
    """The empty stretch, and the function that makes one step's from its inputs."""
    form, size = filtered.gains.form, filtered.gains.size
    empty = Stretch(form.identity(size), form.zeros(size, 1), form.zeros(size, size).symmetric())

    def of_step(link: Link, residual: Matrix) -> Stretch:
        return Stretch(
            link.pull(empty.pull), link.pull(empty.evidence, residual), link.information()
        )

    return empty, of_step


def fixed_lag(filtered: Filtered, lag: Int[Array, ""]) -> Moments:
    gains, (empty, of_step) = filtered.gains, _stretches(filtered)
    inputs = gains.links, filtered.residuals
    ahead = following_windows(of_step, Stretch.then, empty, inputs, filtered.length, lag)
    return _improved(filtered, ahead)


def _improved(filtered: Filtered, ahead: Stretch) -> Moments:
    weights = filtered.gains.error_cross.T
    covariance = filtered.gains.covariance - weights.sandwich(ahead.information)
    return filtered.mean + weights @ ahead.evidence, covariance


def fixed_point(filtered: Filtered, index: Int[Array, ""], entries: int) -> Moments:
    """Entries past the end of the record repeat the last."""
    gains, (empty, of_step) = filtered.gains, _stretches(filtered)
    later = index + 1 + jnp.arange(entries)
    inputs = take((gains.links, filtered.residuals), jnp.minimum(later, filtered.length - 1))

    # A stretch whose `pull` starts as Gᵀ gathers the changes in the estimate itself.
    def step(so_far: Stretch, inputs: Any) -> tuple[Stretch, Moments]:
        exists, link, residual = inputs
        following = so_far.then(select(exists, of_step(link, residual), empty))
        return following, (so_far.evidence, so_far.information)

    cross, mean, covariance = take((gains.error_cross, filtered.mean, gains.covariance), index)
    outputs = cross.shape[1]
    start = Stretch(cross.T, mean, gains.form.zeros(outputs, outputs).symmetric())
    _, (means, learnt) = scan(step, start, (later < filtered.length, *inputs), entries)
    return means, covariance - learnt
