"""The guard against lost digits: how far rounding may have moved a result.

Every sum has a rounding error in proportion to its terms. An update subtracts one covariance from
another, so a variance that shrinks a thousandfold loses three digits. A mean loses as many as it
lies deviations from 0, and more if the filter remembers its errors for many steps. The loop
records those sizes as `Extremes`, and this module turns them into errors. Its small constants were
measured to make them nearly always upper bounds, which `tests/net/test_hostile.py` checks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.core.arrays import Flags, Values, epsilon, float_type
from covest_jax.kalman.beliefs import least_noise, margin
from covest_jax.kalman.extremes import Extremes, Fit
from covest_jax.kalman.step import Kalman
from covest_jax.kalman.system import System
from covest_jax.linalg import Matrix, rowwise, take, whiten

#: A result is refused if its error may exceed this.
MOST_LOST = 0.01
#: In float64, a variance whose error may exceed this is found again from a factor, if it can be.
FACTORED_ABOVE = 1e-6
# Outside these, products of variances and their reciprocals leave the range of float32.
_SMALLEST_VARIANCE, _LARGEST_VARIANCE = 1e-26, 1e28


class Lost(NamedTuple):
    """Errors from rounding. That of a mean is in its deviations, and the others are relative."""

    range: Values = 0.0  # This is 1 if the variances leave the range of the floats.
    variances: Values = 0.0
    unknowns: Values = 0.0  # This is the error in what the samples say of a diffuse start.
    means: Values = 0.0

    def array(self) -> Float[Array, " 4"]:
        return jax.lax.stop_gradient(jnp.stack([jnp.asarray(own, float_type()) for own in self]))


def growth(memory: Values, moves: Flags) -> Values:
    """Find how many roundings add up in a mean that remembers so many steps.

    They add as a random walk does, but a transition that is not the identity repeats its error.
    """
    return jnp.sqrt(memory) + memory * jnp.where(moves, 0.25, 0.01)


def has_full_rank(covariance: Matrix) -> Bool[Array, ""]:
    """Whether every combination of the channels has a variance that rounding cannot explain."""
    shrinking = (whiten(covariance)[1] * covariance.diagonal()).array()
    return ((shrinking > 0) & (shrinking < 0.01 / epsilon())).all()


class Rounding(NamedTuple):
    """What a loop over `length` steps of a system leaves for the guard."""

    system: System
    extremes: Extremes
    length: Values
    #: For later passes, these give each time's terms of each output's predicted variance, the 1/w
    #: by which each channel is judged, and the diagonal of D after the update.
    terms: Matrix | None = None
    precision: Matrix | None = None
    variances: Matrix | None = None
    #: A parallel scan loses digits in its own way, and measures this relative error in D.
    measured: Values = 0.0

    @property
    def memory(self) -> Values:
        """The number of steps over which an estimate averages."""
        system, renewal, steps = self.system, self.extremes.renewal.max(), self.length
        if system.resumed:
            # A stream may have any number of steps behind it. Only a diffuse start counts them.
            columns = system.unknowns and system.unknowns.columns
            steps = steps + columns.earlier.max() if columns else jnp.where(renewal > 0, 1e5, 1)
            return jnp.maximum(steps / (1 + steps * renewal / self.length), 1)
        # Each state takes some samples to learn, which says nothing of the later memory.
        start = system.size * jnp.log1p(1.5 * steps / (1 + renewal))
        return jnp.maximum(steps / (1 + jnp.maximum(renewal - start, renewal / 4)), 1)

    def _growth(self, memory: Values) -> Values:
        transition = jax.lax.stop_gradient(take(self.system.transition, 1))
        change = transition - self.system.form.identity(self.system.size)
        return growth(memory, change.map(abs).sum() != 0)

    def _by_shrinking(self, factor: Values) -> Values:
        """Find the error of a variance that shrank by this factor. A root loses half as much."""
        if self.system.care.factored:
            # The bound is seldom reached, and in float64 a refusal leaves nothing to turn to.
            return epsilon() * jnp.sqrt(factor) / (2 if float_type() == jnp.float32 else 16)
        roundings = 2 if self.system.form.unrolled else 4  # A larger state has longer sums.
        return roundings * epsilon() * factor

    @property
    def _in_gains(self) -> Values:
        """The error that the largest variance leaves may meet the smallest."""
        by_terms = self._by_shrinking((self.extremes.terms * self.extremes.precision).max())
        if self.system.care.factored and float_type() == jnp.float64 and self.precision:
            # Samples with no noise may nearly repeat, and do no harm. So most samples decide.
            each = jnp.where(self.precision.array() > 0, self.precision.array(), jnp.nan)
            usual = jnp.nan_to_num(jnp.nanquantile(each, 0.25, 0, method="lower"))
            most = (self.extremes.terms.array() * usual).max() * jnp.max(self._weight)
            by_terms = jnp.where(self.lacks_noise, self._by_shrinking(most), by_terms)
        return jnp.maximum(by_terms, 16 * self.measured)

    def _drift(self, memory: Values) -> tuple[Values, Values]:
        """Find the errors that build up in a variance and in a mean, if terms cancel at every step.

        They do where the samples tell a sum of two slow parts far better than either part. The
        filter then keeps each step's error, and samples that stay off its model pull on them all.
        """
        if self.system.care.factored:
            return 0.0, 0.0
        extremes = self.extremes
        excess = (extremes.strain - extremes.renewal.scaled(1 + 2 * margin())).max()
        excess = jnp.maximum(excess, 0) / self.length
        misfit = jnp.maximum(jnp.sqrt(extremes.sizes.misfit.max() / self.length) - 1, 0)
        in_variance = epsilon() * excess * memory**1.5
        return in_variance, in_variance * jnp.sqrt(memory) * misfit

    @property
    def _leaves_range(self) -> Flags:
        if float_type() == jnp.float64:
            return False
        terms = self.extremes.terms.array()
        noise = self.system.noise.diagonal().array().reshape(-1, *terms.shape).max(0)
        both = jnp.stack([terms, noise])
        is_inside = (both > _SMALLEST_VARIANCE) & (both < _LARGEST_VARIANCE) | (both == 0)
        return ~(is_inside & (terms + noise > 0)).all()

    @property
    def lacks_noise(self) -> Bool[Array, ""]:
        """Whether a channel, or a combination of them, has no noise, so that a variance may be 0.

        Errors are then judged by the deviations of the innovations. A factor in float64 is the last
        resort, so there a noise far below every innovation counts as none.
        """
        noise = jax.lax.stop_gradient(self.system.noise)
        lacks = noise.diagonal().array() == 0
        if self.system.care.factored and float_type() == jnp.float64:
            scaled = (noise.diagonal() * self.extremes.precision).array()
            lacks |= scaled < epsilon() ** 0.75 * self._weight
        found = lacks.any() if noise.shape[0] == 1 else lacks.any() | ~has_full_rank(take(noise, 0))
        colored = self.system.has_colored_noise
        return found if colored is None else found & ~colored

    @property
    def _weight(self) -> Values:
        """The sum of the squares in each row of H. That of a function is not known here."""
        H = jax.lax.stop_gradient(self.system.observation)
        return 0.0 if self.system.traits.has_function else rowwise(H, H.T).array()

    def _in_samples(self, repeated: Values) -> Values:
        """Find the rounding of a predicted sample, in deviations of its innovation."""
        extremes, fit = self.extremes, self.extremes.fit or Fit()
        swing = jnp.sqrt(extremes.sizes.swing.max()) * repeated
        swing += 4 * jnp.sqrt(extremes.precision.max()) if self.system.care.logged else 0
        return epsilon() / 2 * (jnp.sqrt(extremes.offset.max()) + swing + fit.terms)

    def of_likelihood(self) -> Lost:
        """Judge the innovations, and the likelihood that follows from them.

        An error of 1% in one w moves a likelihood by under 0.01. But a wild sample dwarfs all other
        terms, and then its own must be right to a thousandth.
        """
        system, fit, memory = self.system, self.extremes.fit or Fit(), self.memory
        square = self.extremes.sizes.surprise.max()
        variances = (0.25 + 10 * square / (square + 1000)) * self._in_gains
        drift, pull = self._drift(memory)
        variances += 0.3 * drift + 2 * pull
        means = self._in_samples(self._growth(memory)) / (1 + jnp.sqrt(square) / 20)
        if system.care.strict:
            # A fit takes differences of the likelihood. It must also end where the smoother works.
            can_factor = not (system.care.factored or system.traits.appended)
            variances *= MOST_LOST / FACTORED_ABOVE if can_factor else 1
            means *= 30 * jnp.sqrt(memory)
        return Lost(self._leaves_range, variances, jnp.maximum(fit.weakest, fit.early), means)

    def of_estimates(self, shrinking: Values | None = None) -> Lost:
        """Judge estimates whose variances are that far below their terms, or else the filter's."""
        extremes, factored, memory = self.extremes, self.system.care.factored, self.memory
        fit, rule = extremes.fit or Fit(), type(self.system.update) is not Kalman
        lacks_noise, repeated, in_gains = self.lacks_noise, self._growth(memory), self._in_gains
        most = extremes.shrinking.max() if shrinking is None else shrinking
        own = self._by_shrinking(most) * (2 if rule else 1)  # A rule's update has further products.
        if self.system.has_colored_noise is not None:
            # Where white noise is lacking, an update adds a little, and that adds to a variance.
            least = least_noise() if factored else margin()
            terms = least * extremes.terms.max() * jnp.max(self._weight)
            is_added = self.system.noise.diagonal().array().min() < terms
            own += jnp.where(is_added, (2 if factored else 4) * least * most, 0)
        variances = jnp.where(lacks_noise, in_gains, jnp.maximum(own, in_gains / 4))
        # The model's own mean passes through no step, so its rounding does not grow.
        level = jnp.sqrt(extremes.sizes.level.max()) * repeated + jnp.sqrt(extremes.centre.max())
        level = jnp.where(lacks_noise, 0, level) + fit.terms * jnp.sqrt(memory)
        # An error in a gain moves the mean in proportion to the innovation. A wild one also throws
        # the states that no output shows.
        surprise = jnp.sqrt(extremes.sizes.surprise.max())
        moved = 0.15 * surprise + 2 * jnp.maximum(surprise - 6, 0)
        means = jnp.maximum(epsilon() / 2 * level, self._in_samples(repeated))
        means += moved * (fit.weakest + in_gains)
        if shrinking is not None and not factored:
            # A smoother carries a wild jump back, to estimates that may be far surer than a sample.
            in_filter = jnp.where(lacks_noise, 0, self._by_shrinking(extremes.shrinking.max()))
            carried = (5 * in_gains + jnp.sqrt(in_gains * in_filter) / 3) * (16 if rule else 1)
            means += jnp.maximum(surprise - 100, 0) * carried
        unknowns = jnp.maximum(fit.weakest, fit.early)
        # The pull comes from errors in the variances, so it has their remedies.
        drift, pull = self._drift(memory)
        variances += epsilon() / 2 * repeated + 3 * drift + 8 * pull
        return Lost(self._leaves_range, variances, unknowns, means)

    def of_errors(self, cancelling: Values) -> Lost:
        """Judge mean squared errors of these gains, which are that far below their terms."""
        # The bias is the difference of the two models' means.
        sizes = self._growth(self.memory) * cancelling + jnp.sqrt(self.extremes.centre.max()) / 2
        lost = epsilon() * jnp.where(self.lacks_noise, 0, sizes)
        return Lost(self._leaves_range, self._in_gains / 4, 0.0, lost)


def shrinking_of(terms: Matrix, variances: Matrix) -> Values:
    """Find how far any of the variances lies below its terms."""
    sizes, found = jax.lax.stop_gradient((terms.array(), variances.array()))
    return jnp.where(sizes > 0, sizes / jnp.maximum(found, 0), 0).max(initial=0)
