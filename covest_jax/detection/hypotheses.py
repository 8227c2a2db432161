"""What one sample may hold: the signal or not in each channel, and an outlier or not.

Under each hypothesis the sample gives an ordinary update. A few are computed one by one, which runs
twice as fast. Many share a leading axis.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from covest_jax.core.arrays import Values, epsilon, float_type
from covest_jax.core.jit import plain_tree
from covest_jax.kalman.beliefs import Belief, Correction, Linearized, channel_log_densities
from covest_jax.linalg import Dense, Form, Matrix, Unrolled, form_for, form_of, plus, take

#: A column with an entry for each hypothesis.
Weights = Matrix
#: A column with the probability that the signal is present, for each independent U of a sample.
Presence = Matrix


def groups(weights: Weights) -> list[Values]:
    """List the weights as `beliefs.expected` takes them."""
    if isinstance(weights, Unrolled):
        return [row[0] for row in weights.rows]
    return [weights.array()[..., 0]]


class Verdicts(NamedTuple):
    """The update under each hypothesis, or under all of them at once."""

    updates: list[tuple[Belief, Correction]]
    present: list[Matrix]  # Each is a column, with 1 for the channels that hold the signal.

    @property
    def corrections(self) -> list[Correction]:
        return [correction for _, correction in self.updates]

    @property
    def usual(self) -> Correction:
        """The first hypothesis has the signal in every channel, and no outlier."""
        return take(self.corrections[0], 0)

    @property
    def log_densities(self) -> Weights:
        each = [own.log_density for own in self.corrections]
        return Dense(each[0][:, None]) if each[0].ndim else Unrolled([each]).T

    def normal_scores(self, prior: Weights) -> Float[Array, " m"]:
        """Give each channel's quantile in the mixture, given earlier channels, as a z-score."""
        d, e = (
            jnp.concatenate([own.array().reshape(-1, own.shape[0]) for own in each])
            for each in zip(
                *((own.precision, own.residual) for own in self.corrections), strict=True
            )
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
    top = functools.reduce(jnp.maximum, groups(possible))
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

    def expected_presence(self, excess: Matrix | None) -> Presence:
        """Predict U, from how far the last U's probability exceeded p."""
        p = self.form.constant(np.ones((self.chains, 1))) if self.p is None else self.form(self.p)
        return p if excess is None else p + self.form(excess).scaled(self.memory)

    def excess(self, weights: Weights) -> Matrix:
        return (self.presence(weights) - self.expected_presence(None)).dense()

    def prior(self, presence: Presence) -> Weights:
        weights = self.factor(presence, presence.map(lambda own: 1 - own))
        if self.outliers is None:
            return weights
        struck, chance = self._table[:, -1:], self.outliers[0]
        if_struck = self.form.constant(struck).scaled(chance)
        if_spared = self.form.constant(1 - struck).scaled(1 - chance)
        return weights * (if_struck + if_spared)

    def factor(self, if_present: Presence, if_absent: Presence) -> Weights:
        """Multiply, over the chains, the factors for the value that each hypothesis gives U."""
        present = self._table[:, :-1]
        each = (
            self.form.constant(present * own) @ if_present
            + self.form.constant((1 - present) * own) @ if_absent
            for own in np.eye(self.chains)
        )
        return functools.reduce(operator.mul, each)

    def presence(self, weights: Weights) -> Presence:
        return self.form.constant(self._table[:, :-1].T) @ weights

    def dropout_probability(self, weights: Weights) -> Presence:
        return self.form.constant(1 - self._table[:, :-1].T) @ weights

    def outlier_probability(self, weights: Weights) -> Matrix:
        return self.form.constant(self._table[:, -1:].T) @ weights

    def verdicts(
        self, belief: Belief, signal: Linearized, colored: Matrix | None, sample: Matrix
    ) -> Verdicts:
        """`signal` is linearized without the colored noise, which is `colored` times the state."""
        form, m = form_of(belief.mean), sample.shape[0]
        # Without noise, an absent signal is a point mass, for which a narrow density stands in.
        width = jax.lax.stop_gradient(belief.variances_of(signal.matrix).map(abs))

        def supposing(answers: Values) -> tuple[tuple[Belief, Correction], Matrix]:
            present = form(Unrolled([[answers[i % self.chains]] for i in range(m)]))
            absent = form(Unrolled([[1 - answers[i % self.chains]] for i in range(m)]))
            innovation = present * signal.innovation + absent * sample
            innovation = innovation if colored is None else innovation - colored @ belief.mean
            noise = signal.noise + (absent * width).scaled(epsilon() ** 2).as_diagonal()
            noise = noise + form(self.outliers[1]).scaled(answers[-1]) if self.outliers else noise
            H = plus(present * signal.matrix, colored)
            return belief.conditioned(Linearized(innovation, H, noise, signal.observed)), present

        if self.form.unrolled:
            found = [supposing(answers) for answers in self._table.tolist()]
        else:
            found = [jax.vmap(supposing)(self._table.astype(float_type()))]
        return Verdicts([own for own, _ in found], [present for _, present in found])
