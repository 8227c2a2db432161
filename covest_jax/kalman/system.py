"""The data that the recursions take, and the checks on what they return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check, Status
from covest_jax.kalman.beliefs import Spread, belief_of
from covest_jax.kalman.extremes import Extremes
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.step import Kalman, State, Update
from covest_jax.linalg import (
    Factor,
    Fixed,
    Form,
    Matrix,
    form_of,
    map_matrices,
    over_times,
    padded,
    take,
)


class Columns(NamedTuple):
    """What tells how exact each column of a basis stays. Each field is a column like β."""

    turns: Matrix  # This is 1 if the column passes through a transition that is rounded.
    is_rounded: Matrix  # This is 1 if it is seen through weights that are, as a regressor's.
    jitter: Matrix  # This is the rounding of the times, as a part of one step.
    earlier: Matrix  # This counts the steps that a stream has taken already.


class Unknowns(NamedTuple):
    """The part A β of the state that has a flat prior. `diffuse.py` explains how it is used."""

    basis: Matrix  # A, before the first step.
    triangle: Matrix  # The square root of what earlier samples said of β, beside its right side.
    columns: Any = None  # These are `Columns`, which a stream need not keep.


@jax.tree_util.register_static
class Care(NamedTuple):
    """How a call meets rounding."""

    #: Whether beliefs are `Factored`. With `None`, `trials.prepare` decides.
    factored: bool | None = None
    #: Whether a likelihood must keep the further digits that a fit needs.
    strict: bool = False
    #: Whether the samples are logarithms, which are rounded as 1 is, however near 0 they lie.
    logged: bool = False


@jax.tree_util.register_static
class Traits(NamedTuple):
    """What is known of a system when it is traced."""

    #: Whether a smoother may follow the filter.
    smooths: bool = True
    #: Whether the sample is a function of `offset + observation @ state`, and not that itself.
    has_function: bool = False
    #: How many last states `model/system.py` has added for cross terms. If there are any,
    #: the covariances are indefinite, and have no factor.
    appended: int = 0


class Context(NamedTuple):
    """What an update may read besides the matrices."""

    model: Fixed
    time: Values
    duration: Values
    is_first: Values
    is_sample: Values  # It is false at the times that `predict` adds.
    inputs: Matrix | None
    earlier_inputs: Matrix | None


class System(NamedTuple):
    """A state-space model, in which y = offset + H state + noise and x = mean + C state.

    Each matrix is either constant or has one value per time.
    """

    transition: Matrix  # Φ
    process_noise: Spread  # Q
    initial_variance: Spread  # P at the first time
    observation: Matrix  # H
    noise: Matrix  # R
    offset: Matrix
    output: Matrix  # C
    mean: Matrix
    update: Update = Kalman()
    #: What each step adds to the state's mean: B u, or at the first time the initial mean.
    drive: Matrix | None = None
    #: The state in which a stream left off. Its memory is `Fixed`.
    resumed: State | None = None
    unknowns: Any = None  # A diffuse start has `Unknowns`.
    #: For an update that is not linear, H gives the signal alone, and this the colored noise.
    colored: Matrix | None = None
    context: Any = None  # Such an update also has a `Context`.
    care: Care = Care()
    traits: Traits = Traits()
    #: Whether colored noise keeps every channel from showing the output exactly.
    has_colored_noise: Bool[Array, ""] | None = None

    @property
    def form(self) -> Form:
        return form_of(self.transition)

    @property
    def size(self) -> int:
        return self.transition.shape[0]

    @property
    def leaves_trace(self) -> bool:
        """A smoother goes back over the plain Kalman update by its gain, which is cheaper."""
        return self.traits.smooths and bool(self.care.factored or type(self.update) is not Kalman)

    def taking(self, care: Care, traits: Traits) -> "System":
        """Set both. A large unrolled factor compiles slowly, so a linear filter's becomes dense."""
        is_large = care.factored and self.update._is_linear and self.size + self.noise.shape[0] > 4
        own = map_matrices(Form(False), self) if is_large and self.form.unrolled else self
        return own._replace(care=care, traits=traits)

    def with_factors(self) -> "System":
        """Factor the covariances before the loop, if its beliefs are to be `Factored`."""
        if not self.care.factored:
            return self
        each, first = over_times(Factor.of, self.process_noise), Factor.of(self.initial_variance)
        return self._replace(process_noise=each, initial_variance=first)

    @property
    def initial_state(self) -> State:
        form, size, first = self.form, self.size, self.initial_variance
        start: Any = self.resumed or (None, None, jnp.asarray(True), None, None)
        mean, spread, is_first, memory, _ = start
        mean, nothing = form(padded(mean, size, 1)) if mean else form.zeros(size, 1), (size, size)
        if isinstance(first, Factor):
            spread = Factor(form.identity(size), spread) if isinstance(spread, Matrix) else spread
            spread = map_matrices(form, spread).refactored() if spread else first
        else:
            spread = form(padded(spread.matrix(), *nothing)) if spread else form.zeros(*nothing)
            spread = spread.symmetric()
        start = take(self.drive, 0) or form.zeros(size, 1)
        fresh = self.update.init(Gaussian._of(belief_of(start, first), None))
        if memory is not None:
            fresh = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), fresh, memory.tree)
        extremes = Extremes.none(form, self.noise.shape[0], self.output.shape[0])
        return State(mean, spread, is_first, fresh, extremes)


def breakdown_check(last_covariance: Values) -> Check:
    """A covariance that is not finite stays so, which makes the last one enough to check."""
    message = (
        "The covariance recursion broke down: a variance overflowed, or the kernel is "
        "not positive semidefinite. Rescale the data and the times, or use float64."
    )
    return Check(~jnp.isfinite(last_covariance), Status.BREAKDOWN, message)


def sample_check(last_mean: Values) -> Check:
    """An infinite sample spoils every later mean, which makes the last one enough to check."""
    message = (
        "y holds an infinite sample, or one so large that the estimate overflows. "
        "Mark missing samples with NaN."
    )
    return Check(~jnp.isfinite(last_mean), Status.BAD_SAMPLE, message)
