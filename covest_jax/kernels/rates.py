"""A kernel's differential equation, read off its transitions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from covest_jax.algebra import Dense
from covest_jax.core.arrays import Values, float_type
from covest_jax.kernels.block import Block


def rates_of(block_over: Callable[[Values], Block]) -> Block:
    """The block with F in place of Φ, and the driving noise's intensity in place of Q.

    They are the derivatives in the step at 0, so no kernel has to state them.
    """

    def moving(step: Values) -> tuple[tuple[Values, Values], Block]:
        block = block_over(step)
        return (block.transition.array(), block.process_noise.array()), block

    zero = jnp.zeros((), float_type())
    _, (drift, intensity), block = jax.jvp(moving, (zero,), (zero + 1,), has_aux=True)
    cross = None if block.cross is None else block.cross.dense()
    return Block(
        Dense(drift), Dense(intensity), block.variance.dense(), block.output.dense(), cross
    )
