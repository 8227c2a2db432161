"""The update of `Extended`."""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample
from covest_jax.kalman.step import Update
from covest_jax.linalg import Matrix


class Iterated(Update):
    """Linearize at the prior, and then at each new posterior. Once is the extended filter."""

    iterations: int = eqx.field(static=True, default=1)

    def __call__(
        self, prior: Gaussian, sample: Sample, memory: None
    ) -> tuple[Gaussian, Float[Array, ""], None]:
        belief, around = prior._belief(), prior

        def at(mean: Matrix) -> Gaussian:
            return Gaussian._of(belief._replace(mean=mean), None)

        def refined(_: Array, mean: Matrix) -> Matrix:
            return belief.conditioned(sample._linearized(at(mean)))[0].mean.carried()

        if self.iterations > 1:
            around = at(jax.lax.fori_loop(1, self.iterations, refined, belief.mean.carried()))
        return *prior.condition(sample._linearized(around)), memory
