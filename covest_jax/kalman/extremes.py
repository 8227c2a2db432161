"""What a filter's loop keeps of the sizes that it meets, for `rounding.py` to judge.

They are carried from step to step. Reading them off stored outputs would take as long as the loop.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from covest_jax.core.arrays import Tree, Values, epsilon
from covest_jax.kalman.beliefs import Belief, Correction, Plain, margin, whitened
from covest_jax.linalg import Form, Matrix, larger, map_matrices, rowwise

if TYPE_CHECKING:
    from covest_jax.kalman.system import System


def _largest(a: Tree, b: Tree) -> Tree:
    """Keep the larger of each entry, in two trees of matrices."""
    return map_matrices(lambda own, other: own.map(larger, other), a, b)


def _largest_of_all(each: Tree) -> Tree:
    """Keep the largest of each entry over the leading axis."""
    return jax.tree.map(lambda leaf: leaf.max(0), each)


def _total(each: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.sum(0), each)


def terms_of(rows: Matrix, variances: Matrix) -> Matrix:
    """Sum the sizes of the terms in the variance of each row times the state.

    That variance has a rounding error in proportion to this sum, however small it is itself.
    """
    return (rows * rows) @ variances


def with_jump(swing: Matrix, jump: Matrix) -> Matrix:
    """A factor lets a variance shrink by any amount. The mean's jump may then dwarf the mean."""
    return swing.map(lambda own, by: larger(abs(own), 2 * abs(by)), jump)


def reciprocal_of(variances: Matrix) -> Matrix:
    """A value that is known exactly has no deviation to judge it by, and gets 0."""
    return variances.map(lambda own: jnp.where(own > 0, jnp.reciprocal(1.0 * own), 0))


class Sizes(NamedTuple):
    """How far the means and the samples lie from the model's mean, as squared deviations."""

    swing: Matrix  # This is of each channel's sample, in deviations of its innovation.
    surprise: Matrix  # This is of each channel's innovation.
    level: Matrix  # This is of each output's estimate, in its own deviations.
    misfit: Matrix  # This is the sum of the surprises, where the others are largest values.

    @staticmethod
    def of(parts: tuple[Matrix, Matrix, Matrix], precision: Matrix, sureness: Matrix) -> "Sizes":
        """`parts` are the sample, its innovation and the estimate, each less the model's mean."""
        pairs = zip(jax.lax.stop_gradient(parts), (precision, precision, sureness), strict=True)
        swing, surprise, level = (own * own * weight for own, weight in pairs)
        return jax.lax.stop_gradient(Sizes(swing, surprise, level, surprise))

    def then(self, later: "Sizes") -> "Sizes":
        return _largest(self, later)._replace(misfit=self.misfit + later.misfit)

    def over_times(self) -> "Sizes":
        return _largest_of_all(self)._replace(misfit=_total(self.misfit))


class Fit(NamedTuple):
    """What the fit of a diffuse start's unknowns adds, after the loop."""

    terms: Values = 0.0  # This is the largest sum of the terms of E β, in deviations of a sample.
    weakest: Values = 0.0  # This is the relative error in the direction that is shown least.
    early: Values = 0.0  # This is that error at its worst, while the samples were few.


class Seen(NamedTuple):
    """What an update tells of its sample. Each column has an entry for each channel."""

    weight: Matrix  # This is the sum of the squares in its row of H.
    terms: Matrix  # These are the terms of the predicted variance of the sample's signal.
    precision: Matrix  # This is 1/w.
    share: Matrix  # This is the part of w that the signal makes up.
    offset: Matrix
    swing: Matrix  # This is what the state adds to the offset.
    innovation: Matrix


class Extremes(NamedTuple):
    """The largest values so far, as columns with an entry for each channel or each output."""

    #: These two are for rows of H of length 1, so that they compare from time to time.
    terms: Matrix
    precision: Matrix
    offset: Matrix  # This is the square of each channel's offset, over w.
    shrinking: Matrix  # These are the terms of each output's variance, over that variance.
    centre: Matrix  # This is the square of the model's mean, over that variance.
    sizes: Sizes
    #: These two are sums, and no largest values: of the shares, and of their terms.
    renewal: Matrix
    strain: Matrix
    fit: Fit | None = None

    @staticmethod
    def none(form: Form, channels: int, outputs: int) -> "Extremes":
        m, d = form.zeros(channels, 1), form.zeros(outputs, 1)
        return Extremes(m, m, m, d, d, Sizes(m, m, d, m), m, m)

    @staticmethod
    def of(
        seen: Seen, terms: Matrix, variances: Matrix, centre: Matrix, swing: Matrix
    ) -> "Extremes":
        """Describe one step, whose estimate is centre + swing with those variances and terms."""
        given = jax.lax.stop_gradient((seen, terms, variances, centre, swing))
        seen, terms, variances, centre, swing = given
        channels = seen.terms * reciprocal_of(seen.weight), seen.precision * seen.weight
        sureness = reciprocal_of(variances)
        # A variance that has cancelled to nothing has lost all its digits.
        shrinking = terms.map(lambda own, v: jnp.where(own > 0, own / larger(0, v), 0), variances)
        sizes = Sizes.of((seen.swing, seen.innovation, swing), seen.precision, sureness)
        offset, centre = seen.offset * seen.offset * seen.precision, centre * centre * sureness
        sums = seen.share, seen.terms * seen.precision
        return Extremes(*channels, offset, shrinking, centre, sizes, *sums)

    def then(self, later: "Extremes") -> "Extremes":
        renewal, strain = self.renewal + later.renewal, self.strain + later.strain
        sizes = self.sizes.then(later.sizes)
        return _largest(self, later)._replace(sizes=sizes, renewal=renewal, strain=strain)

    def since(self, earlier: "Extremes") -> "Extremes":
        """Keep the sums of the gains over the steps after `earlier`."""
        renewal, strain = self.renewal - earlier.renewal, self.strain - earlier.strain
        return self._replace(renewal=renewal, strain=strain)

    def over_times(self) -> "Extremes":
        """Join those that have one value per time."""
        sizes, (renewal, strain) = self.sizes.over_times(), _total((self.renewal, self.strain))
        return _largest_of_all(self)._replace(sizes=sizes, renewal=renewal, strain=strain)


def watched(
    system: "System",
    prior: Belief,
    posterior: Belief,
    correction: Correction,
    sample: Matrix,
    so_far: Extremes,
) -> tuple[tuple[Matrix, Matrix], Extremes]:
    """Return the `terms` and the `precision` of a `Rounding`, and the extremes with this step."""
    given = jax.lax.stop_gradient((prior[:2], posterior[:2], correction._replace(details=None)))
    before, after, correction = type(prior)(*given[0]), type(prior)(*given[1]), given[2]
    (innovation, H, noise, _), C = correction.linear, jax.lax.stop_gradient(system.output)
    variances, noise = before.covariance.diagonal().map(abs), noise.diagonal()
    sampled, terms = terms_of(H, variances), terms_of(C, variances)
    # A diffuse start gives the mean further columns, which have units of their own.
    mean, earlier, residual = (own[:, :1] for own in (after.mean, before.mean, correction.residual))
    swing, share = C @ mean, correction.explained * correction.precision
    if not isinstance(prior, Plain):
        swing = with_jump(swing, C @ (mean - earlier))
    elif H.shape[0] > 1:
        # The margin in one channel's w is an error in what the others are told.
        margins = sampled.map(lambda own, R: 1.0 * (margin() * own > R), noise).sum()
        sampled = sampled.scaled(jnp.where(margins > 0, 8, 1))
        # Channels that nearly repeat each other get large gains, which carry the rounding of w.
        gain = whitened(correction.whitener and correction.whitener.T, (C @ correction.gain).T).T
        terms = terms.map(larger, terms_of(gain, sampled))
    # A sample with no noise may repeat what is known. Its w is then a margin, and says nothing.
    gained = system.process_noise.diagonal()[: system.size - system.traits.appended].sum()
    precision = correction.precision.map(lambda own, R: jnp.where(R + gained > 0, own, 0), noise)
    offset = sample - innovation - H @ earlier if system.context else system.offset[:, :1]
    # The state of a kernel that is known by its covariance alone changes its unit as H does.
    weight = noise.map(jnp.ones_like) if system.traits.appended else rowwise(H, H.T)
    sampled = sampled.map(lambda own, d: jnp.where(d != 0, own, 0), correction.precision)
    seen = Seen(weight, sampled, precision, share, offset, H @ mean, residual)
    now = Extremes.of(seen, terms, after.variances_of(C), system.mean, swing)
    return (terms, precision), so_far.then(now)


def spoilt_if_negative(prior: Plain, posterior: Plain, correction: Correction) -> Plain:
    """A kernel that is given by its factors may fail to be a covariance. NaN reports that."""
    terms = terms_of(correction.linear.matrix, prior.covariance.diagonal().map(abs))
    deficit = correction.linear.observed * (correction.explained + terms.scaled(epsilon() ** 0.5))
    spoilt = jnp.where((deficit.array() < 0).any(), jnp.nan, 1.0)
    return posterior._replace(covariance=posterior.covariance.scaled(spoilt).symmetric())
