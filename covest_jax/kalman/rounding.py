"""The guard against lost digits: how far rounding may have moved a result.

Every sum has a rounding error in proportion to its terms. An update subtracts one covariance from
another, so a variance that shrinks a thousandfold loses three digits. A mean loses as many as it
lies deviations from 0, and more if the filter remembers its errors for many steps. The loop
records those sizes as `Extremes`, and this module turns them into errors. Its small constants make
them upper bounds, which `tests/net/test_hostile.py` checks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Flags, Indices, Values, epsilon, float_type
from covest_jax.kalman.extremes import Extremes, Fit
from covest_jax.kalman.system import System
from covest_jax.linalg import Matrix, take, whiten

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


def _each_time(column: Matrix, length: int) -> Float[Array, "N k"]:
    return abs(jnp.broadcast_to(column.array()[..., 0], (length, column.shape[0])))


def _with_previous(values: Float[Array, "N k"]) -> Float[Array, "N k"]:
    """An error that one step leaves is still there in the next."""
    return jnp.maximum(values, jnp.concatenate([values[:1], values[:-1]]))


def _root_of_largest(squares: Matrix) -> Values:
    return jnp.sqrt(squares.array().max())


def memory_of(system: System, extremes: Extremes, length: int) -> Values:
    """Count the steps over which an estimate averages."""
    renewal = extremes.renewal.array().max()
    if not system.resumed:
        return jnp.maximum(length / (1 + renewal), 1)
    # A stream may have any number of steps behind it, which it counts only for a diffuse start.
    columns = system.unknowns and system.unknowns.columns
    steps = length + columns.earlier.array().max() if columns else jnp.where(renewal > 0, 1e5, 1)
    return jnp.maximum(steps / (1 + steps * renewal / length), 1)


def growth(memory: Values, moves: Flags) -> Values:
    """Find how many roundings add up in a mean that remembers so many steps.

    They add as a random walk does, but a transition that is not the identity repeats its error.
    """
    return jnp.sqrt(memory) + memory * jnp.where(moves, 0.25, 0.01)


def _growth_in(system: System, extremes: Extremes, length: int) -> Values:
    moves = (take(system.transition, 1).array() != jnp.eye(system.size)).any()
    return growth(memory_of(system, extremes, length), moves)


def _by_shrinking(factor: Values, system: System) -> Values:
    """Find the error of a variance that shrank by this factor. Its root loses half the digits."""
    return 2 * epsilon() * (jnp.sqrt(factor) if system.care.factored else factor)


def _lost_in_gains(system: System, extremes: Extremes) -> Values:
    """The error that the largest variance leaves may meet the smallest."""
    return _by_shrinking((extremes.terms * extremes.precision).array().max(), system)


def _leaves_range(system: System, extremes: Extremes) -> Flags:
    terms = extremes.terms.array()
    variances = terms + system.noise.diagonal().array().reshape(-1, *terms.shape).max(0)
    inside = (variances > _SMALLEST_VARIANCE) & (variances < _LARGEST_VARIANCE)
    return ~inside.all() & (float_type() == jnp.float32)


def _lacks_noise(system: System, extremes: Extremes) -> Bool[Array, ""]:
    """Whether some channel, or some combination of channels, has no noise.

    A factor is the last resort, so for it a noise far below every innovation counts as none.
    """
    first, noise = take(system.noise, 0), system.noise.diagonal()
    shrinking = (whiten(first)[1] * first.diagonal()).array()
    is_regular = ((shrinking > 0) & (shrinking < 0.01 / epsilon())).all()
    is_slight = system.care.factored and (noise * extremes.precision).array() < epsilon() ** 0.75
    return ((noise.array() == 0) | is_slight).any() | ~is_regular


def lost_in_likelihood(system: System, extremes: Extremes, length: int) -> Lost:
    """Judge the innovations of a forward pass, and the likelihood that follows from them.

    An error of 1% in one w moves a likelihood by under 0.01. But a wild sample dwarfs all other
    terms, and then its own must be right to a thousandth.
    """
    fit, surprise = extremes.fit or Fit(), _root_of_largest(extremes.surprise)
    share = 0.1 + 10 * surprise**2 / (surprise**2 + 1000)
    swing = _root_of_largest(extremes.swing) * _growth_in(system, extremes, length)
    sizes = _root_of_largest(extremes.offset) + swing + fit.terms
    means = epsilon() / 2 * sizes / (1 + surprise / 20)
    if system.care.strict:
        # A fit takes differences of the likelihood. It must also end where the smoother works.
        can_factor = not (system.care.factored or system.rule or system.cross)
        share *= MOST_LOST / FACTORED_ABOVE if can_factor else 1
        means *= 10 * jnp.sqrt(memory_of(system, extremes, length))
    in_gains, unknowns = (
        share * _lost_in_gains(system, extremes),
        jnp.maximum(fit.weakest, fit.early),
    )
    return Lost(_leaves_range(system, extremes), in_gains, unknowns, means)


class Rounding(NamedTuple):
    """What a loop leaves for judging estimates. The last two are columns, one for each time."""

    system: System
    extremes: Extremes
    terms: Matrix  # These are the terms of the predicted variance of each output.
    variances: Matrix  # This is the diagonal of D after the update.

    def floor(self, length: int) -> Float[Array, " d"]:
        """Find the least variance by which errors are judged.

        Without noise a variance may truly be 0. The least that one step leaves open stands in.
        """
        terms, gained = _each_time(self.terms, length), self.system.process_noise.diagonal().sum()
        least = jnp.where((gained > 0)[..., None] & (terms > 0), terms, jnp.inf).min(0)
        return jnp.where(_lacks_noise(self.system, self.extremes), least, 0)

    def weights(self, covariance: Matrix, length: int) -> Float[Array, "N d"]:
        """Find the reciprocal of each deviation by which the error of a mean is judged."""
        variance = jnp.maximum(_each_time(covariance.diagonal(), length), self.floor(length))
        return jnp.where(variance > 0, jax.lax.rsqrt(variance), 0)

    def of_variances(
        self, filtered: PyTree, found: Float[Array, "entries d"], rows: Indices, cancelling: Values
    ) -> Values:
        """Judge the variances that a verb `found` at those rows of a `Filtered`.

        A smoother subtracts terms that are up to `cancelling` times the filter's variance.
        """
        system, extremes, length = self.system, self.extremes, filtered.length
        smoothing = cancelling * _each_time(filtered.gains.covariance.diagonal(), length)
        terms = (_with_previous(_each_time(self.terms, length)) + smoothing / 2)[rows]
        factors = jnp.where(terms == 0, 0, terms / jnp.maximum(found, self.floor(length)))
        lacks_noise = _lacks_noise(system, extremes)
        inherited = jnp.where(lacks_noise, 0, _lost_in_gains(system, extremes) / 4)
        own = _by_shrinking(factors.max(initial=0), system)
        own = jnp.where(lacks_noise & system.care.factored, 0, own)
        return jnp.maximum(own, inherited) + epsilon() / 2 * _growth_in(system, extremes, length)

    def of_errors(self, errors: Matrix, terms: Matrix, length: int) -> Lost:
        """Judge the mean squared `errors` of these gains, which are sums of those `terms`."""
        system, sizes = self.system, terms.array()[..., 0]
        factors = sizes / jnp.maximum(errors.array()[..., 0], self.floor(length))
        repeated = epsilon() * _growth_in(system, self.extremes, length)
        cancelled = repeated * jnp.where(sizes == 0, 0, factors).max(initial=0)
        in_gains = _lost_in_gains(system, self.extremes) / 4 * ~_lacks_noise(system, self.extremes)
        return Lost(_leaves_range(system, self.extremes), in_gains, 0.0, cancelled)

    def of_means(self, filtered: PyTree, extremes: Extremes) -> Lost:
        """Judge all of a `Filtered` but its variances."""
        system, gains, length = self.system, filtered.gains, filtered.length
        fit, surprise = extremes.fit or Fit(), _root_of_largest(extremes.surprise)
        # The model's own mean passes through no step, so its rounding does not grow.
        swing = _with_previous(_each_time(filtered.mean - gains.mean, length))
        sizes = swing * _growth_in(system, extremes, length) + _each_time(gains.mean, length)
        if system.drive is not None:
            sizes += _each_time(gains.output @ system.drive, length)
        level = (sizes * self.weights(gains.covariance, length)).max()
        level += fit.terms * jnp.sqrt(memory_of(system, extremes, length))
        if filtered.samples is not None:
            # A large state that no output shows still shows in the samples, or in their prediction.
            noise = _each_time(system.noise.diagonal(), length)
            samples = _each_time(filtered.samples, length)[:, : noise.shape[1]]
            if system.care.factored:
                samples += 16 * _each_time(filtered.residuals, length) * (samples != 0)
            shown = (samples / noise**0.5).max()
            level = jnp.maximum(level, jnp.where(_lacks_noise(system, extremes), 0, shown))
        # An error in a gain moves the mean in proportion to the innovation. A wild one also throws
        # the states that no output shows.
        moved = 0.15 * surprise + 2 * jnp.maximum(surprise - 6, 0)
        in_gains = fit.weakest + (0 if system.care.factored else _lost_in_gains(system, extremes))
        means = epsilon() / 2 * level + moved * in_gains
        return Lost(_leaves_range(system, extremes), 0.0, jnp.maximum(*fit[1:]), means)
