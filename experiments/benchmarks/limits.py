"""What the machine allows, for comparison with each race."""

import jax
import jax.numpy as jnp

from experiments.benchmarks.timing import Work


def copy_of(array: jax.Array, outputs: int) -> tuple[str, Work]:
    """Reading the samples once, and writing as many arrays of that size as the verb does."""
    copy = jax.jit(lambda x: [x + i for i in range(1, outputs + 1)])
    return "copy", lambda: copy(array)


def chain(steps: int, passes: int = 1) -> tuple[str, Work]:
    """A scalar Riccati recursion: one division and two multiply-adds, each waiting for the last."""
    inputs = jnp.full(steps * passes, 0.9)

    def step(variance: jax.Array, decay: jax.Array) -> tuple[jax.Array, None]:
        ahead = decay * variance + 0.1
        return ahead - ahead * ahead / (ahead + 0.1), None

    loop = jax.jit(lambda inputs: jax.lax.scan(step, jnp.ones(()), inputs)[0])
    return "chain", lambda: loop(inputs)
