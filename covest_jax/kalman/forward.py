"""The forward pass over one trial, on which every verb builds.

`run_filter` is one loop over `step`. A linear filter may also split into its `Gains`, which trials
with the same gaps share, and `filter_means` for each trial.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.errors import Check
from covest_jax.kalman.beliefs import Backward, Factored, channel_log_densities
from covest_jax.kalman.extremes import Extremes, Sizes, reciprocal_of, with_jump
from covest_jax.kalman.parallel import entering_means
from covest_jax.kalman.passages import KalmanPassage, Passage
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.step import State, step
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.linalg import Form, Matrix, columns, form_of, over_times, scan, take


class Gains(NamedTuple):
    """All of a linear filter that depends on which samples exist, but not on their values."""

    passages: Any  # This is a `Passage` whose matrices have one value per time.
    error_cross: Matrix  # G, which turns a smoother's vector into a change in the estimate.
    covariance: Matrix  # That of the estimate's error.
    output: Matrix
    mean: Matrix
    last: State  # A stream resumes from this, and from the mean that a trial ends with.
    #: For `Factored` beliefs, this is the covariance of each ξ, where the filter's error is L ξ.
    weights: Matrix | None = None
    #: The mean from which a stream resumes. Otherwise the state starts at 0.
    resumed_mean: Matrix | None = None
    parallel: bool = False
    #: The part of `covariance` that no sample bears on.
    irreducible: Matrix | None = None
    unknowns: Any = None  # A diffuse start has `Unknowns`.
    rounding: Any = None  # This is a `Rounding`, unless the pass is not to be judged.

    @staticmethod
    def of(passages: Passage, cross: Matrix, output: Matrix, mean: Matrix, last: Matrix) -> "Gains":
        """Gather those of a recursion in D that is not `step`, such as a continuous one."""
        covariance = (output @ cross).symmetric()
        return Gains(passages, cross, covariance, output, mean, State(mean, last, None))

    @property
    def form(self) -> Form:
        return form_of(self.error_cross)

    @property
    def size(self) -> int:
        return self.error_cross.shape[0]


class Filtered(NamedTuple):
    """One trial after its forward pass."""

    gains: Gains
    mean: Matrix
    residuals: Matrix
    length: int
    last: State
    checks: list[Check]
    #: An update that is not linear leaves the `step.Output` of each time.
    outputs: Any = None

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        if self.outputs:
            return self.outputs.log_density.sum()
        return self.gains.passages.precision.map(channel_log_densities, self.residuals).sum().sum()

    def of(self, rows: Matrix, centre: Matrix) -> "Filtered":
        """Read `centre + rows @ state` off the kept posteriors, in place of the output."""
        posterior = self.outputs.posterior
        read = {"error_cross": posterior.cross(rows), "covariance": posterior.covariance_of(rows)}
        gains = self.gains._replace(**read, output=rows, mean=centre, rounding=None)
        return self._replace(gains=gains, mean=centre + rows @ posterior.mean)


class Kept(NamedTuple):
    """What a loop keeps of one step. XLA stores only the parts that are used later."""

    passage: KalmanPassage
    error_cross: Matrix
    covariance: Matrix
    weights: Matrix | None
    sizes: tuple[Matrix, Matrix, Matrix]  # These are the last fields of a `Rounding`.
    mean: Matrix
    residual: Matrix
    output: Any


def keeping_step(state: State, inputs: tuple[System, Matrix, Matrix]) -> tuple[State, Kept]:
    (state, found), system = step(state, inputs), inputs[0]
    posterior, correction, is_linear = found.posterior, found.correction, system.update._is_linear
    # `filtered_of` puts the system's own matrices in the empty places, so no copy is stored.
    none: Any = None
    H, weighing = none if is_linear else correction.linear.matrix, correction.precision
    passage = KalmanPassage(none, none, H, none, correction.whitener, correction.gain, weighing)
    residual = correction.residual
    if system.leaves_trace:
        passing, pull, added = found.back.then(posterior.trace or Backward())
        weighs = found.back.passed(correction.pull) if is_linear else None
        passage = passage._replace(passing=passing, pull=weighs, added=added)
        residual = residual if is_linear else pull
    read = posterior.cross(system.output), posterior.covariance_of(system.output)
    weights = posterior.covariance.weights if isinstance(posterior, Factored) else None
    sizes = *found.sizes, posterior.covariance.diagonal().map(abs)
    mean, output = system.output @ posterior.mean + system.mean, None if is_linear else found
    return state, Kept(passage, *read, weights, sizes, mean, residual, output)


def filtered_of(system: System, last: State, kept: Kept, length: int) -> Filtered:
    """Gather what a loop over `keeping_step` gave."""
    passages = kept.passage._replace(
        transition=system.transition,
        offset=system.offset,
        observation=kept.passage.observation or system.observation,
        drive=system.drive,
    )
    read = kept.error_cross, kept.covariance, system.output, system.mean
    resumed = system.resumed and system.initial_state.mean
    rounding = Rounding(system, last.extremes, length, *kept.sizes)
    gains = Gains(passages, *read, last, kept.weights, resumed, unknowns=system.unknowns)
    checks = [breakdown_check(last.covariance.diagonal().sum()), sample_check(last.mean.sum())]
    gains = gains._replace(rounding=rounding)
    return Filtered(gains, kept.mean, kept.residual, length, last, checks, kept.output)


def zero_filled(y: Array) -> Array:
    """Replace missing values by 0. Their gain is 0, but NaN would spread all the same."""
    return jnp.where(jnp.isnan(y), 0, y)


def masked_samples(
    system: System, y: Float[Array, "N m"], observed: Bool[Array, "N m"] | None = None
) -> tuple[Matrix, Matrix]:
    mask = ~jnp.isnan(y) if observed is None else observed
    return columns(zero_filled(y), system.form), columns(mask.astype(float), system.form)


def run_filter(
    system: System, y: Float[Array, "N m"], observed: Bool[Array, "N m"] | None = None
) -> Filtered:
    """With `observed`, trials under `vmap` share whatever does not depend on their values."""
    inside, samples = system.with_factors(), masked_samples(system, y, observed)
    last, kept = scan(keeping_step, inside.initial_state, (inside, *samples))
    filtered = filtered_of(system, last, kept, len(y))
    if system.update._is_linear:
        return filtered
    # Here an infinite sample spoils the covariance too, so it is looked for first.
    infinite = sample_check(jnp.where(jnp.isinf(y).any(), jnp.nan, 0.0))
    broken = breakdown_check(last.covariance.diagonal().sum() + last.mean.sum())
    return filtered._replace(checks=[infinite, broken])


def filter_means(gains: Gains, y: Float[Array, "N m"]) -> Filtered:
    """Run a linear filter whose gains are known, and give the guard the sizes of its means."""

    def advance(carry: tuple[Matrix, Sizes | None], inputs: PyTree) -> PyTree:
        (before, sizes), (passage, output, centre, variances, precision, sample) = carry, inputs
        mean, residual = passage.advance(before, sample)
        level = swing = output @ mean
        if gains.weights:
            level = with_jump(swing, output @ (passage.gain @ residual))
        # In continuous time there is no innovation, and so no precision.
        own = (sample - passage.offset, residual) if precision else (sample, sample)
        now = Sizes.of((*own, level), precision or sample.scaled(0), reciprocal_of(variances))
        return (mean, sizes and sizes.then(now)), (swing + centre, residual)

    form, rounding = gains.form, gains.rounding
    start = form(gains.resumed_mean or form.zeros(gains.size, 1))
    sizes = rounding and Extremes.none(form, y.shape[1], gains.output.shape[0]).sizes
    read = gains.output, gains.mean, gains.covariance.diagonal(), rounding and rounding.precision
    inputs = gains.passages, *read, columns(zero_filled(y), form)
    if gains.parallel:
        entering = form(entering_means(gains.passages, inputs[-1], start, len(y)))
        (means, each), outputs = over_times(
            lambda now: advance((now[0], sizes), now[1]), (entering, inputs)
        )
        last, sizes = take(means, -1), each and each.over_times()
    else:
        (last, sizes), outputs = scan(advance, (start, sizes), inputs, len(y))
    if rounding:
        extremes = rounding.extremes._replace(sizes=sizes)
        gains = gains._replace(rounding=rounding._replace(extremes=extremes))
    state = gains.last._replace(mean=last)
    return Filtered(gains, outputs[0], outputs[1], len(y), state, [sample_check(last.sum())])
