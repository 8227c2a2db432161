"""What a filter's loop keeps of the sizes that it meets, for `rounding.py` to judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from covest_jax.core.arrays import Values
from covest_jax.linalg import Form, Matrix


def larger(a: Values, b: Values) -> Values:
    """Act as `jnp.maximum` does, without its care for NaN, which would slow a small loop."""
    return jnp.where(b > a, b, a)


def terms_of(rows: Matrix, variances: Matrix, cross: Matrix | None) -> Matrix:
    """Sum the sizes of the terms in the variance of each row times the state.

    That variance has a rounding error in proportion to this sum, however small it is itself.
    """
    terms = (rows * rows) @ variances
    return terms if cross is None else terms + (rows.map(abs) @ cross.map(abs)).diagonal()


class Fit(NamedTuple):
    """What the fit of a diffuse start's unknowns adds, after the loop."""

    terms: Values = 0.0  # The largest sum of the terms of E β, in deviations of an innovation.
    weakest: Values = 0.0  # The relative error in the direction that the samples show least.
    early: Values = 0.0  # That error at its worst, while the samples were few.


class Extremes(NamedTuple):
    """The largest values at any sample so far. Each is a column with an entry for each channel."""

    terms: Matrix  # These are the terms of the predicted variance of the sample's signal.
    precision: Matrix  # This is 1/w.
    offset: Matrix  # This is the square of the sample's mean, over w.
    swing: Matrix  # This is the square of what the state adds to that mean, over w.
    surprise: Matrix  # This is the square of the innovation, over w.
    #: The sum of the shares that the samples had in the estimate. It is not a largest value.
    renewal: Matrix
    fit: Fit | None = None

    @staticmethod
    def none(form: Form, channels: int) -> "Extremes":
        zero = form.zeros(channels, 1)
        return Extremes(zero, zero, zero, zero, zero, zero)

    @staticmethod
    def of(terms: Matrix, explained: Matrix, precision: Matrix, *parts: Matrix) -> "Extremes":
        """Describe one sample, whose `parts` are its offset, its swing and its innovation.

        `explained` is the predicted variance of its signal.
        """
        sampled = terms.map(lambda own, weight: jnp.where(weight != 0, own, 0), precision)
        offset, swing, surprise = (own * own * precision for own in parts)
        found = Extremes(sampled, precision, offset, swing, surprise, explained * precision)
        return jax.lax.stop_gradient(found)

    def then(self, later: "Extremes") -> "Extremes":
        largest: PyTree = (a.map(larger, b) for a, b in zip(self[:5], later[:5], strict=True))
        return Extremes._make([*largest, self.renewal + later.renewal, None])

    def over_times(self) -> "Extremes":
        """Join those that have one value per time."""
        largest = jax.tree.map(lambda leaf: leaf.max(0), self)
        return largest._replace(renewal=jax.tree.map(lambda leaf: leaf.sum(0), self.renewal))
