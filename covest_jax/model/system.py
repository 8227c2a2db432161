"""A model on given times, as the matrices that the recursions take."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.core.arrays import Values
from covest_jax.core.times import Clock
from covest_jax.kalman.rounding import has_full_rank
from covest_jax.kalman.step import Update
from covest_jax.kalman.system import Columns, Context, System, Traits, Unknowns
from covest_jax.kernels.block import Block, merged
from covest_jax.kernels.regression import has_redundant_regressors
from covest_jax.linalg import (
    Dense,
    Fixed,
    Form,
    Matrix,
    form_for,
    form_of,
    form_of_step,
    padded,
    selection,
    side_by_side,
    stacked,
    take,
    where,
)
from covest_jax.model.centring import centred
from covest_jax.model.correlation import correlated_block
from covest_jax.model.dropouts import burst_blocks, dropout_variance, signal_part, weighted
from covest_jax.model.model import Model
from covest_jax.model.noise import Correlated
from covest_jax.model.schedule import Readout, Sampling, Schedule, drive_of, mean_at


def joint_blocks(model: Model, clock: Clock, step: Values) -> list[Block]:
    """The blocks of the signal stacked on the colored noise, if there is any."""
    if isinstance(model.colored, Correlated):
        return [correlated_block(model.signal, model.colored, clock, step)]
    signal = model.signal.blocks(clock, step)
    if model._initial is not None:
        mean, variance = Dense(model._initial[0][:, None]), Dense(model._initial[1])
        signal = [merged(signal, Form(False))._replace(mean=mean, variance=variance, basis=None)]
    if model.colored is None:
        return signal
    n, m, colored = model.outputs, model.channels, model.colored.blocks(clock, step)
    width = m if model.colored.shape else 1
    return [block.mixed(selection(n, n + m, 0).T) for block in signal] + [
        block.mixed(selection(width, n + m, n + channel).T)
        for channel in range(0, m, width)
        for block in colored
    ]


def _merged(model: Model, blocks: list[Block]) -> Block:
    size = sum(block.size for block in blocks)
    return merged(blocks, form_of_step(size, model.channels, model.outputs))


def joint_block(model: Model, clock: Clock, step: Values) -> Block:
    return _merged(model, joint_blocks(model, clock, step))


def with_dropout_noise(
    model: Model, blocks: list[Block], schedule: Schedule
) -> tuple[list[Block], Sampling]:
    """Add (U - p)·H·x to the white noise, or with persistence to the colored noise."""
    sampling, n, m = schedule.sampling, model.outputs, model.channels
    if model.is_certain:
        return blocks, sampling
    joint = _merged(model, blocks)
    if model.persistence is None:
        added = dropout_variance(model, joint, schedule)
        return blocks, sampling._replace(noise=form_of(added)(sampling.noise) + added)
    if model.colored is None:
        blocks = [block.mixed(selection(n, n + m, 0).T) for block in blocks]
    bursts = burst_blocks(model, joint, schedule)
    return blocks + [block.mixed(selection(m, n + m, n).T) for block in bursts], sampling


def _with_outputs_as_states(joint: Block, readout: Readout | None) -> tuple[Block, Readout | None]:
    """Turn a block that has a cross term M into one that has none, so that no step needs it.

    The output becomes C x + e, where the new states e are white, have the covariance M with x, and
    have the variance -C M. No real state has that covariance, but the output has the right one.
    """
    if (M := joint.cross) is None:
        return joint, readout
    C, size, rows = joint.output, joint.size, joint.output.shape[0]
    if readout and readout.output and readout.cross:
        C = stacked([C, padded(readout.output, readout.output.shape[0], size)])
        M = side_by_side([M, padded(readout.cross, size, readout.cross.shape[1])])
    wider, form = size + C.shape[0], form_of(joint.transition)
    border = stacked([M, (C @ M).symmetric().scaled(-1)])
    Q, P = (side_by_side([stacked([own, M.T]), border]).mirror() for own in joint[1:3])
    output = side_by_side([C, form.identity(C.shape[0])])
    rest = (own and padded(own, wider, own.shape[1]) for own in joint[5:])
    block = Block(padded(joint.transition, wider, wider), Q, P, output[:rows], None, *rest)
    readout = readout._replace(output=output[rows:]) if readout and readout.cross else readout
    return merged([block], form_for(wider) if form.unrolled else form), readout


def has_colored_noise(model: Model, joint: Block) -> Bool[Array, ""] | None:
    """Whether every channel has a colored noise of its own, which starts unknown and is renewed."""
    n, m = model.outputs, model.channels
    if joint.output.shape[0] == n:
        return None
    noise = jax.lax.stop_gradient(joint.mixed(selection(m, n + m, n)))
    first = take(noise.output, 0).sandwich(take(noise.variance, 0))
    gained = noise.output.sandwich(noise.process_noise).array().reshape(-1, m, m).sum(0)
    found = has_full_rank(first) & has_full_rank(Dense(gained))
    if isinstance(model.colored, Correlated):
        return found & (abs(model.colored.correlation) < 1)
    return found


def observed_blocks(
    model: Model, joint: Block, sampling: Sampling, of_samples: bool
) -> tuple[Block, Block]:
    """Give the blocks of a sample and of the estimate, each less its mean and its white noise."""
    form = form_of(joint.transition)
    H = weighted(sampling.p, form(sampling.observation))
    is_colored = joint.output.shape[0] > model.outputs
    seen = joint.mixed(side_by_side([H, form.identity(model.channels)]) if is_colored else H)
    if of_samples:
        return seen, seen
    if not (readout := sampling.readout) or readout.output is None:
        return seen, signal_part(model, joint)
    # The states of bursts come last, and no readout weighs them.
    rows, cross = readout.output.shape[0], readout.cross
    output = form(padded(readout.output, rows, joint.size))
    cross = cross and form(padded(cross, joint.size, rows))
    return seen, joint._replace(output=output, cross=cross)


def system_of(model: Model, joint: Block, sampling: Sampling, of_samples: bool = False) -> System:
    """Observe a joint block. With `of_samples`, the output is y without its white noise."""
    form = form_of(joint.transition)
    seen, read = observed_blocks(model, joint, sampling, of_samples)
    H, mean = weighted(sampling.p, form(sampling.observation)), form(sampling.mean)
    centre = form(sampling.readout.mean) if sampling.readout else mean
    moves = joint.transition, joint.process_noise, take(joint.variance, 0)
    sample = seen.output, form(sampling.noise), H @ mean
    return System(*moves, *sample, read.output, H @ centre if of_samples else centre)


def stepped_system(
    model: Model, block: Block, sampling: Sampling, of_samples: bool = False
) -> System:
    """Act as `system_of` does, and ready the system for `kalman.step`."""
    joint, readout = _with_outputs_as_states(block, sampling.readout)
    system = system_of(model, joint, sampling._replace(readout=readout), of_samples)
    return system._replace(traits=Traits(appended=joint.size - block.size))


def noise_free_system(block: Block) -> System:
    """Build the system whose samples are a block's output itself."""
    outputs = block.output.shape[0]
    own = _with_outputs_as_states(merged([block], form_for(block.size, outputs)), None)[0]
    form, traits = form_of(own.transition), Traits(False, appended=own.size - block.size)
    moves, zero = (own.transition, own.process_noise, take(own.variance, 0)), form.zeros(outputs, 1)
    return System(*moves, own.output, zero @ zero.T, zero, own.output, zero, traits=traits)


def _is_rounded(matrix: Matrix) -> Values:
    """Small whole numbers are exact in any float, and so are their products."""
    leaves = jax.lax.stop_gradient(jax.tree.leaves(matrix))
    return sum(((own != jnp.round(own)) | (abs(own) > 4096)).any() for own in leaves) > 0


def _columns(model: Model, blocks: list[Block], schedule: Schedule) -> Columns:
    may_hide = jnp.logical_not(has_redundant_regressors(model.signal))
    diffuse = [(block, block.basis.shape[1]) for block in blocks if block.basis]
    turns = [own for block, width in diffuse for own in [_is_rounded(block.transition)] * width]
    rounded = [own for block, width in diffuse for own in [_is_rounded(block.output)] * width]
    clock, step = schedule.clock, jnp.max(schedule.steps)
    rounding = 16 * clock.resolution * abs(clock.high + clock.elapsed).max()
    earlier = jnp.maximum(clock.numbers[0], 0)  # type: ignore[index]
    given = turns, may_hide & jnp.asarray(rounded), rounding / jnp.where(step > 0, step, 1), earlier
    each = (jnp.broadcast_to(jnp.asarray(own, float), len(turns)) for own in given)
    return jax.lax.stop_gradient(Columns(*(Dense(own[:, None]) for own in each)))


def discrete_system(model: Model, schedule: Schedule, *, of_samples: bool = False) -> System:
    """Build the system that has the second moments of the model's samples."""
    if callable(model.observation):
        raise TypeError(
            "This estimator's observation must be a matrix. For a function, use Extended."
        )
    model, shift = centred(model, schedule)
    blocks = joint_blocks(model, schedule.clock, schedule.steps)
    blocks, sampling = with_dropout_noise(model, blocks, schedule)
    joint = _merged(model, blocks)
    if shift:
        form, shift = form_of(joint.transition), padded(shift, joint.size, joint.size)
        forth, back = (form(form.identity(joint.size) + shift.scaled(sign)) for sign in (1, -1))
        gained, first = (forth.sandwich(own).symmetric() for own in joint[1:3])
        joint = joint._replace(process_noise=gained, variance=first)
        if (read := sampling.readout) and read.output:
            output = padded(read.output, read.output.shape[0], joint.size) @ back
            sampling = sampling._replace(readout=read._replace(output=output))
    system = _resumed(stepped_system(model, joint, sampling, of_samples), joint, schedule)
    if joint.basis is not None:
        count = joint.basis.shape[1]
        unknowns = Unknowns(joint.basis.dense(), Dense(jnp.zeros((count, count + 1))))
        if schedule.resumed and schedule.resumed_unknowns:
            unknowns = where(schedule.is_first[0], unknowns, schedule.resumed_unknowns)
        basis, own = padded(unknowns.basis, system.size, count), _columns(model, blocks, schedule)
        system = system._replace(unknowns=Unknowns(basis, unknowns.triangle, own))
    is_colored = None if of_samples else has_colored_noise(model, joint)
    return system._replace(has_colored_noise=is_colored)


def _resumed(system: System, joint: Block, schedule: Schedule) -> System:
    drive = drive_of(joint, schedule)
    drive = drive and system.form(padded(drive, system.size, 1))
    return system._replace(resumed=schedule.resumed, drive=drive)


def recursive_system(model: Model, schedule: Schedule, update: Update, noise: Matrix) -> System:
    """Build the system of an update that sees each sample as it is, with no average over U."""
    clock, n, m = schedule.clock, model.outputs, model.channels
    block = joint_block(model, clock, schedule.steps)
    joint, readout = _with_outputs_as_states(block, schedule.sampling.readout)
    sampling = schedule.sampling._replace(p=1, noise=noise, mean=mean_at(model, clock))
    signal = joint._replace(output=joint.output[:n])
    system = _resumed(system_of(model, signal, sampling._replace(readout=readout)), block, schedule)
    times = clock.since(0.0), jnp.asarray(schedule.steps), schedule.is_first, schedule.is_sample
    return system._replace(
        update=update,
        colored=None if model.colored is None else joint.output[n : n + m],
        context=Context(Fixed(model), *times, schedule.present_inputs, schedule.inputs),
        traits=Traits(True, callable(model.observation), joint.size - block.size),
        has_colored_noise=has_colored_noise(model, block),
    )
