"""The exact mean squared error of a linear estimator, under any true model.

The truth and the estimator together are one linear system, driven by white noise, whose
second moments obey a Lyapunov recursion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Numbers, Values
from covest_jax.core.errors import Check, Faults, raise_or_fill
from covest_jax.core.jit import compiled
from covest_jax.core.times import Timeline, Times
from covest_jax.core.unstable import is_top_level
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.discrete_h_infinity import target_matrix
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.precision import with_enough_digits
from covest_jax.estimators.refusals import MESSAGES, lost_checks
from covest_jax.estimators.trials import prepare
from covest_jax.estimators.verbs import Count
from covest_jax.kalman.extremes import terms_of
from covest_jax.kalman.forward import Gains
from covest_jax.kalman.passages import Passage
from covest_jax.kalman.rounding import shrinking_of
from covest_jax.kernels.base import diffuse_names, stationarity_checks
from covest_jax.kernels.block import merged
from covest_jax.linalg import Dense, Form, Matrix, following_windows, scan, take, where
from covest_jax.model.dropouts import dropout_power, spread
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.schedule import Schedule, drive_of
from covest_jax.model.system import joint_block, joint_blocks, system_of, with_dropout_noise
from covest_jax.studies.simulation import (
    bound_to_times,
    study_inputs,
    study_timeline,
    true_blocks,
    true_schedule,
)
from covest_jax.studies.targets import target_shape

_DENSE = Form(unrolled=False)
_CANCELS = (
    "The true signal is or grows so large beside the error that {} loses the error's digits. "
    "Subtract a level from both models, shorten the record, or use monte_carlo."
)


class _Truth(NamedTuple):
    """Its state is the model's, then U's part of the signal, the white noise, and a 1."""

    transition: Array
    noise: Array
    sample: Array  # This gives y less the estimator's offset.
    target: Array  # This gives what is estimated, less the estimator's mean.


class _ErrorElement(NamedTuple):
    """Over a run of steps, the joint state ξ moves, and the smoother gathers an adjoint λ.

    ξ after = transition ξ before + noise, and λ = adjoint ξ before + noise.
    """

    transition: Matrix
    noise: Matrix
    backward: Matrix
    adjoint: Matrix
    adjoint_noise: Matrix
    cross_noise: Matrix

    def then(self, later: "_ErrorElement") -> "_ErrorElement":
        passed = self.backward @ later.adjoint
        shared = self.cross_noise @ passed.T
        own = self.adjoint_noise + passed.sandwich(self.noise) + shared + shared.T
        return _ErrorElement(
            later.transition @ self.transition,
            later.transition.sandwich(self.noise) + later.noise,
            self.backward @ later.backward,
            self.adjoint + passed @ self.transition,
            own + self.backward.sandwich(later.adjoint_noise),
            (self.cross_noise + passed @ self.noise) @ later.transition.T
            + self.backward @ later.cross_noise,
        )


def _truth_at(now: PyTree, offset: Matrix, mean: Matrix, received: bool) -> _Truth:
    first, system, H, spread = now
    H, spread, white = H.array(), spread.array(), system.noise.array()
    (m, n), size = H.shape, system.size
    gained = where(first, system.initial_variance, system.process_noise).array()
    # The 1 comes in as the first step's noise, and takes the initial mean with it.
    drive = jnp.zeros(size) if system.drive is None else system.drive.array()[:, 0]
    constant = jnp.concatenate([drive, jnp.zeros(n + m), jnp.ones(1)])
    noise = block_diag(gained, spread, white, 0.0) + first * jnp.outer(constant, constant)
    transition = jnp.pad(system.transition.array(), [(0, n + m + 1), (0, n + m)])
    moved = jnp.column_stack([transition, constant])
    sample = [system.observation.array(), H, jnp.eye(m), (system.offset - offset).array()]
    bias = (system.mean - mean).array()
    target = [system.output.array(), received * jnp.eye(n), jnp.zeros((n, m)), bias]
    return _Truth(moved, noise, jnp.hstack(sample), jnp.hstack(target))


def _element(step: Passage, truth: _Truth, size: int, smoothing: bool) -> _ErrorElement:
    """Feed the step a basis of the previous state and the new true state, to get its matrices."""
    true_size = len(truth.transition)
    previous = Dense(jnp.eye(size, true_size + size, true_size))
    sample = Dense(jnp.pad(truth.sample, [(0, 0), (0, size)]))
    step = step.centred(Dense(jnp.eye(1, true_size + size, true_size - 1)))
    state, residual = step.advance(previous, sample)
    taken_in = Dense(jnp.vstack([jnp.eye(true_size, true_size + size), state.array()]))
    moved = Dense(block_diag(truth.transition, jnp.eye(size)))
    noise = Dense(block_diag(truth.noise, jnp.zeros((size, size))))
    backward, information = _DENSE.identity(size), _DENSE.zeros(size, true_size + size)
    if smoothing:
        backward, information = step.backward(backward), step.backward(information, residual)
    return _ErrorElement(
        taken_in @ moved,
        taken_in.sandwich(noise),
        backward,
        information @ moved,
        information.sandwich(noise),
        information @ noise @ taken_in.T,
    )


def _errors(
    gains: Gains, truths: PyTree, verb: verbs.Verb, received: bool, length: int
) -> tuple[Matrix, Matrix]:
    """Find the second moments of the error for each entry of the verb, and their terms."""
    smoothing = verb.smooths

    def element(step: Passage, mean: Matrix, now: PyTree) -> _ErrorElement:
        return _element(step, _truth_at(now, step.offset, mean, received), gains.size, smoothing)

    def forward(moments: Matrix, inputs: PyTree) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        output, step, mean, now = inputs
        joined, truth = element(step, mean, now), _truth_at(now, step.offset, mean, received)
        moments = (joined.transition.sandwich(moments) + joined.noise).symmetric()
        return moments, (moments, Dense(jnp.hstack([truth.target, -output.array()])))

    inputs = gains.passages, gains.mean, truths
    joint = element(*take(inputs, 0)).noise.shape[0]
    nothing = _DENSE.zeros(joint, joint)
    moments, error = scan(forward, nothing, (gains.output, *inputs), length)[1]
    terms = terms_of(error, moments.diagonal())
    if not smoothing:
        return error.sandwich(moments), terms
    size, none = gains.size, _DENSE.zeros(gains.size, joint)
    identities = _DENSE.identity(joint), _DENSE.identity(size)
    empty = _ErrorElement(
        identities[0], nothing, identities[1], none, _DENSE.zeros(size, size), none
    )
    weights = gains.error_cross.T
    if isinstance(verb, verbs.FixedPoint):
        index = verb.index % length
        later = index + 1 + jnp.arange(verb.count)

        def extend(so_far: _ErrorElement, now: PyTree) -> tuple[_ErrorElement, _ErrorElement]:
            return so_far.then(where(now[0], element(*now[1]), empty)), so_far

        following = take(inputs, jnp.minimum(later, length - 1))
        _, ahead = scan(extend, empty, (later < length, following))
        moments, error, weights, terms = take((moments, error, weights, terms), index)
    elif isinstance(verb, verbs.FixedLag):
        ahead = following_windows(element, _ErrorElement.then, empty, inputs, length, verb.lag)
    else:

        def prepend(rest: _ErrorElement, now: PyTree) -> tuple[_ErrorElement, _ErrorElement]:
            return element(*now).then(rest), rest

        _, ahead = scan(prepend, empty, inputs, length, reverse=True)
    error = error - weights @ ahead.adjoint
    terms += terms_of(error, moments.diagonal())
    terms += terms_of(weights, ahead.adjoint_noise.diagonal())
    return error.sandwich(moments) + weights.sandwich(ahead.adjoint_noise), terms


def _true_system(truth: Model, schedule: Schedule, received: bool) -> tuple[PyTree, list[Check]]:
    """Describe the truth at each time, as `_truth_at` takes it."""
    clock, steps, sampling = schedule.clock, schedule.steps, schedule.sampling
    blocks, apart = joint_blocks(truth, clock, steps), _DENSE.zeros(truth.outputs, truth.outputs)
    if received:  # The target then holds (U - p)·x too, so that stays apart from the other noise.
        apart = spread(sampling.p, dropout_power(truth, joint_block(truth, clock, steps), schedule))
    else:
        blocks, sampling = with_dropout_noise(truth, blocks, schedule)
    blocks, checks = true_blocks(truth, schedule, blocks)
    checks += stationarity_checks(
        truth.signal, steps, jnp.any(truth.p != 1), "With p < 1, expected_mse"
    )
    joint = merged(blocks, _DENSE)
    system = system_of(truth, joint, sampling)._replace(drive=drive_of(joint, schedule))
    if received:
        system = system._replace(
            output=system.output.scaled(sampling.p), mean=system.mean.scaled(sampling.p)
        )
    return (schedule.is_first, system, sampling.observation, apart), checks


@compiled
def exact_errors(
    estimator: Estimator,
    truth: Model,
    timeline: Timeline,
    verb: verbs.Estimation,
    inputs: Values | None = None,
    target: Values | None = None,
) -> Outcome:
    """Its value is the error. That is a difference of the truth's and the estimate's moments."""
    y, received = jnp.zeros((len(timeline), truth.channels)), estimator.estimates_received
    prepared, y, checks = prepare(estimator, verb, Record(y, timeline, True, inputs=inputs), y)
    gains, more = estimator._gains(prepared, y == 0)
    schedule = true_schedule(truth, timeline, verb, inputs)
    truths, truth_checks = _true_system(truth, schedule, received)
    errors, terms = _errors(gains, truths, verb, received, len(y))
    if verb.smoother is not verb:
        errors, terms = take((errors, terms), verb.rows(len(y)))
    lost = gains.rounding.of_errors(shrinking_of(terms, errors.diagonal())).array()
    if target is not None:
        errors = Dense(target_matrix(target, truth.outputs)).sandwich(errors)
    shape = target_shape(target, truth.signal.shape)
    variances = jnp.maximum(errors.diagonal().array(), 0).reshape(-1, *shape)
    more = more + lost_checks(lost, False, MESSAGES._replace(means=_CANCELS))
    faults = Faults.of(checks + truth_checks + more)
    return Outcome({"value": variances, "status": faults.status}, {}, faults, lost)


def check_exact(estimator: Estimator, truth: Model, verb: verbs.Estimation) -> None:
    if callable(truth.observation):
        raise TypeError(
            "With an observation function the error has no closed form. Use monte_carlo."
        )
    is_one_independent_u = truth.persistence is None and truth.dropout != "channel"
    if estimator.estimates_received and not is_one_independent_u:
        raise ValueError(
            "For U·x, expected_mse needs one independent U per sample. Use monte_carlo."
        )
    if not estimator.linear or estimator.transform:
        raise TypeError(
            f"{type(estimator).__name__} is not linear in the samples, so its error has no "
            "closed form. Estimate it with monte_carlo."
        )
    if names := diffuse_names(estimator):
        raise ValueError(
            f"expected_mse does not cover the unknown start of {names}. Use monte_carlo."
        )
    if verb.smoother is not verb and estimator.continuous:
        raise ValueError(
            "In continuous time, expected_mse covers the sample times only. For predict, use "
            "monte_carlo."
        )


def expected_mse(
    estimator: Estimator,
    truth_model: Model,
    t: Times,
    *,
    verb: str = "filter",
    lag: Count | None = None,
    index: Count | None = None,
    length: int | None = None,
    at: Times = None,
    throw: bool | None = None,
    inputs: Numbers | None = None,
) -> Float[Array, "N ..."]:
    """Compute a linear estimator's mean squared error exactly, with no sampling.

    It is differentiable, and takes time linear in N.

    Args:
        estimator: any but `Detector` and `Extended`.
        truth_model: the `Model` that the data come from. It may differ from the estimator's.
        t: the times of the samples.
        verb: "filter", "smooth", "fixed_lag", "fixed_point", or for a discrete estimator "predict".
        inputs: the known inputs of a `LinearSystem`, of shape (N, k).
        lag: the argument of "fixed_lag".
        index: the argument of "fixed_point".
        length: the number of entries of "fixed_point".
        at: the times of "predict".
        throw: whether a fault raises or gives NaN. By default the estimator decides.

    Returns:
        The error at each time, shaped like the `variance` of an estimate.

    Examples:
        >>> believed, true = (cj.Model(cj.kernels.Constant(1.0), cj.White(r)) for r in (1.0, 3.0))
        >>> errors = cj.expected_mse(cj.Discrete(believed), true, cj.Grid(1.0, 2))
        >>> print(np.asarray(errors).round(3))
        [1.    0.778]
    """
    estimator, truth_model = (bound_to_times(own, inputs, t) for own in (estimator, truth_model))  # type: ignore[assignment]
    timeline = study_timeline(estimator, truth_model, t)
    inputs = study_inputs((estimator.model, truth_model), inputs, timeline, verb)
    chosen = estimator.verb(
        verb, timeline, lag=lag, index=index, length=length, at=at, inputs=inputs
    )
    check_exact(estimator, truth_model, chosen)

    def run(estimator: Estimator, study: PyTree, record: Record) -> Outcome:
        return exact_errors(estimator, study[0], record.timeline, study[1], record.inputs)

    record = Record(None, timeline, True, inputs=inputs)
    call = estimator.specialized(), (truth_model.specialized(), chosen), record
    fields, _, faults, *_ = with_enough_digits(run, *call) if is_top_level() else run(*call)  # type: ignore[arg-type]
    return raise_or_fill(fields["value"], faults, estimator._throws(throw))
