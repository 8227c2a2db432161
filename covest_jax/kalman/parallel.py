"""The recursions as `lax.associative_scan`, whose depth is the logarithm of the length.

The elements are those of Särkkä and García-Fernández (2021), "Temporal parallelization of
Bayesian smoothers". They take a few times the work of a loop, so they pay only on a device
that can do that work at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.kalman.passages import Passage
from covest_jax.kalman.system import System
from covest_jax.linalg import Dense, Matrix, form_of, over_times, products_before


class AffineMap(NamedTuple):
    """Over a run of steps, the mean x becomes transition x + shift."""

    transition: Matrix
    shift: Matrix

    def then(self, later: "AffineMap") -> "AffineMap":
        moved = later.transition
        return AffineMap(moved @ self.transition, moved @ self.shift + later.shift)


def entering_means(passages: Passage, samples: Matrix, start: Matrix, length: int) -> Matrix:
    """Find the state's mean before each step."""
    form, size = form_of(start), start.shape[0]
    identity, zero = form.identity(size), form.zeros(size, 1)
    maps = over_times(
        lambda now: AffineMap(now[0].backward(identity).T, now[0].advance(zero, now[1])[0]),
        (passages, samples),
    )
    before = products_before(AffineMap.then, AffineMap(identity, zero), maps, length)
    return before.transition @ start + before.shift


class CovarianceMap(NamedTuple):
    """Over a run of steps, D becomes covariance + A (I + D J)⁻¹ D Aᵀ."""

    transition: Matrix  # A
    covariance: Matrix
    information: Matrix  # J

    def then(self, later: "CovarianceMap") -> "CovarianceMap":
        size = self.covariance.shape[0]
        coupling = jnp.eye(size) + (self.covariance @ later.information).array()
        both = jnp.concatenate([self.transition.array(), self.covariance.array()], -1)
        moved, kept = map(Dense, jnp.split(jnp.linalg.solve(coupling, both), 2, -1))
        return CovarianceMap(
            later.transition @ moved,
            (later.transition.sandwich(kept) + later.covariance).symmetric(),
            (moved.T @ later.information @ self.transition + self.information).symmetric(),
        )


def disagreement(entering: Matrix, leaving: Matrix) -> Float[Array, ""]:
    """Find how far the variances that enter each step differ from those that the last one left."""
    chained, stepped = (own.diagonal().array() for own in (entering, leaving))
    chained, stepped = jax.lax.stop_gradient((chained[1:], stepped[:-1]))
    return jnp.where(stepped != 0, abs(chained / stepped - 1), 0).max(initial=0)


def entering_covariances(
    step: Callable[..., Any], inputs: tuple[System, Matrix, Matrix], length: int
) -> tuple[Matrix, Bool[Array, "N m 1"]]:
    """Find D before each step, by chaining the steps' updates of D = 0.

    The second result tells which channels those updates used.
    """
    system = inputs[0]
    identity, zero = Dense(jnp.eye(system.size)), Dense(jnp.zeros((system.size, system.size)))

    def element(now: tuple[Array, tuple[System, Matrix, Matrix]]) -> tuple[CovarianceMap, Matrix]:
        state, kept = step(system.initial_state._replace(is_first=now[0]), now[1])
        own = now[1][0]
        taken = kept.passage._replace(transition=own.transition, observation=own.observation)
        moved, information = taken.backward(identity).T, taken.spread()
        return CovarianceMap(moved, state.covariance, information), taken.precision

    elements, precision = over_times(element, (jnp.arange(length) == 0, inputs))
    empty = CovarianceMap(identity, zero, zero)
    before = products_before(CovarianceMap.then, empty, elements, length)
    return system.form(before.covariance), precision.array() != 0
