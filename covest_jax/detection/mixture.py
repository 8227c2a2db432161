"""The update of `Detector`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.detection.hypotheses import (
    Hypotheses,
    Presence,
    Verdicts,
    Weights,
    groups,
    posterior,
)
from covest_jax.kalman.beliefs import Correction, expected, whitened
from covest_jax.kalman.extremes import reciprocal_of
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample
from covest_jax.kalman.step import Update
from covest_jax.linalg import Dense


class Weighing(NamedTuple):
    """What `Mixture` found of one sample."""

    expected: Presence  # This is the prediction of U.
    weights: Weights
    scores: Float[Array, "*N m"]


def _averaged(verdicts: Verdicts, weights: Weights) -> Correction:
    """Describe the update to the guard, by the hypotheses under which the state is seen."""
    each, chances = verdicts.corrections, groups(weights)
    sure = [own.precision * seen for own, seen in zip(each, verdicts.present, strict=True)]
    precision = expected(chances, sure)
    pulled = expected(chances, [a * own.residual for a, own in zip(sure, each, strict=True)])
    gain = expected(
        chances, [whitened(own.whitener and own.whitener.T, own.gain.T).T for own in each]
    )
    usual = verdicts.usual
    residual = pulled * reciprocal_of(precision)
    return usual._replace(whitener=None, residual=residual, precision=precision, gain=gain)


class Mixture(Update):
    """Update under each hypothesis about the sample, and merge the posteriors by their weights.

    This is the first-order generalized pseudo-Bayesian filter. Where dropouts come in bursts, the
    memory is how far the last sample's presence exceeded p.
    """

    hypotheses: Hypotheses

    def init(self, prior: Gaussian) -> Float[Array, " chains"] | None:
        return None if self.hypotheses.memory is None else jnp.zeros(self.hypotheses.chains)

    def __call__(
        self, prior: Gaussian, sample: Sample, memory: Any
    ) -> tuple[Gaussian, Float[Array, ""], Any]:
        hypotheses, belief = self.hypotheses, prior._belief()
        signal, colored = sample._signal_part(prior), sample._system.colored
        verdicts = hypotheses.verdicts(belief, signal, colored, sample._values)
        presence = hypotheses.expected_presence(None if memory is None else Dense(memory[:, None]))
        chances = hypotheses.prior(presence)
        weights, density = posterior(chances, verdicts.log_densities)
        merged = belief.mixed(groups(weights), verdicts.updates)
        details = Weighing(presence, weights, verdicts.normal_scores(chances))
        correction = _averaged(verdicts, weights)._replace(details=details)
        memory = None if memory is None else hypotheses.excess(weights).array()[:, 0]
        return *prior._after(merged, correction, density), memory
