"""A smoother that weighs each sample by all the others, in several sweeps over the record.

A sweep puts a Gaussian `Surrogate` in the place of each sample, and runs the linear smoother on
those. Leaving one surrogate out gives a belief from the other samples, under which the hypotheses
about that sample are weighed and its next surrogate is made.

This is expectation propagation with the means alone matched: Minka (2001), "Expectation
propagation for approximate Bayesian inference". To match the variances too, a doubtful sample would
need a surrogate that lies far beyond it and has almost no precision. Under a vague prior such
surrogates drive each other further out with every sweep. Here a surrogate is its sample with more
noise, so no sweep can diverge, and the doubt is added to the variances at the end.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import float_type
from covest_jax.kalman.forward import Filtered, filter_means
from covest_jax.kalman.gains import Gains, kalman_gains
from covest_jax.kalman.gaussian_sum import MixtureUpdate
from covest_jax.kalman.hypotheses import Belief, Surrogate, Verdicts, Weights
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.smoother import smooth
from covest_jax.kalman.steps import KalmanStep
from covest_jax.kalman.system import System
from covest_jax.kalman.two_sided import later_evidence, masked_samples, weights_given_all
from covest_jax.linalg import (
    Matrix,
    map_matrices,
    over_times,
    scan,
    selection,
    side_by_side,
    whiten,
)

# The first sweeps widen the beliefs by these factors. Outliers still distort them then, and a
# narrow belief would reject the good samples beside an outlier for good.
_WIDENINGS = np.array([16.0, 8.0, 2.0, 1.0, 1.0, 1.0, 1.0])
# Each sweep moves the weights this far toward their new values. Whole moves would let two
# neighbours that contradict each other swap their roles for ever. The last sweep moves
# nothing, so that the probabilities which it reports belong to the final estimate.
_MOVES = np.array([1.0, 1.0, 1.0, 0.6, 0.6, 0.6, 0.0])


class _Progress(NamedTuple):
    """What one sweep hands to the next."""

    surrogates: Surrogate
    moved: Weights  # The surrogates were made with these.
    weights: Weights  # These follow from the latest beliefs alone.


def with_z_as_output(system: System) -> System:
    """Make the system estimate z, which is a sample's signal part stacked on its colored noise."""
    pick = system.form(selection(system.offset.shape[0], system.observation.shape[0], 0))
    return system._replace(
        output=system.observation,
        output_cross=system.cross,
        mean=pick.T @ system.offset,
        has_colored_noise=None,
    )


def _forward(system: System, surrogates: Surrogate) -> Filtered:
    """Run the linear filter on the surrogates."""
    mixing, noise, sample, _ = map_matrices(system.form, surrogates)
    linear = system._replace(
        observation=mixing @ system.observation,
        cross=system.cross and system.cross @ mixing.T,
        noise=noise.mirror(),
        offset=system.form.zeros(*sample.shape),
        rule=None,
    )
    y = sample.array()[..., 0]
    gains, checks = kalman_gains(linear, jnp.ones(y.shape, bool))
    filtered = filter_means(gains, y)
    return filtered._replace(checks=filtered.checks + checks)


def _left_out(system: System, surrogates: Surrogate) -> Belief:
    """Find the belief about z at each time from all the surrogates but its own.

    With the gain K and the precision d, leaving a surrogate out undoes the smoothed residual
    r = d e - Kᵀλ, whose covariance is d + KᵀΛK. That adds to the smoother's covariance, where
    starting from a vague prediction would subtract nearly all of it.
    """
    form, size = system.form, system.observation.shape[0]
    filtered = _forward(with_z_as_output(system)._replace(mean=form.zeros(size, 1)), surrogates)
    gains, steps = filtered.gains, cast(KalmanStep, filtered.gains.steps)
    later = later_evidence(filtered, side_by_side([gains.error_cross, form(steps.gain)]), smooth)
    of_z, of_gain = (form(selection(size, 2 * size, first)) for first in (0, size))

    def leave_out(inputs: PyTree) -> Belief:
        mean, covariance, gain, precision, innovation, (gradient, curvature) = inputs
        residual = precision * innovation - of_gain @ gradient
        link = gain - of_z @ curvature @ of_gain.T
        whitener, scales = whiten(precision.as_diagonal() + of_gain.sandwich(curvature))
        if whitener is not None:
            link, residual = link @ whitener.T, whitener @ residual
        mean = mean + of_z @ gradient - link @ (scales * residual)
        covariance = covariance - of_z.sandwich(curvature) + link @ (scales * link.T)
        return Belief(form(mean), form(covariance).symmetric())

    own = gains.output @ steps.gain, steps.precision, filtered.residuals
    return over_times(leave_out, (filtered.mean, gains.covariance, *own, later))


def _doubt(gains: Gains, doubts: Matrix) -> Matrix:
    """Find the covariance that doubt about the surrogates' samples gives the smoother's mean.

    Let the samples up to a time give the filter's state the covariance X, and the later ones give
    the adjoint λ the covariance Y. The answer is Z X Zᵀ + GᵀY G, where Z = C - GᵀΛ.
    """
    form, steps = gains.form, cast(KalmanStep, gains.steps)
    doubts = form(doubts).mirror()
    doubts = doubts if steps.whitener is None else steps.whitener.sandwich(doubts)
    nothing = form.zeros(gains.size, gains.size).symmetric()

    def forwards(X: Matrix, inputs: tuple[KalmanStep, Matrix]) -> tuple[Matrix, Matrix]:
        step, doubt = inputs
        carried = step.backward(form.identity(gains.size)).T.sandwich(X)
        X = (carried + step.gain.sandwich(doubt)).symmetric()
        return X, X

    def backwards(later: tuple[Matrix, Matrix], inputs: PyTree) -> PyTree:
        (information, Y), (step, doubt, X, output, cross) = later, inputs
        found = (output - cross.T @ information).sandwich(X) + cross.T.sandwich(Y)
        # A sample reaches the adjoint itself, and also through the state that it moves.
        reach = step.backward((information @ step.gain).scaled(-1), form.identity(doubt.shape[0]))
        information, Y = (step.backward(step.backward(own).T) for own in later)
        earlier = information + step.information_matrix(), Y + reach.sandwich(doubt)
        return tuple(own.symmetric() for own in earlier), found.symmetric()

    inputs = steps, doubts, scan(forwards, nothing, (steps, doubts))[1]
    read = gains.output, gains.error_cross
    return scan(backwards, (nothing, nothing), (*inputs, *read), reverse=True)[1]


def _with_outliers_as_noise(system: System) -> System:
    """Give every hypothesis the noise that a linear estimator allows for."""
    rule = cast(MixtureUpdate, system.rule)
    if rule.hypotheses.outliers is None:
        return system
    chance, variance = rule.hypotheses.outliers
    hypotheses = dataclasses.replace(rule.hypotheses, outliers=(chance, variance.scaled(0)))
    return system._replace(
        noise=system.noise + system.form(variance).scaled(chance),
        rule=dataclasses.replace(rule, hypotheses=hypotheses),
    )


def _with_real_samples(swept: Rounding, filtered: Rounding) -> Rounding:
    """A surrogate's rows may repeat each other, so the guard judges the filter's samples."""
    own, real = swept.extremes, filtered.extremes
    sizes = real.sizes._replace(level=own.sizes.level)
    extremes = real._replace(shrinking=own.shrinking, centre=own.centre, sizes=sizes)
    return swept._replace(system=filtered.system, extremes=extremes)


def refined(system: System, y: Float[Array, "N m"], filtered: Filtered) -> tuple[Filtered, Weights]:
    """Return a forward pass that weighs each sample by all the others, and those weights."""
    hypotheses, samples = cast(MixtureUpdate, system.rule).hypotheses, masked_samples(system, y)

    def verdicts(now: System, belief: Belief, own: tuple[Matrix, Matrix]) -> Verdicts:
        return cast(MixtureUpdate, now.rule).hypotheses.verdicts(now, belief, *own)

    def replaced(system: System, beliefs: Belief, weights: Weights) -> Surrogate:
        def surrogate(inputs: PyTree) -> Surrogate:
            now, belief, own, weights = inputs
            return verdicts(now, belief, own).surrogate(belief, weights)

        return over_times(surrogate, (system, beliefs, samples, weights))

    @jax.checkpoint
    def sweep(before: _Progress, settings: Float[Array, " 2"]) -> tuple[_Progress, None]:
        (mean, covariance), (widening, move) = _left_out(system, before.surrogates), settings
        beliefs = Belief(mean, covariance.scaled(widening))
        densities = over_times(lambda now: verdicts(*now).log_densities, (system, beliefs, samples))
        weights = weights_given_all(hypotheses, densities)
        moved = weights.scaled(move) + hypotheses.form(before.moved).scaled(1 - move)
        after = _Progress(replaced(system, beliefs, moved), moved, weights)
        return map_matrices(Matrix.dense, after), None

    # The filter trusts its first samples, outliers included, so only its dropouts are kept.
    weights = filtered.details.weights
    surrogates = replaced(_with_outliers_as_noise(system), filtered.details.belief, weights)
    start = map_matrices(Matrix.dense, _Progress(surrogates, weights, weights))
    settings = jnp.asarray(np.stack([_WIDENINGS, _MOVES], 1), float_type())
    surrogates, _, weights = jax.lax.scan(sweep, start, settings)[0]
    last = _forward(system, surrogates)
    rounding = _with_real_samples(last.rounding, filtered.rounding)
    gains = last.gains._replace(irreducible=_doubt(last.gains, surrogates.doubt), rounding=rounding)
    last = last._replace(gains=gains, checks=filtered.checks + last.checks)
    return last, hypotheses.form(weights)
