"""The base class of stationary kernels, and the simplest of them."""

import abc

import jax
import jax.numpy as jnp

from covest_jax.core.arrays import Flags, Scalar, Values, epsilon
from covest_jax.core.parameters import variance_field
from covest_jax.core.times import Clock
from covest_jax.kernels.base import Kernel
from covest_jax.kernels.block import Block
from covest_jax.linalg import Matrix, as_matrix

#: A matrix as an array, or as nested lists of numbers.
Rows = Matrix | Values


class Stationary(Kernel):
    """The base for a stationary kernel of your own, K(τ) = C Φ(τ) P Cᵀ. A subclass gives Φ and P.

    Each method returns an array or nested lists. In lists, a literal 0 or 1 costs no
    arithmetic.

    Examples:
        >>> class Decay(cj.kernels.Stationary):
        ...     variance: float = cj.kernels.parameter("variance", "variance")
        ...     rate: float = cj.kernels.parameter("positive")
        ...
        ...     def transition(self, step):
        ...         return [[jax.numpy.exp(-self.rate * step)]]
        ...
        ...     def state_variance(self):
        ...         return [[self.variance]]
        >>> print(f"{Decay(variance=2.0, rate=0.5)(0.0, 2.0):.3f}")
        0.736
    """

    @abc.abstractmethod
    def transition(self, step: Scalar) -> Rows:
        """Give Φ, of shape `(n, n)`. The mean of the state a `step` later is Φ times the state."""

    @abc.abstractmethod
    def state_variance(self) -> Rows:
        """Give P, the covariance of the state, of shape `(n, n)`."""

    def output(self) -> Rows:
        """Give C. The signal is C times the state, and by default it is the first state."""
        return [1] + [0] * (as_matrix(self.state_variance()).shape[0] - 1)

    def process_noise(self, step: Scalar) -> Rows:
        """Give Q = P - Φ P Φᵀ. Override it with a closed form if a `step` can be very short."""
        variance = as_matrix(self.state_variance())
        return variance - as_matrix(self.transition(step)).sandwich(variance)

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        def over(step: Scalar) -> tuple[Matrix, Matrix]:
            return as_matrix(self.transition(step)), as_matrix(self.process_noise(step))

        # A gradient recomputes these, which is faster than keeping their intermediates.
        transition, gained = jax.checkpoint(jax.vmap(over))(step) if step.ndim else over(step)
        return [
            Block(transition, gained, as_matrix(self.state_variance()), as_matrix(self.output()))
        ]

    def variance_drifts(self, steps: Values) -> Flags | None:
        if type(self).process_noise.__module__.startswith("covest_jax."):
            return None
        step = jnp.max(steps)
        own, steady = (
            as_matrix(kind.process_noise(self, step)).array() for kind in (type(self), Stationary)
        )
        sizes = jnp.sqrt(abs(jnp.diag(as_matrix(self.state_variance()).array())))
        tolerance = 1e-3 * abs(own) + 200 * epsilon() * jnp.outer(sizes, sizes)
        return (abs(own - steady) > tolerance).any()


class Constant(Stationary):
    """An offset that is drawn once, so K = variance at every lag. It has 1 state.

    Args:
        variance: that of the offset. For an offset that is wholly unknown, use `LocalLevel`.
    """

    variance: Scalar = variance_field(default=1.0)

    def transition(self, step: Scalar) -> Rows:
        return [[1]]

    def state_variance(self) -> Rows:
        return [[self.variance]]

    def process_noise(self, step: Scalar) -> Rows:
        return [[0]]
