"""An update that weighs the hypotheses about a sample, and merges them into one Gaussian.

This is the first-order generalized pseudo-Bayesian filter. Let the sample depend on z = H x, and
let u = D Hᵀ. Each hypothesis has evidence g and J about z, as in `hypotheses.py`. With
expectations taken over their posterior weights,

    x ← x + u E[g]        D ← D - u (E[J] - Cov[g]) uᵀ

One hypothesis gives the Kalman update. The smoother's terms are the derivatives of x, and of the
mixture's log-density, in the previous mean.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.core.jit import plain_tree
from covest_jax.kalman.extremes import Seen, larger, reciprocal_of, terms_of
from covest_jax.kalman.filter import innovation_variance, seen_by
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.hypotheses import Belief, Evidence, Hypotheses, Presence, Weights, posterior
from covest_jax.kalman.steps import Step, plus
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import Dense, Matrix, rowwise, selection


class EvidenceStep(NamedTuple):
    """What the smoothers need of a step that takes in evidence. Its residual is g."""

    transition: Matrix
    observation: Matrix  # H
    link: Matrix  # u
    curvature: Matrix  # J

    @property
    def gain(self) -> Matrix:
        return self.link @ self.curvature

    def backward(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        explained = self.curvature @ (self.link.T @ adjoint)
        explained = explained if residual is None else explained - residual
        return self.transition.T @ (adjoint - self.observation.T @ explained)

    def information_matrix(self) -> Matrix:
        return (self.observation @ self.transition).T.sandwich(self.curvature).symmetric()


class Weighing(NamedTuple):
    """What the update found of one sample."""

    belief: Belief  # This is the prediction of z, before the sample is used.
    expected: Presence  # This is the prediction of U.
    weights: Weights
    scores: Float[Array, "*N m"]
    #: H, M and the offset, as an observation function gave them.
    linearized: tuple[Matrix, Matrix | None, Matrix] | None = None


def as_linearized(system: System, found: Weighing) -> System:
    """Return the linear system that stood in for an observation function, if there was one."""
    if found.linearized is None:
        return system
    observation, cross, offset = found.linearized
    return system._replace(observation=observation, cross=cross, offset=offset)


def with_own_matrices(filtered: Filtered, system: System) -> Filtered:
    """Replace the loop's copies of the system's matrices, so that they are never stored."""
    steps = cast(EvidenceStep, filtered.gains.steps)
    steps = steps._replace(transition=system.transition, observation=system.observation)
    return filtered._replace(gains=filtered.gains._replace(steps=cast(Step, steps)))


def belief_in(system: System, state: State) -> tuple[Belief, Matrix]:
    """Return what the state says of z, and u."""
    link = plus(state.covariance @ system.observation.T, system.cross)
    size = system.observation.shape[0]
    alone = system._replace(noise=system.form.zeros(size, size))
    covariance = innovation_variance(alone, state.covariance, link)
    return Belief(system.observation @ state.mean, covariance), link


def take_in(
    system: System, state: State, link: Matrix, evidence: Evidence
) -> tuple[State, Correction]:
    mean = state.mean + link @ evidence.gradient
    covariance = (state.covariance - link.sandwich(evidence.curvature)).symmetric()
    taken = EvidenceStep(system.transition, system.observation, link, evidence.curvature)
    correction = Correction(cast(Step, taken), evidence.gradient)
    return state._replace(mean=mean, covariance=covariance), correction


def _seen(system: System, before: State, after: State, link: Matrix, evidence: Evidence) -> Seen:
    """Describe the signal's part of z to the guard, with the curvature in the place of 1/w."""
    pick = system.form(selection(system.noise.shape[0], link.shape[1], 0))
    H, cross = pick @ system.observation, system.cross and system.cross @ pick.T
    precision = pick @ evidence.curvature.diagonal()
    innovation = (pick @ evidence.gradient) * reciprocal_of(precision)
    signal = system._replace(observation=H, cross=cross)
    seen = seen_by(signal, before.covariance, after.mean, innovation, precision)
    if link.shape[1] == 1:
        return seen
    # With several channels, the terms of u J uᵀ may be far larger than D.
    sizes = rowwise(link.map(abs), evidence.curvature.map(abs) @ link.map(abs).T)
    terms = seen.terms.map(larger, terms_of(H, sizes, None))
    return seen._replace(terms=terms, gain=link @ evidence.curvature @ pick.T)


@plain_tree
class MixtureUpdate:
    """The update rule of the nonlinear estimators.

    With an observation `function`, the system's H and offset are those of x itself, stacked on the
    colored noise. The function is linearized at the prediction, and then at each new estimate.
    """

    hypotheses: Hypotheses
    function: Callable[[Float[Array, " n"]], Float[Array, " m"]] | None = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def __call__(
        self, system: System, state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]:
        if self.function is None:
            return self._weigh(system, state, sample, observed)
        pick = system.form(selection(system.offset.shape[0], system.observation.shape[0], 0))
        belief = belief_in(system, state)[0]

        def around(shift: Matrix) -> tuple[State, Correction, Matrix]:
            weights, offset = self._tangent(system, pick @ (belief.mean + shift))
            seen = weights @ system.observation, system.cross and system.cross @ weights.T, offset
            tangent = system._replace(observation=seen[0], cross=seen[1], offset=offset)
            after, found = self._weigh(tangent, state, sample, observed)
            found = found._replace(details=found.details._replace(linearized=seen))
            return after, found, belief.covariance @ (weights.T @ found.residual)

        shift = system.form.zeros(*belief.mean.shape).carried()
        if self.iterations > 1:
            shift = jax.lax.fori_loop(
                1, self.iterations, lambda _, s: around(s)[2].carried(), shift
            )
        return around(shift)[:2]

    def _tangent(self, system: System, centred: Matrix) -> tuple[Matrix, Matrix]:
        """Linearize the function: how z follows from the system's outputs, and its offset."""
        function = cast(Callable[[Array], Array], self.function)
        x = (centred + system.offset).array()[:, 0]
        slopes = Dense(jax.jacfwd(function)(x))
        offset = Dense(function(x)[:, None]) - slopes @ centred
        colored = jnp.eye(system.observation.shape[0] - len(x))
        weights = Dense(jax.scipy.linalg.block_diag(slopes.array(), colored))
        return system.form(weights), system.form(offset)

    def _weigh(
        self, system: System, state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]:
        hypotheses, (belief, link) = self.hypotheses, belief_in(system, state)
        verdicts = hypotheses.verdicts(system, belief, sample, observed)
        expected = hypotheses.expected_presence(state.memory)
        prior = hypotheses.prior(expected)
        weights, density = posterior(prior, verdicts.log_densities)
        mean, doubt = verdicts.mixed(weights)
        evidence = Evidence(mean.gradient, (mean.curvature - doubt).symmetric())
        predicted, (state, correction) = state, take_in(system, state, link, evidence)
        seen = _seen(system, predicted, state, link, mean)
        details = Weighing(belief, expected, weights, verdicts.normal_scores(prior))
        state = state._replace(memory=state.memory and hypotheses.excess(weights))
        return state, correction._replace(log_density=density, details=details, seen=seen)
