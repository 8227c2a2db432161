"""Autoregressive moving averages."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Scalar, Values, is_traced
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.core.parameters import Chart, charted_field, parameter, variance_field
from covest_jax.core.times import Clock
from covest_jax.kernels import levinson
from covest_jax.kernels.autoregressive import OnLattice
from covest_jax.kernels.block import Block
from covest_jax.kernels.levinson import to_reflections
from covest_jax.linalg import Unrolled

# Reflection coefficients between -1 and 1 give every stationary autoregression.
_STATIONARY = Chart(
    lambda free, _: levinson.from_reflections(1.0, jnp.tanh(jnp.clip(free, -15, 15))).coefficients,
    lambda value, _: np.arctanh(levinson.to_reflections(value)),
)


class ARMA(OnLattice):
    """An autoregressive moving average, at times that are whole steps apart.

    x_k = Σ ar_i x_(k-i) + e_k + Σ ma_j e_(k-j). It has max(p, q + 1) states.

    Args:
        ar: the p autoregressive coefficients, or none. `fit` keeps them stationary.
        ma: the q moving-average coefficients, or none.
        innovation_variance: the variance of e_k.
        step: the time that one step takes.
    """

    ar: Values = charted_field("real", _STATIONARY, default=())
    ma: Values = parameter(scalar=False, default=())
    innovation_variance: Scalar = variance_field(default=1.0)
    step: float = eqx.field(static=True, default=1.0, converter=float)

    @property
    def order(self) -> int:
        return max(len(self.ar), len(self.ma) + 1)

    def validate(self) -> None:
        if (self.ar.ndim, self.ma.ndim) != (1, 1):
            raise ValueError("ARMA's ar and ma must be lists, such as ar=[0.5] and ma=[].")
        super().validate()
        if not is_traced(self.ar):
            raise_known(self.checks())

    def checks(self) -> list[Check]:
        message = (
            "ARMA's ar is not stationary: a root of 1 - Σ ar_i zⁱ lies on or inside the unit "
            "circle. For a unit root, add LocalLevel or LocalTrend."
        )
        return [Check(~(abs(to_reflections(self.ar)) < 1).all(), Status.BAD_PARAMETER, message)]

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        # The state is the recent past of the autoregression alone, and x is its moving average.
        reflections = jnp.pad(to_reflections(self.ar), (0, self.order - len(self.ar)))
        variance = self.innovation_variance / ((1 - reflections) * (1 + reflections)).prod()
        output = Unrolled([[1, *self.ma] + [0] * (self.order - 1 - len(self.ma))])
        return [self._autoregression(variance, reflections, clock, step)._replace(output=output)]
