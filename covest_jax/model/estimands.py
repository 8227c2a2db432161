"""What a verb can estimate besides the signal: its parts, its slope, and its coefficients."""

import itertools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Values
from covest_jax.core.errors import Check, Status
from covest_jax.core.times import Clock
from covest_jax.kernels import Kernel, Regression, Scaled
from covest_jax.kernels.base import kernels_in, leaves_of, parts_of
from covest_jax.kernels.block import Block, merged, rates_of
from covest_jax.linalg import Dense, Form, Matrix, side_by_side
from covest_jax.model.dropouts import signal_part
from covest_jax.model.model import Model
from covest_jax.model.schedule import Readout, Schedule, mean_at, part_starts
from covest_jax.model.system import joint_block

Estimand = Literal["signal", "components", "slope", "coefficients"]


def part_names(model: Model) -> list[str]:
    """Name each part of the signal by its kernels, with its position if that name repeats."""
    names = ["_".join(type(k).__name__ for k in leaves_of(part)) for part in parts_of(model.signal)]
    return [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]


def regressions_in(model: Model) -> dict[int, Regression]:
    """Find the parts of the signal that are regressions, by position."""

    def unscaled(kernel: Kernel) -> Kernel:
        return unscaled(kernel.kernel) if isinstance(kernel, Scaled) else kernel

    parts = enumerate(map(unscaled, parts_of(model.signal)))
    return {i: part for i, part in parts if isinstance(part, Regression)}


def _slope(model: Model, clock: Clock, signal: Block) -> tuple[Matrix, list[Check]]:
    """The slope is C F x, if no white noise drives C x itself."""
    rows, checks = [], []
    for part in parts_of(model.signal):
        name = " * ".join(type(kernel).__name__ for kernel in leaves_of(part))
        now = clock.at(clock.elapsed[:1])
        rates = rates_of(lambda step: merged(part.blocks(now, step), Form(False)))  # noqa: B023
        if rates.cross is not None or any(k.lattice or k.reads_time for k in kernels_in(part)):
            raise ValueError(
                f"derivative=1 needs a state that moves in continuous time, which {name} lacks."
            )
        rows.append(rates.output @ rates.transition)
        if not all(kernel.has_drift for kernel in leaves_of(part)):
            C, Q = rates.output, rates.process_noise
            own, most = C.sandwich(Q).diagonal().array(), (C * C).sum() * abs(Q.array()).max()
            message = (
                f"{name} is too rough to have a slope. For derivative=1, use a smooth kernel "
                "such as Matern32, or LocalTrend."
            )
            checks.append(Check((own > 1e-4 * most).any(), Status.BAD_PARAMETER, message))
    rest = signal.size - sum(row.shape[1] for row in rows)
    return side_by_side([*rows, Dense(jnp.zeros((model.outputs, rest)))]), checks


def readout(model: Model, schedule: Schedule, estimand: Estimand) -> tuple[Readout, list[Check]]:
    clock = schedule.clock
    if estimand == "signal":
        return Readout(None, None, mean_at(model, clock)), []
    if getattr(model.colored, "cross", None):
        raise ValueError(
            "Correlated's `cross` is of the whole signal, so it has no parts or slope."
        )
    signal = signal_part(model, joint_block(model, clock, schedule.steps))
    if estimand == "slope":

        def mean_after(delay: Values) -> Values:
            return mean_at(model, clock.at(clock.elapsed + delay)).array()

        output, checks = _slope(model, clock, signal)
        return Readout(output, None, Dense(jax.jvp(mean_after, (0.0,), (1.0,))[1])), checks
    spans, cross = itertools.pairwise(part_starts(model, schedule)), None
    masks = [np.isin(range(signal.size), range(*span)) for span in spans]
    if estimand == "coefficients":
        output = Dense(jnp.eye(signal.size)[np.any([masks[i] for i in regressions_in(model)], 0)])
    else:
        output = Dense(jnp.concatenate([signal.output.array() * mask for mask in masks], -2))
        if signal.cross is not None:
            cross = side_by_side([Dense(signal.cross.array() * mask[:, None]) for mask in masks])
    return Readout(output, cross, Dense(jnp.zeros((output.shape[0], 1)))), []
