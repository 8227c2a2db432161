"""Fields in space and time."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.core.arrays import Scalar, Values, epsilon
from covest_jax.core.parameters import parameter
from covest_jax.core.times import Clock, clock_of
from covest_jax.kernels.base import Kernel, covariances, kernels_in, refuse_as_factor
from covest_jax.kernels.block import Block
from covest_jax.linalg import Dense, kron

_MOST_POINTS = 8192


def _at_distances(kernel: Kernel, distances: Array) -> Array:
    flat = distances.ravel()
    return covariances(kernel, clock_of(flat), clock_of(0 * flat), flat).reshape(distances.shape)


class Separable(Kernel):
    """A field at m points, as a vector signal: K = temporal(t, s)·spatial(η, ξ).

    Sums of these make fields that are not separable.

    Args:
        temporal: any kernel. A vector one has its components stacked point by point.
        spatial: a stationary scalar kernel, taken at the distance between two points, or a
            tuple with one for each coordinate, which are multiplied.
        points: shape (m,), or (m, coordinates).
    """

    temporal: Kernel
    spatial: Kernel | tuple[Kernel, ...]
    points: Values = parameter("real", "setting", scalar=False)

    multiplies = True

    def validate(self) -> None:
        if self.points.ndim not in (1, 2) or not self.points.size:
            raise ValueError(
                f"points must have shape (m,) or (m, coordinates), got {self.points.shape}."
            )
        if len(self.points) > _MOST_POINTS:
            raise ValueError(f"There are more than the limit of {_MOST_POINTS:,} points.")
        factors = self.spatial if isinstance(self.spatial, tuple) else (self.spatial,)
        if not all(isinstance(kernel, Kernel) for kernel in (self.temporal, *factors)):
            raise TypeError("temporal must be a kernel, and spatial a kernel or a tuple of them.")
        refuse_as_factor(self, "Separable")
        if not all(
            k.stationary and not k.shape and not any(i.lattice for i in kernels_in(k))
            for k in factors
        ):
            raise ValueError("The spatial kernel must be stationary and scalar, as Matern32 is.")
        if isinstance(self.spatial, tuple) and len(factors) != self.points.size // len(self.points):
            raise ValueError(
                f"{len(factors)} spatial kernels do not fit points of shape {self.points.shape}."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points) * math.prod(self.temporal.shape),)

    def between(self, a: Values, b: Values) -> Float[Array, "a b"]:
        """The spatial covariance of two sets of points."""
        offsets = jnp.abs(a.reshape(len(a), 1, -1) - b.reshape(1, len(b), -1))
        if isinstance(self.spatial, Kernel):
            squares = jnp.sum(offsets**2, -1)
            apart = squares > 0  # The root has no gradient at 0.
            return _at_distances(self.spatial, apart * jnp.sqrt(jnp.where(apart, squares, 1)))
        factors = [_at_distances(kernel, offsets[..., i]) for i, kernel in enumerate(self.spatial)]
        return jnp.prod(jnp.stack(factors), 0)

    def coarseness(self) -> Scalar:
        """Find how far the rounding of the points may have moved a correlation."""
        centred, rounding = self.points - self.points[0], epsilon() / 2 * abs(self.points).max(0)
        right, moved = self.between(jnp.stack([0 * rounding, rounding]), centred)
        return abs(moved - right).max() / jnp.where(right[0] > 0, right[0], 1)

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        spatial = Dense(self.between(self.points, self.points))
        each = Dense(jnp.eye(len(self.points)))
        return [
            Block(
                kron(each, block.transition),
                kron(spatial, block.process_noise),
                kron(spatial, block.variance),
                kron(each, block.output),
                None if block.cross is None else kron(spatial, block.cross),
            )
            for block in self.temporal.blocks(clock, step)
        ]
