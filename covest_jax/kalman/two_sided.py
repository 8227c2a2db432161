"""Weighing the hypotheses about a sample by the samples on both sides of it.

A smoother sums up the later samples as evidence about z. Joined to the filter's prediction, that
gives a belief from every sample but this one, under which the hypotheses are weighed again.
`sweeps.py` goes on to smooth with the new weights, and to repeat.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Indices, epsilon, float_type
from covest_jax.kalman.forward import Filtered, zero_filled
from covest_jax.kalman.gains import Gains
from covest_jax.kalman.gaussian_sum import (
    EvidenceStep,
    MixtureUpdate,
)
from covest_jax.kalman.hypotheses import (
    Belief,
    Evidence,
    Hypotheses,
    Presence,
    Weights,
    posterior,
)
from covest_jax.kalman.smoother import Moments, smooth
from covest_jax.kalman.steps import AffineStep
from covest_jax.kalman.system import System
from covest_jax.linalg import (
    Dense,
    Matrix,
    columns,
    over_times,
    scan,
    take,
    where,
    whiten,
)

Smoother = Callable[[Filtered], Moments]


def later_evidence(filtered: Filtered, link: Matrix, smoother: Smoother) -> Evidence:
    """Find uᵀλ and uᵀΛu, by smoothing an estimate of 0 whose error is linked to the state by u."""
    form = filtered.gains.form
    gains = filtered.gains._replace(
        error_cross=link, output=form.zeros(*link.T.shape), rounding=None
    )
    blank = filtered._replace(gains=gains, mean=form.zeros(link.shape[1], 1))
    gradient, lost, _ = smoother(blank)
    return Evidence(gradient, lost.scaled(-1))


def _cavity(belief: Belief, own: Evidence, later: Evidence) -> Belief:
    """Join the prediction to the later samples, whose evidence was taken after this one's."""
    gradient, curvature = later.moved(own.gradient.scaled(-1), own.curvature)
    joined = Belief(belief.mean + gradient, (belief.covariance - curvature).symmetric())
    # The filter's merged Gaussians may say less than nothing, and then no such belief exists.
    precisions = whiten(jax.lax.stop_gradient(joined.covariance))[1].array()
    exists = (precisions >= 0).all() & jnp.isfinite(joined.mean.sum())
    return where(exists, joined, belief)


def masked_samples(system: System, y: Float[Array, "N m"]) -> tuple[Matrix, Matrix]:
    return columns(zero_filled(y), system.form), columns((~jnp.isnan(y)).astype(float), system.form)


def _log_densities(
    system: System, y: Float[Array, "N m"], filtered: Filtered, smoother: Smoother, rows: Indices
) -> Weights:
    """Find the log-densities of each entry's sample, given the smoother's other samples."""
    steps = cast(EvidenceStep, filtered.gains.steps)
    own = Evidence(filtered.residuals, steps.curvature)

    def judge(inputs: PyTree) -> Weights:
        (now, belief, own, samples), later = inputs
        cavity = _cavity(belief, own, later)
        return now.rule.hypotheses.verdicts(now, cavity, *samples).log_densities

    local = take((system, filtered.details.belief, own, masked_samples(system, y)), rows)
    return over_times(judge, (local, later_evidence(filtered, steps.link, smoother)))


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
    steps = AffineStep(adjoint_transition=carried.as_diagonal(), information=square)
    gains = Gains(steps, form.identity(chains), square, column, square)
    length = len(jax.tree.leaves(weights)[0])
    chain = Filtered(gains, column, share * (presence - expected), length, column, [])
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


def weights_given(
    system: System, y: Float[Array, "N m"], filtered: Filtered, smoother: Smoother, rows: Indices
) -> Weights:
    """Weigh the hypotheses about the sample in each entry's row, given the smoother's samples."""
    found, hypotheses = filtered.details, cast(MixtureUpdate, system.rule).hypotheses
    densities = _log_densities(system, y, filtered, smoother, rows)
    prior = _priors(hypotheses, found.expected, found.weights, smoother, rows)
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
