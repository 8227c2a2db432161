"""The exact mean squared error of a linear estimator, under any true model.

The truth and the estimator together are one linear system, driven by white noise, whose
second moments obey a Lyapunov recursion.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from covest_jax.algebra import Dense, Form, Matrix, scan, select, take
from covest_jax.core.compiling import compiled
from covest_jax.core.faults import Check, Faults, raise_faults, void
from covest_jax.core.times import Timeline
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.kernels.block import merged
from covest_jax.model.model import Model
from covest_jax.model.system import dropout_power, joint_block, schedule_of, system_of
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.windows import following_windows
from covest_jax.studies.simulation import study_timeline, true_blocks

_DENSE = Form(unrolled=False)


class _Truth(NamedTuple):
    """Its state is the model's, then U's part of the signal, the white noise, and a 1."""

    transition: Array
    noise: Array
    sample: Array  # y less the estimator's offset
    target: Array  # what is estimated, less the estimator's mean


class _Stretch(NamedTuple):
    """Over a run of steps, the joint state ξ moves, and the smoother gathers an adjoint λ.

    ξ after = transition ξ before + noise, and λ = adjoint ξ before + noise.
    """

    transition: Matrix
    noise: Matrix
    pull: Matrix
    adjoint: Matrix
    adjoint_noise: Matrix
    cross_noise: Matrix

    def then(self, later: "_Stretch") -> "_Stretch":
        passed = self.pull @ later.adjoint
        shared = self.cross_noise @ passed.T
        own = self.adjoint_noise + passed.sandwich(self.noise) + shared + shared.T
        return _Stretch(
            later.transition @ self.transition,
            later.transition.sandwich(self.noise) + later.noise,
            self.pull @ later.pull,
            self.adjoint + passed @ self.transition,
            own + self.pull.sandwich(later.adjoint_noise),
            (self.cross_noise + passed @ self.noise) @ later.transition.T
            + self.pull @ later.cross_noise,
        )


def _truth_at(now: Any, offset: Matrix, mean: Matrix, received: bool) -> _Truth:
    first, system, sampling, power = now
    p, H, white = sampling.p, sampling.observation.array(), sampling.noise.array()
    m, n = H.shape
    gained = select(first, system.initial_variance, system.process_noise).array()
    noise = block_diag(gained, p * (1 - p) * power.array(), white, jnp.where(first, 1.0, 0.0))
    moved = block_diag(system.transition.array(), jnp.zeros((n + m, n + m)), 1.0)
    sample = [system.observation.array(), H, jnp.eye(m), (system.offset - offset).array()]
    share = p if received else 1
    target = [share * system.output.array(), received * jnp.eye(n), jnp.zeros((n, m))]
    bias = share * system.mean.array() - mean.array()
    return _Truth(moved, noise, jnp.hstack(sample), jnp.hstack([*target, bias]))


def _step(link: Any, truth: _Truth, size: int, smoothing: bool) -> _Stretch:
    """Feed the link a basis of the previous state and the new true state, to get its matrices."""
    true_size = len(truth.transition)
    previous = Dense(jnp.eye(size, true_size + size, true_size))
    sample = Dense(jnp.pad(truth.sample, [(0, 0), (0, size)]))
    link = link._replace(offset=_DENSE.zeros(len(truth.sample), 1))
    state, residual = link.advance(previous, sample)
    taken_in = Dense(jnp.vstack([jnp.eye(true_size, true_size + size), state.array()]))
    moved = Dense(block_diag(truth.transition, jnp.eye(size)))
    noise = Dense(block_diag(truth.noise, jnp.zeros((size, size))))
    pull, evidence = _DENSE.identity(size), _DENSE.zeros(size, true_size + size)
    if smoothing:
        pull, evidence = link.pull(pull), link.pull(evidence, residual)
    return _Stretch(
        taken_in @ moved,
        taken_in.sandwich(noise),
        pull,
        evidence @ moved,
        evidence.sandwich(noise),
        evidence @ noise @ taken_in.T,
    )


def _errors(gains: Gains, truths: Any, verb: verbs.Verb, received: bool, length: int) -> Matrix:
    """The second moments of the error, for each entry of the verb."""
    smoothing = not isinstance(verb, verbs.Filter)

    def element(link: Any, mean: Matrix, now: Any) -> _Stretch:
        return _step(link, _truth_at(now, link.offset, mean, received), gains.size, smoothing)

    def forward(moments: Matrix, inputs: Any) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        output, link, mean, now = inputs
        step, truth = element(link, mean, now), _truth_at(now, link.offset, mean, received)
        moments = (step.transition.sandwich(moments) + step.noise).symmetric()
        return moments, (moments, Dense(jnp.hstack([truth.target, -output.array()])))

    inputs = gains.links, gains.mean, truths
    joint = element(*take(inputs, 0)).noise.shape[0]
    nothing = _DENSE.zeros(joint, joint)
    moments, error = scan(forward, nothing, (gains.output, *inputs), length)[1]
    if not smoothing:
        return error.sandwich(moments)
    size, none = gains.size, _DENSE.zeros(gains.size, joint)
    identities = _DENSE.identity(joint), _DENSE.identity(size)
    empty = _Stretch(identities[0], nothing, identities[1], none, _DENSE.zeros(size, size), none)
    weights = gains.error_cross.T
    if isinstance(verb, verbs.FixedPoint):
        index = verb.index % length
        later = index + 1 + jnp.arange(verb.count)

        def extend(so_far: _Stretch, now: Any) -> tuple[_Stretch, _Stretch]:
            return so_far.then(select(now[0], element(*now[1]), empty)), so_far

        ahead = scan(extend, empty, (later < length, take(inputs, jnp.minimum(later, length - 1))))[
            1
        ]
        moments, error, weights = take((moments, error, weights), index)
    elif isinstance(verb, verbs.FixedLag):
        ahead = following_windows(element, _Stretch.then, empty, inputs, length, verb.lag)
    else:
        ahead = scan(
            lambda rest, now: (element(*now).then(rest), rest), empty, inputs, length, reverse=True
        )[1]
    return (error - weights @ ahead.adjoint).sandwich(moments) + weights.sandwich(
        ahead.adjoint_noise
    )


@compiled
def exact_errors(
    estimator: Estimator, truth: Model, timeline: Timeline, verb: verbs.Verb
) -> tuple[Float[Array, "entries ..."], Faults]:
    length, (schedule, checks) = len(timeline), estimator._schedule(timeline)
    gains, more = estimator._gains(schedule, jnp.ones((length, truth.channels), bool), verb)
    true_schedule = schedule_of(truth, timeline)
    blocks, truth_checks = true_blocks(truth, true_schedule)
    system = system_of(truth, merged(blocks, _DENSE), true_schedule.sampling, dropout_noise=False)
    power = dropout_power(truth, joint_block(truth, timeline.clock, timeline.steps))
    truths = jnp.arange(length) == 0, system, true_schedule.sampling, power
    errors = _errors(gains, truths, verb, estimator.estimates_received, length).diagonal().array()
    all_checks: list[Check] = checks + verb.checks(length) + truth_checks + more
    return jnp.maximum(errors, 0).reshape(-1, *truth.signal.shape), Faults.of(all_checks)


def check_exact(estimator: Estimator, verb: verbs.Verb) -> None:
    if not estimator.linear:
        raise TypeError(
            f"{type(estimator).__name__} is not linear in the samples, so its error has no "
            "closed form. Estimate it with monte_carlo."
        )
    if isinstance(verb, verbs.Predict):
        raise ValueError("expected_mse covers the sample times only. For predict, use monte_carlo.")


def expected_mse(
    estimator: Estimator, truth_model: Model, t: Any, *, verb: str = "filter", **options: Any
) -> Float[Array, "N ..."]:
    """The exact mean squared error at each time, when the data come from `truth_model`.

    It is differentiable, takes time linear in N, and has the shape of the verb's `.variance`.

    Args:
        verb: "filter", "smooth", "fixed_lag" or "fixed_point".
        options: the verb's own, such as `lag`.
    """
    timeline = study_timeline(estimator, truth_model, t)
    chosen = estimator.verb(verb, timeline, **options)
    check_exact(estimator, chosen)
    errors, faults = exact_errors(estimator, truth_model, timeline, chosen)
    return raise_faults(errors, faults) if estimator.throw else void(errors, faults.index > 0)
