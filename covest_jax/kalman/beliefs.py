"""A Gaussian belief about the state, in two forms that do the same three things.

`Plain` holds the covariance D, as the textbook does. It is the faster, but an update subtracts one
covariance from another, so a variance that shrinks a thousandfold loses three digits. `Factored`
holds D = L C Lᵀ, subtracts none, and loses half as many.

    predicted:    x ← Φ x + drive           D ← Φ D Φᵀ + Q
    conditioned:  u = D Hᵀ                  w = H u + R
                  x ← x + u w⁻¹ e           D ← D - u w⁻¹ uᵀ
    mixed:        x ← E[x]                  D ← E[D] + Cov[x], over several posteriors

Each also gives the smoothers a way back, as a `Backward`.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from covest_jax.core.arrays import Values, epsilon
from covest_jax.linalg import (
    Factor,
    Matrix,
    eliminate,
    form_of,
    larger,
    negligible,
    on_diagonal,
    plus,
    reciprocal,
    rowwise,
    side_by_side,
    stacked,
    whiten,
)

#: A covariance: a `Matrix` beside `Plain` beliefs, and a `Factor` beside `Factored` ones.
Spread: TypeAlias = Any


class Linearized(NamedTuple):
    """A sample as a linear function of the state's error, plus noise.

    Change a field with `_replace`, as in `linear._replace(noise=2 * linear.noise)`.

    Attributes:
        innovation: the sample less its prediction, of shape `(m,)`. It is 0 in a missing channel.
        matrix: H, of shape `(m, n)`.
        noise: the covariance R of the noise, of shape `(m, m)`.
        observed: whether each channel has a value, of shape `(m,)`.
    """

    innovation: Any
    matrix: Any
    noise: Any
    observed: Any


class Backward(NamedTuple):
    """How a smoother goes back over a part of the filter. `None` stands for no change.

    It carries a vector and a spread: v ← passing v + pull and S ← passing S passingᵀ + spread.
    For `Plain` they are the adjoint λ and the information Λ of the later samples, as in the
    smoother of Bryson and Frazier. For `Factored` they are the mean and the covariance of ξ, where
    the filter's error is L ξ, as in that of Rauch, Tung and Striebel.
    """

    passing: Any = None
    pull: Any = None
    spread: Any = None

    def passed(self, matrix: Matrix) -> Matrix:
        return matrix if self.passing is None else self.passing @ matrix

    def then(self, later: "Backward") -> "Backward":
        passing = self.passing if later.passing is None else self.passed(later.passing)
        pull = self.pull if later.pull is None else plus(self.passed(later.pull), self.pull)
        spread = later.spread
        if spread and self.passing:
            spread = spread.through(self.passing)
        spread = self.spread.added(spread) if self.spread and spread else self.spread or spread
        return Backward(passing, pull, spread)


def channel_log_densities(precision: Array, innovation: Array) -> Array:
    counted = precision != 0
    normalizer = jnp.log(jnp.where(counted, precision, 1)) - math.log(2 * math.pi)
    return (jnp.where(counted, normalizer, 0) - precision * innovation * innovation) / 2


class Correction(NamedTuple):
    """What conditioning on a sample found. The whitener makes its channels uncorrelated."""

    linear: Linearized
    whitener: Matrix | None  # One channel needs none.
    residual: Matrix  # The innovation, after the whitener.
    precision: Matrix  # That of each residual. It is 0 for a channel that is missing.
    gain: Matrix  # It turns the residual into the change in the mean,
    pull: Any  # and this turns it into that of the `Backward`.
    explained: Matrix  # The variance of each channel without its noise.
    details: PyTree = None  # A built-in update may keep more here.

    @property
    def log_density(self) -> Values:
        return self.precision.map(channel_log_densities, self.residual).sum()


def whitened(whitener: Matrix | None, rows: Matrix) -> Matrix:
    return rows if whitener is None else whitener @ rows


def margin() -> float:
    """In `Plain`, a noise counts as at least this part of the terms of its signal's variance."""
    return 4 * epsilon()


def least_noise() -> float:
    """In `Factored`, a noise of 0 counts as this part of them, so that a sample may be repeated."""
    return 4 * negligible()


def expected(weights: Sequence[Values], each: Sequence[Matrix]) -> Matrix:
    """Average over hypotheses. They are listed, or else lie along the axis of the one entry."""
    total = functools.reduce(operator.add, map(lambda own, w: own.scaled(w), each, weights))
    return jax.tree.map(lambda leaf: leaf.sum(0), total) if jnp.ndim(weights[0]) else total


def mean_and_spread(weights: Sequence[Values], each: Sequence[Matrix]) -> tuple[Matrix, Matrix]:
    mean = expected(weights, each)
    return mean, expected(weights, [((own - mean) @ (own - mean).T).mirror() for own in each])


class Plain(NamedTuple):
    mean: Matrix
    covariance: Matrix
    #: This leads back to the prior. It takes n³ work, so it stays `None` if it starts so.
    trace: Backward | None = None

    def cross(self, rows: Matrix) -> Matrix:
        """G, which turns the smoother's vector into a change in `rows` times the state."""
        return self.covariance @ rows.T

    def covariance_of(self, rows: Matrix) -> Matrix:
        return (rows @ self.cross(rows)).symmetric()

    def variances_of(self, rows: Matrix) -> Matrix:
        return rowwise(rows, self.cross(rows))

    def predicted(
        self, transition: Matrix, noise: Spread, mean: Matrix, smooths: bool
    ) -> tuple["Plain", Backward]:
        moved = transition @ self.covariance
        covariance = noise.matrix().plus_product(transition, moved.T).mirror()
        return Plain(mean, covariance, Backward() if smooths else None), Backward(transition.T)

    def conditioned(self, linear: Linearized) -> tuple["Plain", Correction]:
        (innovation, H, noise, observed), u = linear, self.cross(linear.matrix)
        explained = (H @ u).symmetric()
        # Without the margin, noise-free samples at nearly one time would divide rounding errors.
        least = ((H * H) @ self.covariance.diagonal().map(abs)).scaled(margin())
        lack = (least - noise.diagonal().map(abs)).map(lambda own: larger(0, own))
        lack, variances = jax.lax.stop_gradient(lack), explained.diagonal()
        if H.shape[0] == 1:
            w = explained.map(abs) + (noise + lack)
        else:
            w = explained + noise + (variances.map(abs) - variances + lack).as_diagonal()
        w = w.map(lambda entry, both: jnp.where(both, entry, 0), observed @ observed.T)
        whitener, precision = whiten(w)
        u, residual = whitened(whitener, u.T), whitened(whitener, innovation)
        gain, pull, trace = (precision * u).T, None, self.trace
        if trace is not None:
            H = whitened(whitener, H)
            pull, passing = (precision * H).T, form_of(H).identity(H.shape[1]) - H.T @ gain.T
            trace = trace.then(Backward(passing, pull @ residual, (pull @ H).symmetric()))
        after = Plain(self.mean + gain @ residual, (self.covariance - gain @ u).symmetric(), trace)
        return after, Correction(linear, whitener, residual, precision, gain, pull, variances)

    def mixed(self, weights: Sequence[Values], each: Sequence[tuple[Self, Correction]]) -> "Plain":
        """Merge posteriors of this prior into the one Gaussian that has their moments."""
        shift, doubt = mean_and_spread(weights, [own.gain @ own.residual for _, own in each])
        covariance = (expected(weights, [own.covariance for own, _ in each]) + doubt).symmetric()
        if self.trace is None:
            return Plain(self.mean + shift, covariance)
        passings, pulls, spreads = zip(*(own.trace for own, _ in each), strict=True)
        pull, doubt = mean_and_spread(weights, pulls)
        passing = expected(weights, passings) + doubt @ self.covariance
        trace = Backward(passing, pull, (expected(weights, spreads) - doubt).symmetric())
        return Plain(self.mean + shift, covariance, trace)


class Factored(NamedTuple):
    mean: Matrix
    covariance: Factor
    trace: Backward = Backward()

    def cross(self, rows: Matrix) -> Matrix:
        return (rows @ self.covariance.basis).T

    def covariance_of(self, rows: Matrix) -> Matrix:
        return self.covariance.through(rows).matrix()

    def variances_of(self, rows: Matrix) -> Matrix:
        return self.covariance.through(rows).diagonal()

    def predicted(
        self, transition: Matrix, noise: Spread, mean: Matrix, smooths: bool
    ) -> tuple["Factored", Backward]:
        (basis, weights), form, n = self.covariance, form_of(self.mean), transition.shape[0]
        added = noise if isinstance(noise, Factor) else Factor(form.identity(n), noise)
        rows = side_by_side([transition @ basis.triangular(), added.basis])
        if smooths:  # The rows of ξ itself tell how it follows from the next error.
            rows = stacked([rows, side_by_side([form.identity(n), form.zeros(n, n)])])
        weights, general = on_diagonal([weights, added.weights]), 0 if added is noise else n
        lower, _, _, left = eliminate(rows, weights, n * smooths, general)
        if not smooths:
            return Factored(mean, Factor(lower, left)), Backward()
        back = Backward(lower[n:, :n], None, Factor(lower[n:, n:], left[n:, n:]))
        return Factored(mean, Factor(lower[:n, :n], left[:n, :n])), back

    def conditioned(self, linear: Linearized) -> tuple["Factored", Correction]:
        (innovation, H, noise, observed), (basis, weights) = linear, self.covariance
        (m, n), form, seen = H.shape, form_of(self.mean), H @ basis
        least = ((H * H) @ self.covariance.diagonal()).scaled(least_noise())
        lack = least.map(lambda own, R: jnp.where(R == 0, own, 0), noise.diagonal())
        noise = noise + jax.lax.stop_gradient(lack).as_diagonal()
        sample = observed * side_by_side([seen, form.identity(m)])
        rows = stacked([sample, side_by_side([form.identity(n), form.zeros(n, m)])])
        lower, inverse, _, left = eliminate(rows, on_diagonal([weights, noise]), m, m)
        whitener = inverse[:m, :m] if m > 1 else None
        precision = left.diagonal()[:m].map(reciprocal)
        residual, pull = whitened(whitener, innovation), lower[m:, :m]
        turn, gain = jax.lax.stop_gradient(lower[m:, m:]), basis @ pull
        trace = self.trace.then(Backward(turn, pull @ residual))
        factor = Factor((basis @ turn).computed_once(), left[m:, m:])
        after = Factored((self.mean + gain @ residual).computed_once(), factor, trace)
        explained = self.variances_of(H)
        return after, Correction(linear, whitener, residual, precision, gain, pull, explained)

    def mixed(
        self, weights: Sequence[Values], each: Sequence[tuple[Self, Correction]]
    ) -> "Factored":
        shift, terms = expected(weights, [own.trace.pull for own, _ in each]), []
        for weight, ((_, (_, spread), (turn, pull, _)), _) in zip(weights, each, strict=True):
            one = form_of(pull).identity(1)
            terms += [Factor(turn, spread.scaled(weight)), Factor(pull - shift, one.scaled(weight))]
        merged, basis = Factor.sum_of(terms), self.covariance.basis
        trace = Backward(merged.basis, shift)
        return Factored(self.mean + basis @ shift, merged.through(basis), trace)


Belief = Plain | Factored


def belief_of(mean: Matrix, covariance: Spread) -> Belief:
    return Factored(mean, covariance) if isinstance(covariance, Factor) else Plain(mean, covariance)
