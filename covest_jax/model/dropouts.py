"""What dropouts look like to a linear estimator: the noise (U - p)·H·x, and its second moments."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Values, float_type
from covest_jax.kalman.step import State
from covest_jax.kernels.block import Block
from covest_jax.linalg import Dense, Matrix, Unrolled, form_of, scan, selection, take, where
from covest_jax.model.model import Model
from covest_jax.model.schedule import Sampling, Schedule, drive_of, mean_at


def signal_part(model: Model, joint: Block) -> Block:
    n, width = model.outputs, joint.output.shape[0]
    return joint if width == n else joint.mixed(form_of(joint.transition)(selection(n, width, 0)))


def weighted(p: Values | Matrix, rows: Matrix) -> Matrix:
    """Multiply the rows by p, which is one number, or a column with one for each channel."""
    return rows * form_of(rows)(p) if isinstance(p, Matrix) else rows.scaled(p)


def prior_moments(joint: Block, schedule: Schedule) -> tuple[State, Array]:
    """Step the state's mean and covariance along, with no sample to correct them.

    Those of an unstable system are held short of overflow, where they would spoil gradients even
    at p = 1. The second result tells where they are not held.
    """
    form, largest = form_of(joint.transition), 1e-8 * np.finfo(float_type()).max
    start = take(joint.variance, 0)

    def advance(before: State, inputs: PyTree) -> tuple[State, tuple[State, Array]]:
        first, transition, gained, drive = inputs
        moved = (transition.sandwich(before.covariance) + gained).symmetric()
        variance = where(first, start, moved)
        mean = transition @ before.mean + drive
        fits = variance.diagonal().sum() + mean.inner(mean) < largest
        after = State(*where(fits, (mean, variance), before[:2]), None)
        return after, (after, fits)

    nothing = State(form.zeros(joint.size, 1), form.zeros(joint.size, joint.size), None)
    mean, variance, *_ = schedule.resumed_prior or nothing
    inputs = schedule.is_first, joint.transition, joint.process_noise, drive_of(joint, schedule)
    return scan(advance, State(form(mean), form(variance).symmetric(), None), inputs)[1]


def prior_signal(model: Model, joint: Block, schedule: Schedule) -> tuple[Block, Matrix]:
    """Return the signal's block with its variance at each time, and the signal's mean."""
    signal = signal_part(model, joint)
    mean = form_of(joint.transition)(mean_at(model, schedule.clock))
    if joint.mean is None:
        return signal, mean
    prior, fits = prior_moments(joint, schedule)
    spoilt = jnp.where(fits | jnp.all(jnp.asarray(model.p) == 1), 0, jnp.nan)
    mean = mean + signal.output @ prior.mean + form_of(mean)(Unrolled([[spoilt]]))
    return signal._replace(variance=prior.covariance), mean


def signal_power(signal: Block, mean: Matrix) -> Matrix:
    """E[x xᵀ], mean included."""
    return signal.output @ signal.state_with_output + mean @ mean.T


def dropout_power(model: Model, joint: Block, schedule: Schedule) -> Matrix:
    """The covariance of (U - p)·x, over p(1 - p)."""
    power = signal_power(*prior_signal(model, joint, schedule))
    return power.diagonal().as_diagonal() if model.dropout == "point" else power


def spread(p: Values | Matrix, power: Matrix) -> Matrix:
    """The covariance of (U - p)·s, where s has that power and U may be one for each channel."""
    if isinstance(p, Matrix):
        return weighted(p.map(lambda own: own * (1 - own)), power.diagonal()).as_diagonal()
    return power.scaled(p * (1 - p))


def dropout_variance(model: Model, joint: Block, schedule: Schedule) -> Matrix:
    """Without persistence, the spread of U about p acts as white noise of this variance."""
    H = form_of(joint.transition)(schedule.sampling.observation)
    # The power of an unstable signal may overflow, which is harmless at p = 1.
    power = dropout_power(model, joint, schedule)
    is_certain = jnp.all(jnp.asarray(model.p) == 1)
    power = power.map(lambda entry: jnp.where(is_certain & ~jnp.isfinite(entry), 0, entry))
    return spread(schedule.sampling.p, H.sandwich(power))


def memory_of(model: Model, schedule: Schedule) -> Values:
    """Find the correlation of U at each time with U at the time before."""
    persistence = jnp.asarray(model.persistence)
    if schedule.queries is None:
        return persistence
    samples = jnp.diff(schedule.clock.numbers, prepend=-1e9)  # type: ignore[arg-type]
    fading = jnp.where(persistence > 0, jnp.where(persistence > 0, persistence, 1) ** samples, 0)
    return jnp.where(samples == 1, persistence, jnp.where(samples == 0, 1, fading))


def _chains(model: Model, sampling: Sampling) -> list[tuple[Values, Matrix]]:
    """List each independent U by its p, and by the part of H that it switches."""
    p, H = sampling.p, sampling.observation.array()
    if model.dropout == "point":
        return [(p, Dense(H * own)) for own in np.eye(model.outputs)]
    if isinstance(p, Matrix):
        rows = np.eye(model.channels)[..., None]
        return [(own, Dense(H * row)) for own, row in zip(p.array()[:, 0], rows, strict=True)]
    return [(p, sampling.observation)]


def burst_blocks(model: Model, joint: Block, schedule: Schedule) -> list[Block]:
    """With persistence, (U - p)·H·x is colored: U's covariance times the power of H·x."""
    (signal, mean), memory = prior_signal(model, joint, schedule), memory_of(model, schedule)
    blocks = []
    for p, H in _chains(model, schedule.sampling):
        variance = jnp.asarray(p * (1 - p), float_type())
        numbers = memory, variance * (1 - memory) * (1 + memory), variance, 1
        chain = Block(*(Unrolled([[number]]) for number in numbers))
        blocks += [chain.multiplied(signal.mixed(H)), chain._replace(output=H @ mean)]
    return blocks
