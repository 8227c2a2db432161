"""A smoother that weighs each sample by all the others, in several sweeps over the record.

A sweep puts a Gaussian `_Surrogate` in the place of each sample, and runs the linear smoother on
those. Leaving one surrogate out gives a belief from the other samples, under which the hypotheses
about that sample are weighed and its next surrogate is made.

This is expectation propagation with the means alone matched: Minka (2001), "Expectation
propagation for approximate Bayesian inference". To match the variances too, a doubtful sample would
need a surrogate that lies far beyond it and has almost no precision. Under a vague prior such
surrogates drive each other further out with every sweep. Here a surrogate is its sample with more
noise, so no sweep can diverge, and the doubt is added to the variances at the end.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import epsilon, float_type
from covest_jax.detection.hypotheses import Weights, groups
from covest_jax.detection.two_sided import Seen, beliefs_about, left_out, weights_given_all
from covest_jax.kalman.beliefs import Plain, expected, mean_and_spread, whitened
from covest_jax.kalman.forward import Filtered, run_filter
from covest_jax.kalman.iterated import Iterated
from covest_jax.kalman.rounding import Rounding, shrinking_of
from covest_jax.kalman.smoother import smooth
from covest_jax.kalman.system import System
from covest_jax.linalg import Matrix, form_of, form_of_step, map_matrices, over_times, whiten

# The first sweeps widen the beliefs by these factors. Outliers still distort them then, and a
# narrow belief would reject the good samples beside an outlier for good.
_WIDENINGS = np.array([16.0, 8.0, 2.0, 1.0, 1.0, 1.0, 1.0])
# Each sweep moves the weights this far toward their new values. Whole moves would let two
# neighbours that contradict each other swap their roles for ever. The last sweep moves
# nothing, so that the probabilities which it reports belong to the final estimate.
_MOVES = np.array([1.0, 1.0, 1.0, 0.6, 0.6, 0.6, 0.0])


def _least_noise() -> float:
    """A surrogate with less noise than this part of its belief would drown the other samples."""
    return 2500 * epsilon()


class _Surrogate(NamedTuple):
    """A Gaussian sample of z that stands in for a real one, whichever hypothesis holds."""

    observation: Matrix
    noise: Matrix
    sample: Matrix
    doubt: Matrix  # This is the covariance of `sample` over the hypotheses.


def _surrogate(seen: Seen, belief: Plain, weights: Weights) -> _Surrogate:
    """Make the sample whose evidence to this belief is the mean of that of the hypotheses.

    It is the mean over the hypotheses of F y, where F turns an innovation into a gradient.
    The part of F H z that varies with the hypothesis counts as more noise. That noise is a sum
    of squares, so rounding cannot make it negative, however wide the belief is.
    """
    form, margin = form_of(belief.covariance), 4 * belief.mean.shape[0] * epsilon()
    found, chances = seen.verdicts(belief).corrections, groups(weights)
    rows = [whitened(own.whitener, own.linear.matrix) for own in found]
    weighted = [(own.precision * H).T for own, H in zip(found, rows, strict=True)]
    # Any mixing of the rows gives the same evidence. This one keeps them apart and near 1.
    curvatures = [F @ H for F, H in zip(weighted, rows, strict=True)]
    ridge = expected(list(map(jnp.ones_like, chances)), curvatures).diagonal().scaled(margin)
    ridged = expected(chances, curvatures).symmetric() + ridge.as_diagonal()
    whitener, sizes = whiten(jax.lax.stop_gradient(ridged))
    mixing = form(sizes.as_diagonal() if whitener is None else sizes * whitener)
    maps = [mixing @ own for own in weighted]

    each = [F @ H for F, H in zip(maps, rows, strict=True)]
    observation = expected(chances, each)
    noises = [
        (F if own.whitener is None else F @ own.whitener).sandwich(own.linear.noise)
        + (H - observation).sandwich(belief.covariance)
        for F, own, H in zip(maps, found, each, strict=True)
    ]
    noise = expected(chances, noises)
    # A row that repeats another, or that says nothing, must not pass for a perfect sample.
    rounding = noise.diagonal().scaled(margin) + belief.covariance.diagonal().scaled(epsilon())
    if whitener is not None:
        # Where the ridge makes up a pivot, the row is rounding alone, and noise must drown it.
        share = form(sizes * ((whitener * whitener) @ ridge))
        rounding = rounding + share * share * form(sizes)
    noise = noise + jax.lax.stop_gradient(rounding.map(abs)).as_diagonal()
    innovations = [F @ own.residual for F, own in zip(maps, found, strict=True)]
    innovation, doubt = mean_and_spread(chances, innovations)
    return _Surrogate(observation, noise.symmetric(), observation @ belief.mean + innovation, doubt)


class _Progress(NamedTuple):
    """What one sweep hands to the next."""

    surrogates: _Surrogate
    beliefs: Plain  # The surrogates were made with these two.
    moved: Weights
    weights: Weights  # These follow from the latest beliefs alone.


def _forward(system: System, rows: Matrix, surrogates: _Surrogate) -> Filtered:
    """Run the Kalman filter on the surrogates."""
    if not (form := form_of_step(system.size, rows.shape[0])).unrolled:
        system, rows = map_matrices(form, (system, rows))
    mixing, noise, sample, _ = map_matrices(system.form, surrogates)
    linear = system._replace(
        observation=mixing @ rows,
        noise=noise.mirror(),
        offset=system.form.zeros(*sample.shape),
        update=Iterated(),
        colored=None,
        context=None,
        traits=system.traits._replace(has_function=False),
    )
    return run_filter(linear, sample.array()[..., 0])


def _with_outliers_as_noise(seen: Seen) -> Seen:
    """Give every hypothesis the noise that a linear estimator allows for."""
    if seen.hypotheses.outliers is None:
        return seen
    chance, variance = seen.hypotheses.outliers
    hypotheses = dataclasses.replace(seen.hypotheses, outliers=(chance, variance.scaled(0)))
    noise = seen.noise + form_of(seen.noise)(variance).scaled(chance)
    return seen._replace(hypotheses=hypotheses, noise=noise)


def _with_real_samples(swept: Rounding, filtered: Rounding) -> Rounding:
    """A surrogate's rows may repeat each other, so the guard judges the filter's samples."""
    own, real = swept.extremes, filtered.extremes
    sizes = real.sizes._replace(level=own.sizes.level)
    extremes = real._replace(shrinking=own.shrinking, centre=own.centre, sizes=sizes)
    return swept._replace(system=filtered.system, extremes=extremes)


def refined(
    system: System, seen: Seen, filtered: Filtered, read: Callable[[Filtered], PyTree]
) -> tuple[PyTree, Weights]:
    """Weigh each sample by all the others. Return those weights, and what `read` then gives.

    `read` takes a forward pass, and gives a mean, its covariance and what rounding has lost.
    """
    hypotheses, form = seen.hypotheses, system.form

    def replaced(seen: Seen, beliefs: Plain, weights: Weights) -> _Surrogate:
        return over_times(lambda now: _surrogate(*now), (seen, beliefs, weights))

    @jax.checkpoint
    def sweep(before: _Progress, settings: Float[Array, " 2"]) -> tuple[_Progress, None]:
        (widening, move), surrogates = settings, before.surrogates
        floor = surrogates.observation.sandwich(before.beliefs.covariance).scaled(_least_noise())
        surrogates = surrogates._replace(noise=surrogates.noise + floor)
        others = left_out(_forward(system, seen.rows, surrogates), seen.rows, smooth, slice(None))
        beliefs = Plain(others.mean, others.covariance.scaled(widening))
        densities = over_times(lambda now: now[0].verdicts(now[1]).log_densities, (seen, beliefs))
        weights = weights_given_all(hypotheses, densities)
        moved = weights.scaled(move) + hypotheses.form(before.moved).scaled(1 - move)
        after = _Progress(replaced(seen, beliefs, moved), others, moved, weights)
        return map_matrices(Matrix.dense, after), None

    # The filter trusts its first samples, outliers included, so only its dropouts are kept.
    weights = filtered.outputs.correction.details.weights
    beliefs = beliefs_about(seen.rows, filtered.outputs.prior)
    surrogates = replaced(_with_outliers_as_noise(seen), beliefs, weights)
    unsure = Plain(beliefs.mean, beliefs_about(seen.rows, filtered.outputs.posterior).covariance)
    start = map_matrices(Matrix.dense, _Progress(surrogates, unsure, weights, weights))
    settings = jnp.asarray(np.stack([_WIDENINGS, _MOVES], 1), float_type())
    surrogates, beliefs, _, weights = jax.lax.scan(sweep, start, settings)[0]
    # A surrogate has at least the rounding of its belief as noise, whatever the filter's form.
    widths = surrogates.observation.sandwich(beliefs.covariance).diagonal()
    drowned = shrinking_of(widths, surrogates.noise.diagonal()) if system.care.factored else 0.0

    def smoothed(noise: Matrix) -> tuple[Array, PyTree]:
        last = _forward(system, seen.rows, surrogates._replace(noise=form(noise)))
        rounding = _with_real_samples(last.gains.rounding, filtered.gains.rounding)
        rounding = rounding._replace(measured=epsilon() * drowned / 2)
        mean, covariance, lost = read(last._replace(gains=last.gains._replace(rounding=rounding)))
        return covariance, (mean, lost)

    # Doubt about a sample spreads the smoother's mean as further noise in that sample would.
    covariance, doubt, (mean, lost) = jax.jvp(
        smoothed, (surrogates.noise,), (surrogates.doubt,), has_aux=True
    )
    return (mean, covariance + doubt, lost), hypotheses.form(weights)
