"""The state-space form that a kernel hands to the recursions."""

from typing import NamedTuple

from covest_jax.algebra import Matrix, kron, row_kron


class Block(NamedTuple):
    """One independent term of a covariance: K(t, s) = C(t) Φ(t, s) (P(s) C(s)ᵀ + M(s)).

    A term that knows the variance P of its state has no M. One known only by its
    covariance has P = Q = 0, and M is all there is.
    """

    transition: Matrix  # Φ, over the step that ends at each time
    process_noise: Matrix  # Q, gained over that step
    variance: Matrix  # P
    output: Matrix  # C
    cross: Matrix | None = None  # M

    @property
    def size(self) -> int:
        return self.transition.shape[0]

    @property
    def state_with_output(self) -> Matrix:
        """The covariance of the state with the output, at one time."""
        known = self.variance @ self.output.T
        return known if self.cross is None else known + self.cross

    def scaled(self, factor: object) -> "Block":
        return self._replace(
            process_noise=self.process_noise.scaled(factor),
            variance=self.variance.scaled(factor),
            cross=None if self.cross is None else self.cross.scaled(factor),
        )

    def mixed(self, weights: Matrix) -> "Block":
        """The block of `weights` times this block's output."""
        return self._replace(
            output=weights @ self.output,
            cross=None if self.cross is None else self.cross @ weights.T,
        )

    def times(self, other: "Block") -> "Block":
        """The block of the product of two covariances."""
        carried_over = self.variance - self.process_noise
        product = Block(
            kron(self.transition, other.transition),
            kron(self.process_noise, other.variance) + kron(carried_over, other.process_noise),
            kron(self.variance, other.variance),
            row_kron(self.output, other.output),
        )
        if self.cross is None and other.cross is None:
            return product
        whole = row_kron(self.state_with_output.T, other.state_with_output.T).T
        return product._replace(cross=whole - product.state_with_output)
