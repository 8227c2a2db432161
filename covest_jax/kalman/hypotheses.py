"""What one sample may hold: the signal or not in each channel, and an outlier or not.

A sample depends on the state through z, which is its signal part stacked on its colored noise.
Given a Gaussian belief about z, each hypothesis is an ordinary update. A few are computed one by
one, which runs twice as fast. Many share a leading axis, as matrices that vary in time do.
"""

import functools
import itertools
import operator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from covest_jax.core.arrays import Values, epsilon, float_type
from covest_jax.core.jit import plain_tree
from covest_jax.kalman.filter import update
from covest_jax.kalman.forward import channel_log_densities, log_density
from covest_jax.kalman.steps import KalmanStep
from covest_jax.kalman.system import State, System
from covest_jax.linalg import (
    Dense,
    Form,
    Matrix,
    Unrolled,
    form_for,
    form_of,
    inverse,
    selection,
    side_by_side,
    whiten,
)

#: A column with an entry for each hypothesis.
Weights = Matrix
#: A column with the probability that the signal is present, for each independent U of a sample.
Presence = Matrix


class Belief(NamedTuple):
    mean: Matrix
    covariance: Matrix


class Evidence(NamedTuple):
    """How a log-likelihood, averaged over a belief, changes with the belief's mean."""

    gradient: Matrix  # g
    curvature: Matrix  # J, which is minus the Hessian.

    def moved(self, shift: Matrix, widening: Matrix) -> "Evidence":
        """Return the evidence that the same Gaussian likelihood gives to another belief."""
        form, (gradient, curvature) = form_of(self.curvature), self
        shrink = form(inverse(form.identity(shift.shape[0]) + curvature @ widening))
        return Evidence(shrink @ (gradient - curvature @ shift), (shrink @ curvature).symmetric())


def _groups(weights: Weights) -> list[Values]:
    if isinstance(weights, Unrolled):
        return [row[0] for row in weights.rows]
    return [weights.array()[..., 0]]


def _expected(weights: Weights, each: list[Matrix]) -> Matrix:
    terms = map(lambda own, weight: own.scaled(weight), each, _groups(weights))
    total = functools.reduce(operator.add, terms)
    return total if len(each) == weights.shape[0] else jax.tree.map(lambda leaf: leaf.sum(0), total)


def _spread(weights: Weights, each: list[Matrix]) -> tuple[Matrix, Matrix]:
    """Return the mean and the covariance of a column that depends on the hypothesis."""
    mean = _expected(weights, each)
    return mean, _expected(weights, [((own - mean) @ (own - mean).T).mirror() for own in each])


class Surrogate(NamedTuple):
    """A Gaussian sample of z that stands in for a real one, whichever hypothesis holds."""

    observation: Matrix
    noise: Matrix
    sample: Matrix
    doubt: Matrix  # This is the covariance of `sample` over the hypotheses.


class Verdicts(NamedTuple):
    """The update, innovation and noise under each hypothesis, or under all of them at once."""

    steps: list[KalmanStep]
    innovations: list[Matrix]
    noises: list[Matrix]

    @property
    def log_densities(self) -> Weights:
        pairs = zip(self.steps, self.innovations, strict=True)
        each = [log_density(step.precision, e) for step, e in pairs]
        return Dense(each[0][:, None]) if each[0].ndim else Unrolled([each]).T

    def _weighted(self) -> list[Matrix]:
        """Return the matrices that turn each hypothesis's innovation into its gradient."""
        return [(step.precision * step.observation).T for step in self.steps]

    def _of_innovations(self, maps: list[Matrix]) -> list[Matrix]:
        return [own @ e for own, e in zip(maps, self.innovations, strict=True)]

    def _of_observations(self, maps: list[Matrix]) -> list[Matrix]:
        return [own @ step.observation for own, step in zip(maps, self.steps, strict=True)]

    def mixed(self, weights: Weights) -> tuple[Evidence, Matrix]:
        """Return the mean of their evidence, and the covariance of their gradients."""
        weighted = self._weighted()
        gradient, doubt = _spread(weights, self._of_innovations(weighted))
        curvatures = [own.mirror() for own in self._of_observations(weighted)]
        return Evidence(gradient, _expected(weights, curvatures)), doubt

    def surrogate(self, belief: Belief, weights: Weights) -> Surrogate:
        """Make the sample whose evidence to this belief is the mean of theirs.

        It is the mean over the hypotheses of F y, where F turns an innovation into a gradient.
        The part of F H z that varies with the hypothesis counts as more noise. That noise is a sum
        of squares, so rounding cannot make it negative, however wide the belief is.
        """
        form, margin = form_of(belief.covariance), 4 * belief.mean.shape[0] * epsilon()
        weighted = self._weighted()
        # Any mixing of the rows gives the same evidence. This one keeps them apart and near 1.
        curvatures = self._of_observations(weighted)
        ridge = _expected(weights.map(jnp.ones_like), curvatures).diagonal().scaled(margin)
        ridged = _expected(weights, curvatures).symmetric() + ridge.as_diagonal()
        whitener, sizes = whiten(jax.lax.stop_gradient(ridged))
        mixing = form(sizes.as_diagonal() if whitener is None else sizes * whitener)
        maps = [mixing @ own for own in weighted]

        each = self._of_observations(maps)
        observation = _expected(weights, each)
        noises = [
            (F if step.whitener is None else F @ step.whitener).sandwich(R)
            + (own - observation).sandwich(belief.covariance)
            for F, step, R, own in zip(maps, self.steps, self.noises, each, strict=True)
        ]
        noise = _expected(weights, noises)
        # A row that repeats another, or that says nothing, must not pass for a perfect sample.
        rounding = noise.diagonal().scaled(margin) + belief.covariance.diagonal().scaled(epsilon())
        if whitener is not None:
            # Where the ridge makes up a pivot, the row is rounding alone, and noise must drown it.
            share = form(sizes * ((whitener * whitener) @ ridge))
            rounding = rounding + share * share * form(sizes)
        noise = noise + jax.lax.stop_gradient(rounding.map(abs)).as_diagonal()
        innovation, doubt = _spread(weights, self._of_innovations(maps))
        sample = observation @ belief.mean + innovation
        return Surrogate(observation, noise.symmetric(), sample, doubt)

    def normal_scores(self, prior: Weights) -> Float[Array, " m"]:
        """Give each channel's quantile in the mixture, given earlier channels, as a z-score."""
        d, e = (
            jnp.concatenate([own.array().reshape(-1, own.shape[0]) for own in each])
            for each in ([step.precision for step in self.steps], self.innovations)
        )
        densities = channel_log_densities(d, e)
        earlier = jnp.cumsum(densities, 1) - densities
        weights = posterior(prior.dense(), Dense(earlier.T[..., None]))[0].array()[..., 0].T
        z = e * jnp.sqrt(jnp.where(d > 0, d, 1))
        below, above = ((weights * ndtr(side * z)).sum(0) for side in (1, -1))
        tail = ndtri(jnp.clip(jnp.minimum(below, above), np.finfo(float_type()).tiny, 0.5))
        return jnp.where((d > 0).any(0), jnp.where(below < above, tail, -tail), jnp.nan)


def posterior(prior: Weights, log_densities: Weights) -> tuple[Weights, Values]:
    """Return the weights and the mixture's log-density. Both are smooth at a prior of 0."""
    possible = log_densities.map(
        lambda density, chance: jnp.where(chance > 0, density, -jnp.inf), prior
    )
    top = functools.reduce(jnp.maximum, _groups(possible))
    top = jax.lax.stop_gradient(top if isinstance(possible, Unrolled) else top.max(-1))
    most = np.log(np.finfo(float_type()).max) / 4
    gaps = log_densities - Unrolled([[top]])
    joint = prior * gaps.map(lambda gap: jnp.exp(jnp.minimum(gap, most)))
    total = Unrolled([[joint.sum()]])
    return joint.map(jnp.divide, total), top + jnp.log(total.sum())


@plain_tree
class Hypotheses:
    """The ways in which a sample may arise.

    Attributes:
        p: a column with the probability of each independent U, or `None` if all are 1.
        memory: the correlation of U with U at the time before, if it has any.
        outliers: their probability and their variance, if there are any.
    """

    p: Matrix | None
    memory: Values | None
    outliers: tuple[Values, Matrix] | None
    chains: int = eqx.field(static=True)

    @property
    def _table(self) -> np.ndarray:
        """Each row is one hypothesis: every U, and then whether there is an outlier."""
        choices = [(1, 0) if self.p else (1,)] * self.chains + [(0, 1) if self.outliers else (0,)]
        return np.array(list(itertools.product(*choices)), float)

    @property
    def form(self) -> Form:
        return form_for(len(self._table), self.chains)

    def _constant(self, values: np.ndarray) -> Matrix:
        if self.form.unrolled:
            return Unrolled(values.tolist())
        return Dense(jnp.asarray(values, float_type()))

    def expected_presence(self, excess: Matrix | None) -> Presence:
        """Predict U, from how far the last U's probability exceeded p."""
        p = self._constant(np.ones((self.chains, 1))) if self.p is None else self.form(self.p)
        return p if excess is None else p + self.form(excess).scaled(self.memory)

    def excess(self, weights: Weights) -> Matrix:
        return (self.presence(weights) - self.expected_presence(None)).dense()

    def prior(self, presence: Presence) -> Weights:
        weights = self.factor(presence, presence.map(lambda own: 1 - own))
        if self.outliers is None:
            return weights
        struck, chance = self._table[:, -1:], self.outliers[0]
        if_struck = self._constant(struck).scaled(chance)
        if_spared = self._constant(1 - struck).scaled(1 - chance)
        return weights * (if_struck + if_spared)

    def factor(self, if_present: Presence, if_absent: Presence) -> Weights:
        """Multiply, over the chains, the factors for the value that each hypothesis gives U."""
        present = self._table[:, :-1]
        each = (
            self._constant(present * own) @ if_present
            + self._constant((1 - present) * own) @ if_absent
            for own in np.eye(self.chains)
        )
        return functools.reduce(operator.mul, each)

    def presence(self, weights: Weights) -> Presence:
        return self._constant(self._table[:, :-1].T) @ weights

    def dropout_probability(self, weights: Weights) -> Presence:
        return self._constant(1 - self._table[:, :-1].T) @ weights

    def outlier_probability(self, weights: Weights) -> Matrix:
        return self._constant(self._table[:, -1:].T) @ weights

    def verdicts(
        self, system: System, belief: Belief, sample: Matrix, observed: Matrix
    ) -> Verdicts:
        """Update a belief about z. The system's offset is the mean of z's signal part."""
        form, m = system.form, sample.shape[0]
        # Without noise, an absent signal is a point mass, for which a narrow density stands in.
        variances = form(selection(m, belief.mean.shape[0], 0)) @ belief.covariance.diagonal()
        width = jax.lax.stop_gradient(variances.map(abs).scaled(epsilon() ** 2)).as_diagonal()

        def supposing(*answers: Values) -> tuple[KalmanStep, Matrix, Matrix]:
            present = form(Unrolled([[answers[i % self.chains]] for i in range(m)]))
            H, noise = present.as_diagonal(), system.noise + width
            H = H if belief.mean.shape[0] == m else side_by_side([H, form.identity(m)])
            if self.outliers:
                noise = noise + form(self.outliers[1]).scaled(answers[-1])
            case = system._replace(
                observation=H, cross=None, noise=noise, offset=present * system.offset
            )
            taken, innovation, *_ = update(case, State(*belief, None), sample, observed)[1]
            return cast(KalmanStep, taken), innovation, noise

        if self.form.unrolled:
            groups = self._table.tolist()
        else:
            groups = [list(self._table.T.astype(float_type()))]
        steps, innovations, noises = zip(*(supposing(*answers) for answers in groups), strict=True)
        return Verdicts(list(steps), list(innovations), list(noises))
