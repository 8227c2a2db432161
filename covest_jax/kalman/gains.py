"""The covariance half of the filter, which trials with the same gaps share."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check, Status
from covest_jax.kalman import parallel, square_root, steady_state
from covest_jax.kalman.extremes import Extremes
from covest_jax.kalman.filter import Output, step
from covest_jax.kalman.rounding import Rounding
from covest_jax.kalman.steps import KalmanStep, Step
from covest_jax.kalman.system import Correction, State, System, Unknowns, breakdown_check
from covest_jax.linalg import Dense, Form, Matrix, columns, form_of, over_times, scan, take


class Gains(NamedTuple):
    """All of a linear filter that depends on which samples exist, but not on their values."""

    steps: Step  # Its matrices have one value per time.
    error_cross: Matrix  # G, the covariance of the state's error with the estimate's.
    output: Matrix
    mean: Matrix
    last_covariance: Matrix
    #: The mean from which a stream resumes. Otherwise the state starts at 0.
    resumed_mean: Matrix | None = None
    parallel: bool = False
    #: Covariance in the estimate's error that no sample bears on.
    irreducible: Matrix | None = None
    unknowns: Unknowns | None = None
    rounding: Rounding | None = None

    @property
    def is_factored(self) -> bool:
        """Whether the error is L ξ, as in `square_root.py`. G is then that of ξ."""
        return isinstance(self.steps, square_root.FactoredStep)

    @property
    def form(self) -> Form:
        return form_of(self.error_cross)

    @property
    def size(self) -> int:
        return self.error_cross.shape[0]

    @property
    def covariance(self) -> Matrix:
        """The covariance of the filter's error in the signal."""
        output = self.error_cross.T if self.is_factored else self.output
        covariance = (output @ self.error_cross).symmetric()
        return covariance if self.irreducible is None else covariance + self.irreducible


def with_system(steps: KalmanStep, system: System) -> KalmanStep:
    """Replace a loop's copies of the system's matrices, so that they are never stored."""
    H = system.observation if steps.whitener is None else steps.observation
    return steps._replace(
        transition=system.transition, offset=system.offset, observation=H, drive=system.drive
    )


def gains_of(
    system: System,
    steps: Step,
    last: State,
    outputs: Output,
    length: int,
    measured: Values = 0.0,
    usual_precision: Matrix | None = None,
) -> Gains:
    """Gather what a loop over `step` gave. `Rounding` describes the last two arguments."""
    extremes, each = cast(Extremes, last.extremes), (outputs.terms, outputs.variances)
    rounding = Rounding(system, extremes, length, *each, measured, usual_precision)
    read = outputs.error_cross, system.output, system.mean, last.covariance
    resumed = system.resumed and system.resumed.mean
    return Gains(steps, *read, resumed, unknowns=system.unknowns, rounding=rounding)


def _factored_gains(system: System, observed: Bool[Array, "N m"]) -> Gains:
    steps, roots, terms, met = square_root.factored_steps(system, observed)
    root, extremes, unused = take(roots, -1), met.over_times(), cast(Matrix, None)
    last = system.initial_state._replace(covariance=(root @ root.T).symmetric(), extremes=extremes)
    outputs = Output(unused, (system.output @ roots).T, Correction(steps, unused), terms, unused)
    each = met.precision.array()
    usual = jnp.nanquantile(jnp.where(each > 0, each, jnp.nan), 0.25, 0, method="lower")
    usual_precision = system.form(Dense(jnp.nan_to_num(usual)))
    return gains_of(system, steps, last, outputs, len(observed), usual_precision=usual_precision)


def kalman_gains(
    system: System, observed: Bool[Array, "N m"], in_parallel: bool = False
) -> tuple[Gains, list[Check]]:
    """Run the filter on samples that equal their mean, and keep what does not depend on them."""
    if system.care.factored:
        gains = _factored_gains(system, observed)
        return gains, [breakdown_check(gains.last_covariance.sum())]
    given, system = system, system._replace(drive=None)
    inputs = system, system.offset, columns(observed.astype(float), system.form)
    in_parallel, checks = in_parallel and system.resumed is None, []
    if in_parallel:
        entering, used = parallel.entering_covariances(inputs, len(observed))
        is_first = jnp.arange(len(observed)) == 0
        states = system.initial_state._replace(covariance=entering, is_first=is_first)
        states, outputs = over_times(lambda now: step(*now), (states, inputs))
        last = take(states, -1)._replace(extremes=cast(Extremes, states.extremes).over_times())
    elif steady_state.may_pay(system, len(observed)):
        last, outputs = steady_state.scan_until_steady(system, observed)
    else:
        last, outputs = scan(step, system.initial_state, inputs)
    steps = cast(KalmanStep, outputs.correction.step)
    if in_parallel:
        message = "The parallel scan needs noise in every sample. Add some, or pass parallel=False."
        lost = (~used & (steps.precision.array() != 0)).any()
        checks.append(Check(lost, Status.BREAKDOWN, message))
    measured = parallel.disagreement(entering, states.covariance) if in_parallel else 0.0
    steps = with_system(steps, given)
    gains = gains_of(given, steps, last, outputs, len(observed), measured=measured)
    return gains._replace(parallel=in_parallel), [*checks, breakdown_check(last.covariance.sum())]
