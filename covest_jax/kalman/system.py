"""The data that the recursions take, and the checks on what they return."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check, Status
from covest_jax.kalman.extremes import Extremes, Seen
from covest_jax.kalman.steps import Step
from covest_jax.linalg import Form, Matrix, form_of


class State(NamedTuple):
    """What a filter carries from one time to the next."""

    mean: Matrix  # x
    covariance: Matrix  # D
    #: Whether the next prediction is the first, which gives the prior and ignores D.
    is_first: Bool[Array, ""] | None
    #: What an update rule carries besides.
    memory: Matrix | None = None
    extremes: Extremes | None = None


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
    columns: Columns | None = None


@jax.tree_util.register_static
class Care(NamedTuple):
    """How a call meets rounding."""

    #: Whether the gains come from a factor of the covariance, as in `square_root.py`.
    factored: bool = False
    #: Whether a likelihood must keep the further digits that a fit needs.
    strict: bool = False
    #: Whether the samples are logarithms, which are rounded as 1 is, however near 0 they lie.
    logged: bool = False


class Correction(NamedTuple):
    """What an update leaves for the smoothers and the likelihood."""

    step: Step
    residual: Matrix
    #: An update rule also gives the sample's log-density, and whatever else it found.
    log_density: Values | None = None
    details: PyTree = None
    seen: Seen | None = None  # The guard reads this.


class UpdateRule(Protocol):
    """A pytree that takes the place of `update` in a nonlinear or an H-infinity estimator."""

    def __call__(
        self, system: "System", state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]: ...


class System(NamedTuple):
    """A state-space model, in which y = offset + H state + noise and x = mean + C state.

    Each matrix is either constant or has one value per time.
    """

    transition: Matrix  # Φ
    process_noise: Matrix  # Q
    initial_variance: Matrix  # P at the first time
    observation: Matrix  # H
    cross: Matrix | None  # M, for y
    noise: Matrix  # R
    offset: Matrix
    output: Matrix  # C
    output_cross: Matrix | None  # M, for x
    mean: Matrix
    #: The state in which a stream left off.
    resumed: State | None = None
    rule: UpdateRule | None = None
    unknowns: Unknowns | None = None
    #: What each step adds to the state's mean: B u, or at the first time the initial mean.
    drive: Matrix | None = None
    care: Care = Care()
    #: Whether colored noise keeps every channel from showing the output exactly.
    has_colored_noise: Bool[Array, ""] | None = None

    @property
    def form(self) -> Form:
        return form_of(self.transition)

    @property
    def size(self) -> int:
        return self.transition.shape[0]

    @property
    def initial_state(self) -> State:
        form, size = self.form, self.size
        fresh = State(form.zeros(size, 1), form.zeros(size, size), jnp.asarray(True))
        mean, covariance, is_first, memory, _ = self.resumed or fresh
        nothing = Extremes.none(form, self.noise.shape[0], self.output.shape[0])
        return State(form(mean), form(covariance).symmetric(), is_first, memory, nothing)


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
