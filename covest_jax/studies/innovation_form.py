"""A true state for kernels that are known by their covariance alone."""

import jax.numpy as jnp

from covest_jax.core.errors import Check
from covest_jax.kalman.gains import kalman_gains
from covest_jax.kernels.block import Block
from covest_jax.model.system import noise_free_system


def with_state(block: Block, length: int) -> tuple[Block, list[Check]]:
    """A block with the same covariance on these times, and no `cross`.

    Its state is the filter's estimate from the noise-free output, which that estimate
    reproduces exactly. Only the first entry of its `variance` has a meaning.
    """
    if block.cross is None:
        return block, []
    gains, checks = kalman_gains(
        noise_free_system(block), jnp.ones((length, block.output.shape[0]), bool)
    )
    gain, precision = gains.passages.gain[: block.size], gains.passages.precision
    variances = precision.map(lambda d: (d != 0) / jnp.where(d != 0, d, 1))
    gained = ((gain * variances.T) @ gain.T).symmetric()
    return block._replace(process_noise=gained, variance=gained, cross=None), checks
