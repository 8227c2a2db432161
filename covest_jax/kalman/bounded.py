"""The update of the discrete H-infinity filter, which is a Kalman filter in an indefinite metric.

Hassibi, Sayed and Kailath (1996), "Linear estimation in Krein spaces, part II: Applications".
Each update is followed by one with a made-up sample of the target L x, whose noise has the
variance -γ² and whose innovation is 0. That leaves the mean alone, and raises the covariance. The
bound holds exactly when that sample's innovation has a negative definite covariance at every time.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.core.arrays import Values
from covest_jax.kalman.beliefs import Linearized
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample
from covest_jax.kalman.step import Update
from covest_jax.linalg import Matrix, form_of


class Bound(Update):
    """`target` is L/γ on the state. The memory is the first time at which the bound failed."""

    target: Matrix
    time: Values

    _is_linear: ClassVar[bool] = True

    def init(self, prior: Gaussian) -> Float[Array, ""]:
        return jnp.asarray(jnp.inf, prior.mean.dtype)

    def __call__(
        self, prior: Gaussian, sample: Sample, memory: Float[Array, ""]
    ) -> tuple[Gaussian, Float[Array, ""], Float[Array, ""]]:
        posterior, density = prior.condition(sample._linearized(prior))
        identity = form_of(self.target).identity(self.target.shape[0])
        ones = identity.diagonal()
        made_up = Linearized(ones.scaled(0), self.target, identity.scaled(-1), ones)
        widened, correction = posterior._belief().conditioned(made_up)
        failed = jnp.where((correction.precision.array() < 0).all(), jnp.inf, self.time)
        return Gaussian._of(widened, None), density, jnp.minimum(memory, failed)
