"""Kernels given by a linear stochastic differential equation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Values, is_traced
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.core.parameters import covariance_check, parameter
from covest_jax.core.times import Clock, as_origin
from covest_jax.kernels.base import Kernel
from covest_jax.kernels.block import Block
from covest_jax.kernels.discretization import discretize, stationary_variance
from covest_jax.linalg import Dense, as_matrix
from covest_jax.linalg.matrix import matmul


class StateSpace(Kernel):
    """The covariance of C x, where dx = F x dt + B dw and w is a standard Wiener process.

    The state is stationary, unless it starts with `initial_variance` at `origin`.

    Args:
        F: the drift, of shape (n, n).
        B: the noise's gain, of shape (n, inputs), or (n,) for one input.
        C: the output, of shape (n,) for a scalar signal, or (outputs, n).
        initial_variance: the first state's covariance, of shape (n, n), its diagonal, or one number
            for each state.
        origin: the time at which the state has that covariance.
    """

    F: Values = parameter(scalar=False)
    B: Values = parameter("real", "amplitude", scalar=False)
    C: Values = parameter("real", "amplitude", scalar=False)
    initial_variance: Values | None = parameter("variance", "setting", scalar=False, default=None)
    origin: float = eqx.field(static=True, default=0.0, converter=as_origin)

    def validate(self) -> None:
        size = len(self.F) if self.F.ndim else 0
        start = () if self.initial_variance is None else self.initial_variance.shape
        if not size or self.F.shape != (size, size):
            raise ValueError(f"F must be a square matrix, got shape {self.F.shape}.")
        if self.B.ndim not in (1, 2) or len(self.B) != size:
            raise ValueError(
                f"B must have shape ({size},) or ({size}, inputs), got {self.B.shape}."
            )
        if self.C.ndim not in (1, 2) or self.C.shape[-1] != size:
            raise ValueError(
                f"C must have shape ({size},) or (outputs, {size}), got {self.C.shape}."
            )
        if start not in ((), (size,), (size, size)):
            raise ValueError(f"initial_variance must have shape ({size}, {size}), got {start}.")
        if not is_traced((self.F, self.initial_variance)):
            raise_known(self.checks())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.C.shape[:-1]

    def checks(self) -> list[Check]:
        start = self.initial_variance
        if start is not None:
            return [covariance_check(start, "initial_variance")] if start.ndim == 2 else []
        if is_traced(self.F):
            stable = stationary_variance(self.F, jnp.zeros_like(self.F))[1]
        else:
            stable = np.linalg.eigvals(self.F).real.max() < -1e-14 * np.abs(self.F).max()
        message = (
            "StateSpace's F is unstable (an eigenvalue has real part ≥ 0), so the state "
            "has no stationary variance. Give it an `initial_variance`."
        )
        return [Check(~stable, Status.BAD_PARAMETER, message)]

    @property
    def start(self) -> float | None:
        return None if self.initial_variance is None else self.origin

    def _repeated(self, learnt: set[str], scalable: list[str]) -> tuple[list[str], list[str]]:
        return ["C"] if "B" in learnt and not self.shape else [], []

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        F, B = jnp.asarray(self.F), jnp.asarray(self.B).reshape(len(self.F), -1)
        intensity, initial = matmul(B, B.T), self.initial_variance
        if initial is None:
            variance = as_matrix(stationary_variance(F, intensity)[0])
        else:
            initial = initial if initial.ndim == 2 else initial * jnp.eye(len(F))
            age = clock.since(self.origin)
            carried, gained = discretize(F, intensity, jnp.where(age < 0, 0, age))
            variance = Dense(carried).sandwich(Dense(initial)) + Dense(gained)
        transition, noise = discretize(F, intensity, step)
        return [Block(Dense(transition), Dense(noise), variance, as_matrix(self.C))]
