"""The gains of the discrete H-infinity filter, which is a Kalman filter in an indefinite metric.

Hassibi, Sayed and Kailath (1996), "Linear estimation in Krein spaces, part II: Applications".
Each update is followed by one with a made-up sample of the target L x, whose noise has the
variance -γ² and whose innovation is 0. That leaves the mean alone, and raises the covariance:

    D ← D + v (I - L v/γ)⁻¹ vᵀ        where v = D Lᵀ/γ

The bound holds exactly when the matrix in brackets is positive definite at every time.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.kalman.filter import step, update
from covest_jax.kalman.gains import Gains, gains_of, with_system
from covest_jax.kalman.steps import KalmanStep, plus
from covest_jax.kalman.system import Correction, State, System
from covest_jax.linalg import Matrix, columns, form_of, scan, whiten


class BoundedStep(NamedTuple):
    """A Kalman step, then the update by the made-up sample, whose channels are decorrelated."""

    kalman: KalmanStep
    target: Matrix
    gain: Matrix
    precision: Matrix

    @property
    def offset(self) -> Matrix:
        return self.kalman.offset

    def advance(self, mean: Matrix, sample: Matrix) -> tuple[Matrix, Matrix]:
        return self.kalman.advance(mean, sample)

    def centred(self, constant: Matrix | None = None) -> "BoundedStep":
        return self._replace(kalman=self.kalman.centred(constant))

    def backward(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        return self.kalman.backward(adjoint + self.target.T @ (self.gain.T @ adjoint), residual)

    def information_matrix(self) -> Matrix:
        seen = self.kalman.backward(self.target.T)
        return (self.kalman.information_matrix() - (seen * self.precision.T) @ seen.T).symmetric()


class Bound(NamedTuple):
    """The update rule. `target` is L/γ on the state, and `cross` is its M."""

    target: Matrix
    cross: Matrix | None

    def __call__(
        self, system: System, state: State, sample: Matrix, observed: Matrix
    ) -> tuple[State, Correction]:
        state, correction = update(system, state, sample, observed)
        L, v = self.target, plus(state.covariance @ self.target.T, self.cross)
        whitener, precision = whiten((form_of(L).identity(L.shape[0]) - L @ v).symmetric())
        if whitener is not None:
            v, L = v @ whitener.T, whitener @ L
        taken = BoundedStep(cast(KalmanStep, correction.step), L, v * precision.T, precision)
        covariance = (state.covariance + taken.gain @ v.T).symmetric()
        return state._replace(covariance=covariance), correction._replace(step=taken)


def bounded_gains(system: System, observed: Bool[Array, "N m"]) -> tuple[Gains, Bool[Array, " N"]]:
    """Return the gains of a system whose rule is a `Bound`, and the times at which it holds."""
    masks = columns(observed.astype(float), system.form)
    inputs = system._replace(drive=None), system.offset, masks
    last, outputs = scan(step, system.initial_state, inputs)
    steps = cast(BoundedStep, outputs.correction.step)
    steps = steps._replace(kalman=with_system(steps.kalman, system))
    gains = gains_of(system, steps, last, outputs, len(observed))
    return gains, jnp.all(steps.precision.array() > 0, (-2, -1))
