"""The covariance of the smoother's errors at two times."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from covest_jax.algebra import Matrix, scan, select, take
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.smoothing import pull_information


def error_covariances(gains: Gains, index: Int[Array, ""], length: int) -> Float[Array, "N d d"]:
    """Entry s is the covariance of the error at `index` with the error at s.

    For s ≤ k it is Z_kᵀ Ψ_k ... Ψ_(s+1) G_s, where Z = Cᵀ - Λ G.
    """
    form, size, positions = gains.form, gains.size, jnp.arange(length)
    nothing = form.zeros(size, gains.output.shape[0])

    def backwards(carry: Any, inputs: Any) -> tuple[Any, tuple[Matrix, Matrix]]:
        (information, carried), (k, link, cross, output) = carry, inputs
        remaining = output.T - information @ cross
        carried = select(k == index, remaining, carried)
        earlier = pull_information(link, information), link.pull(carried)
        return earlier, (remaining, carried.T @ cross)

    inputs = positions, gains.links, gains.error_cross
    start = form.zeros(size, size).symmetric(), nothing
    _, (remaining, before) = scan(backwards, start, (*inputs, gains.output), reverse=True)

    def forwards(carried: Matrix, inputs: Any) -> tuple[Matrix, Matrix]:
        k, link, cross, remaining = inputs
        carried = select(k == index, cross, link.pull(form.identity(size)).T @ carried)
        return carried, carried.T @ remaining

    _, after = scan(forwards, nothing, (*inputs, remaining))
    result = jnp.where((positions < index)[:, None, None], before.array(), after.array())
    if gains.unknown is None:
        return result
    return result.at[index].add(take(gains.unknown, index).array())
