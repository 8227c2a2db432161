"""Continuous-time autoregressive moving-average processes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covest_jax.core.arrays import Values, is_traced
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.core.parameters import Chart, charted_field, parameter
from covest_jax.core.times import Clock
from covest_jax.kernels.base import Kernel
from covest_jax.kernels.block import Block
from covest_jax.kernels.discretization import discretize, stationary_variance
from covest_jax.linalg import Dense, as_matrix


def from_routh(ratios: Values) -> Array:
    """Build `alpha` from the ratios in the first column of its Routh table.

    The polynomial is stable exactly when they are all positive, so `fit` moves them in its place.
    """
    lower, upper = jnp.eye(2, len(ratios) + 1)
    for ratio in ratios[:0:-1]:
        lower, upper = upper, jnp.roll(upper, 1) + ratio * lower
    return (upper + ratios[0] * lower)[:-1]


def to_routh(alpha: np.ndarray) -> np.ndarray:
    whole, order = np.append(alpha, 1), len(alpha)
    upper = whole * (np.arange(order + 1) % 2 == order % 2)
    lower, ratios = whole - upper, []
    for degree in reversed(range(order)):
        ratios.append(lower[degree])
        upper, lower = lower / lower[degree], upper - np.roll(lower / lower[degree], 1)
    return np.array(ratios)


# Positive entries of Routh's table give every polynomial whose roots lie in the left half-plane.
_STABLE = Chart(
    lambda free, unit: from_routh(unit * jnp.exp(jnp.clip(free, -30, 30))),
    lambda value, unit: np.log(to_routh(value) / unit),
    to_routh,
    fewest=3,
)


class CARMA(Kernel):
    """An ARMA process in continuous time. It has p states.

    x solves a(d/dt) x = b(d/dt) e, where e is white noise of unit intensity. No roots are found, so
    repeated ones need no care.

    Args:
        alpha: the p coefficients of a(s) = alpha[0] + alpha[1]·s + ... + s^p.
        beta: up to p coefficients of b(s) = beta[0] + beta[1]·s + ...
    """

    alpha: Values = charted_field("positive", _STABLE)
    beta: Values = parameter("real", "amplitude", scalar=False)

    def validate(self) -> None:
        if (self.alpha.ndim, self.beta.ndim) != (1, 1) or not 0 < len(self.beta) <= len(self.alpha):
            raise ValueError(
                "alpha and beta must be lists, with beta no longer than alpha; "
                f"got shapes {self.alpha.shape} and {self.beta.shape}."
            )
        if not is_traced(self.alpha):
            raise_known(self.checks())

    def _equation(self) -> tuple[Array, Array, Array]:
        """F, the noise's intensity and C, with each derivative in the process's own time unit."""
        order = len(self.alpha)
        rate = self.alpha[0] ** (1 / order)
        powers = rate ** jnp.arange(order)
        last = -self.alpha * powers / powers[-1]
        F = jnp.vstack([rate * np.eye(order)[1:], last])
        output = jnp.pad(self.beta, (0, order - len(self.beta))) * powers / powers[-1]
        return F, jnp.diag(np.eye(order)[-1]), output

    def checks(self) -> list[Check]:
        if len(self.alpha) < 3:  # Positive coefficients are then enough.
            return []
        if is_traced(self.alpha):
            stable = stationary_variance(*self._equation()[:2])[1]
        else:
            stable = np.roots(np.append(self.alpha, 1)[::-1]).real.max() < 0
        message = "CARMA's alpha is unstable: a root of a(s) has real part ≥ 0."
        return [Check(~stable, Status.BAD_PARAMETER, message)]

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        F, intensity, output = self._equation()
        transition, gained = map(Dense, discretize(F, intensity, step))
        variance = Dense(stationary_variance(F, intensity)[0])
        return [Block(transition, gained, variance, as_matrix(output))]
