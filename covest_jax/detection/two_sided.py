"""Weighing the hypotheses about a sample by the samples on both sides of it.

A sample depends on the state through z, which is its signal part stacked on its colored noise.
What a smoother adds to the filter's belief about z is the evidence of the later samples. Joined to
the prior, it gives a belief from every sample but this one, under which the hypotheses are weighed
again. `sweeps.py` goes on to smooth with the new weights, and to repeat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Indices, epsilon, float_type
from covest_jax.detection.hypotheses import Hypotheses, Presence, Verdicts, Weights, posterior
from covest_jax.kalman.beliefs import Linearized, Plain, whitened
from covest_jax.kalman.forward import Filtered, Gains
from covest_jax.kalman.passages import AffinePassage
from covest_jax.kalman.smoother import Moments, smooth
from covest_jax.linalg import (
    Dense,
    Matrix,
    form_of,
    inverse,
    over_times,
    scan,
    selection,
    take,
    where,
    whiten,
)

Smoother = Callable[[Filtered], Moments]


class Seen(NamedTuple):
    """The samples as linear functions of z, which is `rows` times the state."""

    hypotheses: Hypotheses
    rows: Matrix
    offset: Matrix  # That of the signal part.
    noise: Matrix
    values: Matrix
    mask: Matrix

    def verdicts(self, belief: Plain) -> Verdicts:
        (size, _), (m, _), form = self.rows.shape, self.values.shape, form_of(belief.mean)
        H, colored = form(selection(m, size, 0)), form(selection(m, size, m)) if size > m else None
        signal = Linearized(self.values - self.offset - H @ belief.mean, H, self.noise, self.mask)
        return self.hypotheses.verdicts(belief, signal, colored, self.values)


def _cavity(prior: Plain, filtered: Plain, shift: Matrix, smoothed: Matrix) -> Plain:
    """Give the prior what moved the filter's mean by `shift`, and left it that covariance."""
    form, least, faint = form_of(prior.mean), 64 * epsilon(), epsilon() ** 0.6
    identity = form.identity(shift.shape[0])
    # In these units the filter's covariance is 1. A direction that is known exactly is left out.
    # Without the ridge its pivot would be rounding, which XLA may compute twice and differently.
    ridged = filtered.covariance + filtered.covariance.diagonal().scaled(faint / 8).as_diagonal()
    whitener, precision = jax.lax.stop_gradient(whiten(ridged))
    terms = whitened(whitener and whitener * whitener, filtered.covariance.diagonal())
    sizes = precision.map(lambda d, own: jnp.where((d > 0) & (faint * d * own < 1), d, 0), terms)
    units = form(whitened(whitener and whitener.T, sizes.map(jnp.sqrt).as_diagonal()).T)
    change = units.sandwich((filtered.covariance - smoothed).symmetric())
    counts = change.diagonal().map(lambda own: 1.0 * (abs(own) > least))
    units, change = counts * units, (counts @ counts.T) * change
    before = units.sandwich(filtered.covariance) + (identity - counts.as_diagonal())
    sharper = units.T @ form(inverse(before - change + identity.scaled(epsilon())))
    information = (sharper @ change @ form(inverse(before)) @ units).symmetric()
    pull = sharper @ (units @ shift) + information @ (filtered.mean - prior.mean)
    covariance = form(inverse(identity + prior.covariance @ information)) @ prior.covariance
    joined = Plain(prior.mean + covariance @ pull, covariance.symmetric())
    # The filter's merged Gaussians may say less than nothing, and then no such belief exists.
    ridge = prior.covariance.diagonal().map(abs).scaled(epsilon() ** 0.4).as_diagonal()
    precisions = whiten(jax.lax.stop_gradient(joined.covariance + ridge))[1].array()
    exists = (precisions >= 0).all() & jnp.isfinite(joined.mean.sum())
    return where(exists, joined, prior)


def beliefs_about(rows: Matrix, beliefs: PyTree) -> Plain:
    return Plain(rows @ beliefs.mean, beliefs.covariance_of(rows))


def left_out(filtered: Filtered, rows: Matrix, smoother: Smoother, entries: Indices) -> Plain:
    """Find the belief about z at each entry, from the smoother's samples but that entry's own."""
    nothing = form_of(rows).zeros(rows.shape[0], 1)
    # Smoothing an estimate of 0 gives the shift itself, which the mean's size would round.
    shift, covariance, _ = smoother(filtered.of(rows, nothing)._replace(mean=nothing))
    own = [beliefs_about(rows, each) for each in filtered.outputs[:2]]
    return over_times(lambda now: _cavity(*now), (*take(own, entries), shift, covariance))


def _later_factor(
    hypotheses: Hypotheses, expected: Presence, weights: Weights, smoother: Smoother, rows: Indices
) -> Weights:
    """Find what later samples say of U through its chain, whose smoother is a linear one."""
    presence, form, chains = hypotheses.presence(weights), hypotheses.form, hypotheses.chains

    def precision(chance: Array) -> Array:
        uncertain = chance * (1 - chance) > np.finfo(float_type()).tiny / epsilon()
        return uncertain / jnp.where(uncertain, chance * (1 - chance), 1)

    share = expected.map(precision).scaled(hypotheses.memory)
    carried = share * presence * hypotheses.dropout_probability(weights)
    square, column = form.zeros(chains, chains), form.zeros(chains, 1)
    steps = AffinePassage(passing=carried.as_diagonal(), information=square)
    gains = Gains.of(steps, form.identity(chains), square, column, square)
    length = len(jax.tree.leaves(weights)[0])
    chain = Filtered(gains, column, share * (presence - expected), length, gains.last, [])
    adjoint, presence = smoother(chain).mean, take(presence, rows)
    if_absent = (adjoint * presence).map(lambda own: 1 - own)
    return hypotheses.factor(
        *(own.map(lambda f: jnp.maximum(f, epsilon())) for own in (if_absent + adjoint, if_absent))
    )


def _priors(
    hypotheses: Hypotheses, expected: Presence, weights: Weights, smoother: Smoother, rows: Indices
) -> Weights:
    prior = hypotheses.prior(take(expected, rows))
    if hypotheses.memory is None:
        return prior
    return prior * _later_factor(hypotheses, expected, weights, smoother, rows)


def weights_given(seen: Seen, filtered: Filtered, smoother: Smoother, rows: Indices) -> Weights:
    """Weigh the hypotheses about the sample in each entry's row, given the smoother's samples."""
    found, beliefs = (
        filtered.outputs.correction.details,
        left_out(filtered, seen.rows, smoother, rows),
    )
    densities = over_times(
        lambda now: now[0].verdicts(now[1]).log_densities, (take(seen, rows), beliefs)
    )
    prior = _priors(seen.hypotheses, found.expected, found.weights, smoother, rows)
    return posterior(prior, densities)[0]


def _chain_filter(hypotheses: Hypotheses, log_densities: Weights) -> tuple[Presence, Weights]:
    def advance(excess: Matrix | None, inputs: tuple[Hypotheses, Weights]) -> PyTree:
        now, densities = inputs
        expected = now.expected_presence(excess)
        weights = posterior(now.prior(expected), densities)[0]
        return excess and now.excess(weights), (expected, weights)

    if hypotheses.memory is None:
        return over_times(lambda inputs: advance(None, inputs)[1], (hypotheses, log_densities))
    return scan(advance, Dense(jnp.zeros((hypotheses.chains, 1))), (hypotheses, log_densities))[1]


def weights_given_all(hypotheses: Hypotheses, log_densities: Weights) -> Weights:
    """Weigh the hypotheses about every sample, given the log-densities of all of them."""
    prior = _priors(hypotheses, *_chain_filter(hypotheses, log_densities), smooth, slice(None))
    return posterior(prior, log_densities)[0]
