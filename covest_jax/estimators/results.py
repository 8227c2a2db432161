"""What the verbs return."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Estimate(eqx.Module):
    """An estimate of the signal with its error.

    Attributes:
        mean: shape (..., N) for a scalar signal, else (..., N, n).
        variance: of the error, shaped like `mean`.
        covariance: shape (..., N, n, n) for a vector signal, else `None`.
        status: a `Status` code for each trial. A failed trial holds NaN.
        presence: from a `Detector`, the probability that each sample holds the signal.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    covariance: Float[Array, "... N n n"] | None
    status: Int[Array, "*trials"]
    presence: Float[Array, "... N"] | None = None

    @property
    def std(self) -> Float[Array, "..."]:
        """The standard deviation of the error."""
        return jnp.sqrt(self.variance)
