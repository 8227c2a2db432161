"""A filter that asks of each sample whether it holds the signal.

Both answers get the usual update. The two results are weighed by their posterior
probabilities and merged into one Gaussian with the same mean and covariance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.algebra import Matrix, scan
from covest_jax.core.arrays import Values, epsilon, float_type
from covest_jax.core.faults import Check
from covest_jax.model.system import Resumption, System
from covest_jax.recursions.forward import Filtered, Gains, as_samples, first_state, sample_check
from covest_jax.recursions.likelihood import log_density
from covest_jax.recursions.links import AffineLink
from covest_jax.recursions.riccati import (
    as_mask,
    breakdown_check,
    error_cross,
    first_covariance,
    predicted,
    updated,
)


class Detection(NamedTuple):
    filtered: Filtered
    presence: Float[Array, " N"]
    log_likelihood: Values


class _Hypothesis(NamedTuple):
    covariance: Matrix
    state: Matrix
    backward: Matrix
    evidence: Matrix
    information: Matrix


def _posterior(p: Values, with_signal: Values, without: Values) -> tuple[Values, Values]:
    """The probability of the signal, and the mixture's log-density; smooth at p = 0 and 1."""
    possible = jnp.where(p > 0, with_signal, -jnp.inf), jnp.where(p < 1, without, -jnp.inf)
    top = jax.lax.stop_gradient(jnp.maximum(*possible))
    most = np.log(np.finfo(float_type()).max) / 4
    yes, no = (jnp.exp(jnp.minimum(density - top, most)) for density in (with_signal, without))
    total = p * yes + (1 - p) * no
    return p * yes / total, top + jnp.log(total)


def detect(
    with_signal: System,
    without: System,
    p: Values,
    y: Float[Array, "N m"],
    resumption: Resumption | None,
) -> tuple[Detection, list[Check]]:
    form, size = with_signal.form, with_signal.size
    nothing = form.zeros(size, 1)

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (covariance, state, first), (now, absent, p, sample, present) = carry, inputs
        ahead = predicted(now, now.transition @ covariance, first)
        # Without noise, an absent signal is a point mass, for which a narrow density stands in.
        width = (now.observation @ (ahead @ now.observation.T)).diagonal().map(abs).as_diagonal()
        absent = absent._replace(
            noise=absent.noise + jax.lax.stop_gradient(width.scaled(epsilon() ** 2))
        )

        def supposing(system: System) -> tuple[_Hypothesis, Values]:
            after, link = updated(system, ahead, present)
            moved, innovation = link.advance(state, sample)
            pulled = link.pull(form.identity(size)), link.pull(nothing, innovation)
            density = log_density(link.precision, innovation)
            return _Hypothesis(after, moved, *pulled, link.information()), density

        (yes, yes_density), (no, no_density) = supposing(now), supposing(absent)
        weight, density = _posterior(p, yes_density, no_density)
        mean = _Hypothesis(
            *(a.scaled(weight) + b.scaled(1 - weight) for a, b in zip(yes, no, strict=True))
        )
        doubt, apart, dispute = (
            weight * (1 - weight),
            yes.state - no.state,
            yes.evidence - no.evidence,
        )
        covariance = (mean.covariance + apart.scaled(doubt) @ apart.T).symmetric()
        backward = mean.backward + dispute.scaled(doubt) @ apart.T
        information = (mean.information - dispute.scaled(doubt) @ dispute.T).symmetric()
        estimate = now.output @ mean.state + now.mean, error_cross(now, covariance)
        outputs = *estimate, backward, mean.evidence, information, weight, density
        return (covariance, mean.state, jnp.asarray(False)), outputs

    covariance, fresh = first_covariance(with_signal, resumption)
    start = covariance, first_state(form, size, resumption), fresh
    inputs = with_signal, without, p, as_samples(y, form), as_mask(~jnp.isnan(y), form)
    (covariance, state, _), outputs = scan(step, start, inputs)
    mean, cross, backward, evidence, information, presence, densities = outputs
    links = AffineLink(backward=backward, information_matrix=information)
    filtered = Filtered(
        Gains(links, cross, with_signal.output, with_signal.mean, covariance),
        mean,
        evidence,
        len(y),
        state,
    )
    # Here an infinite sample spoils the covariance too, so it is looked for first.
    checks = [
        sample_check(jnp.where(jnp.isinf(y).any(), jnp.nan, 0.0)),
        breakdown_check(covariance.sum() + state.sum()),
    ]
    return Detection(filtered, presence, densities.sum()), checks
