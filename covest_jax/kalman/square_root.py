"""The gains from a factor of the covariance, which loses half as many digits as `filter.py` does.

The state's error is L ξ, where ξ is a standard normal vector. The next sample's innovation, the
next error, and ξ itself are each a combination of ξ and the step's noises. Gram-Schmidt turns those
rows into a lower triangle, with no difference of covariances:

    innovation     ⎡ S     ⎤ ⎡ e  ⎤
    next error  =  ⎢ K L'  ⎥ ⎢ ξ' ⎥
    ξ              ⎣ A B T ⎦ ⎣ n  ⎦

The last row says that ξ = A e + B ξ' + T n, which is all that a smoother needs to go back.
This is several times slower, so it runs only where the guard finds that float64 is not enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import epsilon
from covest_jax.kalman.extremes import Extremes, Seen, terms_of
from covest_jax.kalman.steps import KalmanStep
from covest_jax.kalman.system import System
from covest_jax.linalg import Dense, Matrix, map_matrices, rowwise, scan, semidefinite_root, where
from covest_jax.linalg.matrix import matmul


def _length(row: Float[Array, "... k"]) -> Float[Array, "..."]:
    """This is the norm, with a finite gradient at 0."""
    square = (row * row).sum(-1)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def triangular(rows: Float[Array, "r k"]) -> Float[Array, "r r"]:
    """Find a lower triangle L with L Lᵀ = rows rowsᵀ. A row that others span has a pivot of 0."""

    def take_row(basis: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        def project(carry: tuple[Array, Array], _: None) -> PyTree:
            shares = matmul(basis, carry[0])
            rest = carry[0] - matmul(shares, basis)
            return (rest, carry[1] + shares), _length(rest)

        # Each pass takes out the rounding error of the one before, which may dwarf what is left.
        row, place = inputs
        (rest, shares), lengths = jax.lax.scan(project, (row, 0 * place), length=3)
        is_new = ~(lengths[2] <= lengths[1] / 2)
        direction = jnp.where(is_new, rest / jnp.where(is_new, lengths[2], 1), 0)
        return basis + place[:, None] * direction, shares + place * is_new * lengths[2]

    return jax.lax.scan(take_row, jnp.zeros_like(rows), (rows, jnp.eye(len(rows))))[1]


class FactoredStep(NamedTuple):
    """A Kalman step whose adjoint is the mean of ξ, given the later samples."""

    kalman: KalmanStep
    by_innovation: Matrix  # This is A, for the decorrelated innovation.
    by_later: Matrix  # B
    unexplained: Matrix  # T

    @property
    def offset(self) -> Matrix:
        return self.kalman.offset

    @property
    def precision(self) -> Matrix:
        return self.kalman.precision

    def advance(self, mean: Matrix, sample: Matrix) -> tuple[Matrix, Matrix]:
        return self.kalman.advance(mean, sample)

    def centred(self, constant: Matrix | None = None) -> "FactoredStep":
        return self._replace(kalman=self.kalman.centred(constant))

    def backward(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        earlier = self.by_later @ adjoint
        return earlier if residual is None else earlier + self.by_innovation @ residual

    def information_matrix(self) -> Matrix:
        """Give T, which stands in the place of J in a `FactoredElement`."""
        return self.unexplained


class _Root(NamedTuple):
    factor: Matrix
    #: What the covariance had lost before it was factored, counted as a variance of the state.
    lost: Matrix

    @staticmethod
    def of(covariance: Matrix) -> "_Root":
        factor = Dense(semidefinite_root(covariance.array()))
        variances = covariance.diagonal().array()
        cancels = (factor.diagonal().array() ** 2 < 1e-6 * variances).any(-2, keepdims=True)
        return _Root(factor, Dense(cancels * variances / epsilon()))


def _update(
    system: System, error: Float[Array, "n 2n"], seen: Float[Array, "m 1"]
) -> tuple[FactoredStep, Matrix]:
    """Take in a sample, given the predicted error in terms of ξ and the driving noise."""
    H, R, (m, n) = system.observation.array(), system.noise.array(), system.observation.shape
    # As in the other form, a sample with no noise gets a trace of it, so that it may be repeated.
    trace = epsilon() ** 1.5 * jax.lax.stop_gradient(matmul(H * H, error * error).sum(1))
    noise = semidefinite_root((R + jnp.diag(trace) * (R == 0)) * seen * seen.T)
    others = jnp.pad(jnp.vstack([error, jnp.eye(n, 2 * n)]), [(0, 0), (0, m)])
    whole = triangular(jnp.vstack([jnp.hstack([seen * matmul(H, error), noise]), others]))
    (S, K, A), (_, L, B), (*_, T) = (
        jnp.split(columns, [m, m + n]) for columns in jnp.split(whole, [m, m + n], 1)
    )
    used = jnp.diag(S) != 0
    weights = used / jnp.where(used, jnp.diag(S), 1)
    whitener = Dense(solve_triangular(S * weights, jnp.eye(m), lower=True, unit_diagonal=True))
    gains = whitener @ system.observation, Dense(K * weights), Dense(weights[:, None] ** 2)
    kalman = KalmanStep(system.transition, system.offset, whitener, *gains)
    return FactoredStep(kalman, Dense(A * weights), Dense(B), Dense(T)), Dense(L)


def factored_steps(
    system: System, observed: Bool[Array, "N m"]
) -> tuple[FactoredStep, Matrix, Matrix, Extremes]:
    """Return the steps, each L, the terms of each output's variance, and each step's extremes."""
    start, prior = system.initial_state, _Root.of(system.initial_variance)

    def step(before: _Root, inputs: tuple[System, _Root, Array, Matrix]) -> PyTree:
        now, gained, is_first, seen = inputs
        gained, H = where(is_first, prior, gained), now.observation
        moved = jnp.where(is_first, 0, (now.transition @ before.factor).array())
        error = jnp.hstack([moved, gained.factor.array()])
        taken, root = _update(now, error, seen.array())
        # The largest part of a prior goes into its sample's row whole, and so cancels exactly.
        parts = error * error
        variances: Matrix = Dense((parts.sum(1) - is_first * parts.max(1))[:, None])
        # The trace of noise that a noiseless sample gets is an error too.
        has_trace = (now.noise.diagonal().array() == 0).any()
        variances = variances.scaled(jnp.where(has_trace, epsilon() ** -0.5, 1))
        variances += before.lost + gained.lost
        explained, none = Dense((matmul(H.array(), error) ** 2).sum(1)[:, None]), seen.scaled(0.0)
        # A sample that repeats what is known has no w but its trace of noise.
        gains = now.noise.diagonal().array() + now.process_noise.diagonal().sum() > 0
        precisions = taken.precision * Dense(gains), explained * taken.precision
        sample = Seen(
            rowwise(H, H.T), terms_of(H, variances, None), *precisions, now.offset, none, none
        )
        terms, spread = terms_of(now.output, variances, None), now.output @ root
        met = Extremes.of(sample, terms, rowwise(spread, spread.T), now.mean, now.mean.scaled(0.0))
        return _Root(root, before.lost.scaled(0.0)), (taken, root, terms, met)

    each = system._replace(resumed=None, unknowns=None, drive=None)
    first = (jnp.arange(len(observed)) == 0) & jnp.asarray(start.is_first)
    inputs = each, _Root.of(system.process_noise), first, Dense(1.0 * observed[..., None])
    found = scan(step, _Root.of(start.covariance), inputs)[1]
    steps, roots, terms, met = map_matrices(system.form, found)
    # The system's own matrices take the place of the loop's copies, which are then never stored.
    own = {name: getattr(system, name) for name in ("transition", "offset", "drive")}
    return steps._replace(kalman=steps.kalman._replace(**own)), roots, terms, met
