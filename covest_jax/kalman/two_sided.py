"""Weighing the hypotheses about a sample by the samples on both sides of it.

A smoother sums up the later samples as evidence about z. Joined to the filter's prediction, that
gives a belief from every sample but this one, under which the hypotheses are weighed again.

`refined` goes on to filter with the new weights and to repeat, which is expectation propagation:
Minka (2001), "Expectation propagation for approximate Bayesian inference".
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Indices, Values, epsilon, float_type
from covest_jax.kalman.forward import Filtered, filter_with_rule, zero_filled
from covest_jax.kalman.gains import Gains
from covest_jax.kalman.gaussian_sum import (
    EvidenceStep,
    MixtureUpdate,
    Weighing,
    belief_in,
    take_in,
    with_own_matrices,
)
from covest_jax.kalman.hypotheses import (
    Belief,
    Evidence,
    Hypotheses,
    Presence,
    Verdicts,
    Weights,
    posterior,
)
from covest_jax.kalman.smoother import Moments, smooth
from covest_jax.kalman.steps import AffineStep
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import (
    Dense,
    Matrix,
    columns,
    map_matrices,
    over_times,
    scan,
    take,
    where,
    whiten,
)

Smoother = Callable[[Filtered], Moments]

# Each sweep moves the weights this far toward their new values. Whole moves would let two
# neighbours that contradict each other swap their roles for ever.
_SWEEPS = np.array([0.6, 0.6, 0.6, 0.6, 0.6, 0.8])


def _later_evidence(filtered: Filtered, smoother: Smoother) -> Evidence:
    """Find uᵀλ and uᵀΛu, by smoothing an estimate of 0 whose error is linked to the state by u."""
    link, form = cast(EvidenceStep, filtered.gains.steps).link, filtered.gains.form
    gains = filtered.gains._replace(error_cross=link, output=form.zeros(*link.T.shape))
    gradient, lost, _ = smoother(filtered._replace(gains=gains, mean=form.zeros(link.shape[1], 1)))
    return Evidence(gradient, lost.scaled(-1))


def _cavity(belief: Belief, own: Evidence, later: Evidence) -> Belief:
    """Join the prediction to the later samples, whose evidence was taken after this one's."""
    gradient, curvature = later.moved(own.gradient.scaled(-1), own.curvature)
    joined = Belief(belief.mean + gradient, (belief.covariance - curvature).symmetric())
    # The filter's merged Gaussians may say less than nothing, and then no such belief exists.
    variances, before = (own.covariance.diagonal().array() for own in (joined, belief))
    precisions = whiten(jax.lax.stop_gradient(joined.covariance))[1].array()
    is_proper = (precisions * before > -1).all() & (variances >= 0).all()
    exists = is_proper & jnp.isfinite(joined.mean.sum())
    return where(exists, joined, belief)


def _samples(system: System, y: Float[Array, "N m"]) -> tuple[Matrix, Matrix]:
    return columns(zero_filled(y), system.form), columns((~jnp.isnan(y)).astype(float), system.form)


def _judged(
    system: System, y: Float[Array, "N m"], filtered: Filtered, smoother: Smoother, rows: Indices
) -> tuple[Belief, Weights]:
    """Find each entry's belief from the smoother's other samples, and its own log-densities."""
    own = Evidence(filtered.residuals, cast(EvidenceStep, filtered.gains.steps).curvature)

    def judge(inputs: PyTree) -> tuple[Belief, Weights]:
        (now, belief, own, samples), later = inputs
        cavity = _cavity(belief, own, later)
        return cavity, now.rule.hypotheses.verdicts(now, cavity, *samples).log_densities

    local = take((system, filtered.details.belief, own, _samples(system, y)), rows)
    return over_times(judge, (local, _later_evidence(filtered, smoother)))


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
    densities = _judged(system, y, filtered, smoother, rows)[1]
    prior = _priors(hypotheses, found.expected, found.weights, smoother, rows)
    return posterior(prior, densities)[0]


class _Site(NamedTuple):
    """An update rule that takes in a Gaussian likelihood, known by its evidence to one belief."""

    belief: Belief
    evidence: Evidence

    @staticmethod
    def of(belief: Belief, verdicts: Verdicts, weights: Weights) -> "_Site":
        """Match the mixture's moments, as far as the likelihood then stays a proper one."""
        (gradient, curvature), doubt = verdicts.mixed(weights)
        ridged = curvature + curvature.diagonal().scaled(epsilon() ** 0.5).as_diagonal()
        whitener, precision = whiten(ridged)
        whitened = doubt if whitener is None else whitener.sandwich(doubt)
        excess = precision.inner(whitened.diagonal())
        curvature = (curvature - doubt.scaled(1 / jnp.maximum(excess, 1))).symmetric()
        return _Site(belief, Evidence(gradient, curvature))

    def __call__(
        self, system: System, state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]:
        belief, link = belief_in(system, state)
        changes = (new - old for new, old in zip(belief, self.belief, strict=True))
        state, correction = take_in(system, state, link, self.evidence.moved(*changes))
        nothing: Values = None
        return state, correction._replace(details=Weighing(belief, nothing, nothing, nothing))


def _chain_filter(hypotheses: Hypotheses, log_densities: Weights) -> tuple[Presence, Weights]:
    def advance(excess: Matrix | None, inputs: tuple[Hypotheses, Weights]) -> PyTree:
        now, densities = inputs
        expected = now.expected_presence(excess)
        weights = posterior(now.prior(expected), densities)[0]
        return excess and now.excess(weights), (expected, weights)

    if hypotheses.memory is None:
        return over_times(lambda inputs: advance(None, inputs)[1], (hypotheses, log_densities))
    return scan(advance, Dense(jnp.zeros((hypotheses.chains, 1))), (hypotheses, log_densities))[1]


def refined(system: System, y: Float[Array, "N m"], filtered: Filtered) -> tuple[Filtered, Weights]:
    """Return a forward pass that weighs each sample by all the others, and those weights."""
    hypotheses, every = cast(MixtureUpdate, system.rule).hypotheses, slice(None)
    samples = _samples(system, y)

    def forward(beliefs: Belief, weights: Weights) -> Filtered:
        def site(inputs: PyTree) -> _Site:
            now, belief, own, weights = inputs
            return _Site.of(belief, now.rule.hypotheses.verdicts(now, belief, *own), weights)

        beliefs = Belief(system.form(beliefs.mean), system.form(beliefs.covariance).mirror())
        sites = over_times(site, (system, beliefs, samples, hypotheses.form(weights)))
        return with_own_matrices(filter_with_rule(system._replace(rule=sites), y), system)

    @jax.checkpoint
    def sweep(carry: tuple[Belief, Weights], move: Values) -> tuple[tuple[Belief, Weights], None]:
        cavities, densities = _judged(system, y, forward(*carry), smooth, every)
        prior = _priors(hypotheses, *_chain_filter(hypotheses, densities), smooth, every)
        weights = carry[1] + (posterior(prior, densities)[0] - carry[1]).scaled(move)
        return (map_matrices(Matrix.dense, cavities), weights), None

    start = map_matrices(Matrix.dense, filtered.details.belief), filtered.details.weights.dense()
    cavities, weights = jax.lax.scan(sweep, start, jnp.asarray(_SWEEPS, float_type()))[0]
    last = forward(cavities, weights)
    last = last._replace(gains=last.gains._replace(rounding=filtered.gains.rounding))
    return last._replace(checks=filtered.checks + last.checks), hypotheses.form(weights)
