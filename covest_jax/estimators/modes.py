"""A separable field as independent scalar signals, one for each spatial eigenvector."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.algebra import Dense, Entries
from covest_jax.core.arrays import Values, epsilon
from covest_jax.kernels import Separable
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.system import Schedule, System, joint_block, signal_power, system_of


@jax.custom_jvp
def _eigenpairs(matrix: Float[Array, "m m"]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigenpairs.defjvp
def _(primals: Any, tangents: Any) -> Any:
    # A symmetric layout repeats eigenvalues, where eigenvectors have no derivative.
    # A ripple far below any noise parts them.
    (matrix,), ripple = primals, np.random.default_rng(0).random(len(primals[0]))
    parted = matrix * (1 + epsilon() ** 0.6 * np.diag(ripple))
    return jax.jvp(lambda m: tuple(jnp.linalg.eigh(m)), (parted,), tangents)


class Modes(NamedTuple):
    """Each mode has the temporal kernel. A last one, never observed, stands for the rest."""

    strengths: Float[Array, " m+1"]  # how strongly each shows in the samples
    analysis: Float[Array, "m m+1"]
    loadings: Float[Array, "d m"]
    unexplained: Float[Array, "d d"]

    @staticmethod
    def of(kernel: Separable, targets: Values | None) -> "Modes":
        values, vectors = _eigenpairs(kernel.between(kernel.points, kernel.points))
        kept = values > epsilon() * values[-1]
        roots = jnp.sqrt(jnp.where(kept, values, 1))
        if targets is None:
            loadings, unexplained = vectors * roots * kept, jnp.zeros_like(vectors)
        else:
            loadings = kernel.between(targets, kernel.points) @ vectors / roots * kept
            unexplained = kernel.between(targets, targets) - loadings @ loadings.T
        padded = jnp.pad(vectors, [(0, 0), (0, 1)])
        return Modes(jnp.append(roots * kept, 0), padded, loadings, unexplained)

    def variance(self, of_modes: Float[Array, "N m+1"]) -> Float[Array, "N d"]:
        own = of_modes[:, :-1] @ self.loadings.T**2
        return jnp.maximum(own + of_modes[:, -1:] * jnp.diag(self.unexplained), 0)

    def covariance(self, of_modes: Float[Array, "N m+1"]) -> Float[Array, "N d d"]:
        own = (self.loadings * of_modes[:, None, :-1]) @ self.loadings.T
        return own + of_modes[:, -1:, None] * self.unexplained


def mode_system(model: Model, kernel: Separable, schedule: Schedule, strength: Values) -> System:
    """The system of one mode, for samples whose mean has been removed."""
    scalar, sampling = Model(kernel.temporal, White(1.0)), schedule.sampling
    joint, p = joint_block(scalar, schedule.clock, schedule.steps), sampling.p
    noise = sampling.noise.diagonal().array()[..., :1, :]
    if model.dropout == "point":
        level = kernel.between(kernel.points[:1], kernel.points[:1])
        power = signal_power(scalar, joint).array() * level + model.mean**2
        noise = noise + jnp.asarray(p * (1 - p))[..., None, None] * power
    own = sampling._replace(observation=Entries([[strength]]), noise=Dense(noise))
    return system_of(scalar, joint, own, dropout_noise=model.dropout != "point")
