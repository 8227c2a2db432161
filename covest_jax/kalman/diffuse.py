"""The exact diffuse start, by de Jong's augmented filter.

De Jong (1991), "The diffuse Kalman filter". The first state holds A β, where nothing is known of
β. The filter is linear, so the columns of A pass through the usual gains as further trials with
no samples. Their innovations E and their estimates G say how β would change those of the data:

    innovations:  e + E β        estimate:  m + G β

A flat prior makes β the weighted least-squares solution of e + E β ≈ 0, with information
S = Eᵀ w⁻¹ E. It adds G S⁻¹ Gᵀ to the estimate's covariance, and -½ log det S to the likelihood.
A direction of β that no sample has seen is left out of both. An estimate that depends on such a
direction has infinite variance. A direction counts as unseen only if the samples show it no more
strongly than rounding could.

S is never formed, since that would square its condition number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from covest_jax.core.arrays import Values, epsilon, float_type
from covest_jax.kalman.beliefs import channel_log_densities
from covest_jax.kalman.extremes import Fit
from covest_jax.kalman.forward import Filtered, filter_means
from covest_jax.kalman.passages import KalmanPassage
from covest_jax.kalman.rounding import MOST_LOST, Rounding, growth
from covest_jax.kalman.system import Unknowns
from covest_jax.linalg import Dense
from covest_jax.linalg.matrix import contract, matmul

Means = Float[Array, "entries d"]
Covariances = Float[Array, "entries d d"]
Responses = Float[Array, "entries d q"]  # G


def _negligible() -> float:
    """No rounding error in a column is taken to be larger than this part of it."""
    return epsilon() ** 0.55


def _safe(values: Array) -> Array:
    return jnp.where(values != 0, values, 1)


class _Noise(NamedTuple):
    """The rounding in each column of E, as a part of that column."""

    likely: Float[Array, " q"]
    floor: Float[Array, " q"]  # A direction that shows less than this is unseen.
    is_rounded: Bool[Array, " q"]

    @staticmethod
    def after(steps: Values, unknowns: Unknowns) -> "_Noise":
        turns, is_rounded, jitter, earlier = (own.array()[:, 0] for own in unknowns.columns)
        count = earlier + steps
        likely = epsilon() * (1 + jnp.sqrt(count) / 4 + turns * count / 4)
        floor = jnp.minimum(16 * likely + turns * jitter, _negligible())
        return _Noise(likely, floor, is_rounded > 0)


class Solution(NamedTuple):
    """What the samples say of β."""

    value: Float[Array, " q"]
    root: Float[Array, "q q"]  # Its product with its transpose is the pseudo-inverse of S.
    unseen: Float[Array, "q q"]  # Its columns that are not zero span the unseen directions.
    scale: Float[Array, " q"]  # This is the size of each column of E.

    def lost(self, noise: _Noise, equations: Values) -> Float[Array, ""]:
        """Find the relative error in the direction that so many equations show most weakly."""
        _, root, unseen, scale = jax.lax.stop_gradient(self)
        weakness = jnp.linalg.norm(root * scale[:, None], axis=1)
        rank = len(scale) - unseen.any(0).sum()
        # A direction that is left out may only be weak, unless all others are far stronger.
        drops = rank < jnp.minimum((scale > 0).sum(), equations)
        lost = (jnp.where(drops, noise.floor, noise.likely) * weakness).max()
        if float_type() == np.float64:
            return lost
        # Rounding a regressor to float32 may have taken all that sets it apart from the level.
        is_involved = (abs(unseen) > 0.01 * abs(unseen).max(0)).any(1) & (scale > 0)
        return jnp.maximum(lost, drops & (is_involved & noise.is_rounded).any())


def _solve(
    rows: Float[Array, "k q"], right: Float[Array, " k"], noise: _Noise
) -> tuple[Solution, Float[Array, ""], Bool[Array, " q"]]:
    """Minimize ‖rows β + right‖. Also return log det S, and which directions are seen.

    A QR factorization and its singular values give a basis in which the rows are orthonormal.
    Derivatives hold that basis fixed, so they stay finite where singular values repeat.
    """
    fixed = jnp.nan_to_num(jax.lax.stop_gradient(rows), posinf=0, neginf=0)
    scale = abs(fixed).max(0)
    scale = scale * jnp.linalg.norm(fixed / _safe(scale), axis=0)
    if rows.shape[1] == 1:  # One unknown needs no factorization, which is slow to compile.
        unit, seen = rows / _safe(scale), scale > 0
        information = _safe(jnp.sum(unit**2, 0))
        value = -matmul(right, unit) / information / _safe(scale)
        root = jax.lax.rsqrt(information) * seen / _safe(scale)
        solution = Solution(value, root[None], 1.0 * ~seen[None], scale)
        return solution, (jnp.log(information) + 2 * jnp.log(_safe(scale)))[0], seen
    _, strengths, directions = jnp.linalg.svd(jnp.linalg.qr(fixed / _safe(scale), mode="r"))
    seen, directions = strengths > jnp.linalg.norm(directions * noise.floor, axis=1), directions.T
    strengths = jnp.where(seen, strengths, 1)
    change = directions * seen / strengths / _safe(scale)[:, None]
    orthonormal = matmul(rows, change)
    lower = jnp.linalg.cholesky(matmul(orthonormal.T, orthonormal) + jnp.diag(1.0 * ~seen))
    root = solve_triangular(lower, change.T, lower=True).T

    def fitted(rest: Float[Array, " k"]) -> Float[Array, " q"]:
        return -matmul(root, solve_triangular(lower, matmul(rest, orthonormal), lower=True))

    # The weak directions' rounding meets the whole of `right`, so its residual is fitted again.
    value = jax.lax.stop_gradient(fitted(right))
    value = value + fitted(matmul(rows, value) + right)
    unseen, blur = directions * ~seen, noise.floor.max() / 4 / strengths.min()
    # Over the seen directions, the determinant is that of the scales less their unseen part.
    sharp = jnp.where(abs(unseen) > blur, unseen, 0) / _safe(scale)[:, None]
    volume = jnp.linalg.qr(jnp.vstack([sharp, jnp.diag(seen)]), mode="r")
    factors = jnp.diag(lower), strengths, _safe(scale), abs(jnp.diag(volume))
    return Solution(value, root, unseen, scale), 2 * jnp.log(jnp.stack(factors)).sum(), seen


def _judged(
    rounding: Rounding,
    rows: Float[Array, "N m q"],
    right: Float[Array, "N m"],
    value: Float[Array, " q"],
    fit: Fit,
) -> Rounding:
    """Tell the guard of the fit β = `value`, whose residuals are the true innovations."""
    turns = rounding.system.unknowns.columns.turns.array()[:, 0]
    rows, right, value = jax.lax.stop_gradient((rows, right, value))
    terms, extremes = rows * value, rounding.extremes
    squares = (right + terms.sum(-1))[..., None] ** 2
    sizes = extremes.sizes._replace(surprise=Dense(squares.max(0)), misfit=Dense(squares.sum(0)))
    fit = fit._replace(terms=(abs(terms) * growth(rounding.memory, turns > 0)).sum(-1).max())
    return rounding._replace(extremes=extremes._replace(sizes=sizes, fit=fit))


def _weights(precision: Array) -> Array:
    return jnp.sqrt(_safe(precision)) * (precision != 0)


def _log_density(precision: Array, residuals: Array, log_determinant: Array) -> Float[Array, ""]:
    normalizer = channel_log_densities(precision, jnp.zeros(())).sum()
    return normalizer - (jnp.sum(residuals**2) + log_determinant) / 2


def profiled(
    rounding: Rounding,
    precision: Float[Array, "N m 1"],
    innovations: Float[Array, "N m 1+q"],
) -> tuple[Float[Array, ""], Float[Array, "1+q 1+q"], Rounding]:
    """From the innovations [e E], find the diffuse log-likelihood and [1 0; β S^(-1/2)]."""
    (length, _, width), weighted = innovations.shape, _weights(precision) * innovations
    both, noise = weighted.reshape(-1, width), _Noise.after(length, rounding.system.unknowns)
    both = jnp.pad(both, [(0, max(width - len(both), 0)), (0, 0)])
    solution, log_determinant, _ = _solve(both[:, 1:], both[:, 0], noise)
    mixing = jnp.vstack([jnp.eye(1, width), jnp.column_stack([solution.value, solution.root])])
    fit = Fit(weakest=solution.lost(noise, (precision != 0).sum()))
    rounding = _judged(rounding, weighted[..., 1:], weighted[..., 0], solution.value, fit)
    return _log_density(precision, matmul(both, mixing[:, 0]), log_determinant), mixing, rounding


class _Triangle(NamedTuple):
    """The least-squares problem so far, as R β + right ≈ 0. An unseen pivot has a row of zeros."""

    R: Float[Array, "q q"]
    right: Float[Array, " q"]

    def absorb(
        self, row: Array, value: Array, floor: Array
    ) -> tuple["_Triangle", Float[Array, ""]]:
        """Take in one equation by Givens rotations, and return its recursive residual.

        The residual is NaN if the equation went to determine a new direction.
        """

        def rotate(carry: PyTree, inputs: PyTree) -> PyTree:
            (row, value, used), (own, right, pivot, floor) = carry, inputs
            old, new = jnp.sum(own * pivot), jnp.sum(row * pivot)
            idle = (old == 0) & (abs(new) <= floor)
            length = jnp.hypot(jnp.where(idle, 1, old), jnp.where(idle, 0, new))
            cosine, sine = jnp.where(idle, 1, old / length), jnp.where(idle, 0, new / length)
            rest = (cosine * row - sine * own) * (1 - pivot), cosine * value - sine * right
            rotated = cosine * own + sine * row, cosine * right + sine * value
            return (*rest, used | (cosine == 0)), rotated

        # The rotations pass the rounding of each column on to the later ones.
        floors = jax.lax.cummax(floor) * (abs(self.R).sum(0) + abs(row))
        inputs = *self, jnp.eye(len(row)), floors
        (_, value, used), rotated = jax.lax.scan(rotate, (row, value, jnp.asarray(False)), inputs)
        return _Triangle(*rotated), jnp.where(used, jnp.nan, value)

    def solution(self) -> Solution:
        unseen, scale = jnp.diag(self.R) == 0, jax.lax.stop_gradient(abs(self.R).sum(0))
        completed = self.R + jnp.diag(unseen * _safe(scale))
        inverse = solve_triangular(completed, jnp.eye(len(scale)))
        directions = jax.lax.stop_gradient(inverse) * unseen * _safe(scale)[:, None]
        root = inverse * ~unseen
        return Solution(-(root * self.right).sum(1), root, directions, scale)


class Augmented(NamedTuple):
    """A forward pass, together with that of the unknowns' basis."""

    filtered: Filtered
    basis: Filtered
    rows: Float[Array, "N m q"]  # This is E, in units of the innovations' deviations.
    right: Float[Array, "N m"]  # This is e, in the same units.

    @staticmethod
    def of(filtered: Filtered) -> "Augmented":
        steps = filtered.gains.passages
        basis, weights = _basis_pass(filtered, steps), _weights(steps.precision.array())
        right = (weights * filtered.residuals.array())[..., 0]
        return Augmented(filtered, basis, weights * basis.residuals.array(), right)

    @property
    def _earlier(self) -> _Triangle:
        both = self.filtered.gains.unknowns.triangle.array()
        return _Triangle(both[:, :-1], both[:, -1])

    def _stacked(self, rows: Float[Array, "N m q"]) -> Float[Array, "k q"]:
        return jnp.vstack([rows.reshape(-1, rows.shape[-1]), self._earlier.R])

    def _noise(self, steps: Values) -> _Noise:
        return _Noise.after(steps, self.filtered.gains.unknowns)

    @property
    def _equations(self) -> Int[Array, " N"]:
        """Count the equations up to each time. Those of a stream's past are not known."""
        counts = jnp.cumsum(self.rows.any(-1).sum(-1))
        return counts + self._earlier.R.any(1).sum()

    def solve(self) -> tuple[Solution, Float[Array, ""], Bool[Array, " q"]]:
        right, noise = jnp.append(self.right, self._earlier.right), self._noise(len(self.rows))
        return _solve(self._stacked(self.rows), right, noise)

    def judged(self, solution: Solution, on_the_way: Float[Array, "N 2"] | None = None) -> Rounding:
        """Tell the guard of the fit. `on_the_way` holds the errors of a fit that ran along.

        An early estimate that is in doubt says so itself. It calls for float64 where that is at
        hand, but for no refusal. A stream has no end, so all of its estimates are early.
        """
        rounding, value = self.filtered.gains.rounding, solution.value
        weakest = solution.lost(self._noise(len(self.rows)), self._equations[-1])
        early: Values = 0.0
        if on_the_way is not None:
            early = jnp.minimum(on_the_way[:, 0].max(), MOST_LOST / 2)
            # The last estimate is no early one, and no estimate says that its terms cancel.
            # Those are in deviations of an innovation, and an estimate may be far surer.
            is_judged = ~rounding.lacks_noise & (not rounding.system.care.factored)
            surer = jnp.where(is_judged, rounding.extremes.shrinking.array().max(), 1)
            cancelled = on_the_way[:, 1].max() * jnp.sqrt(jnp.maximum(surer, 1))
            lasting = jnp.maximum(on_the_way[-1, 0], cancelled)
            weakest = jnp.where(lasting > MOST_LOST, jnp.maximum(weakest, lasting), weakest)
        if rounding.system.resumed:
            value, weakest = (own * (weakest <= MOST_LOST) for own in (value, weakest))
        return _judged(rounding, self.rows, self.right, value, Fit(0.0, weakest, early))

    def log_likelihood(self, marginal: bool) -> tuple[Float[Array, ""], Int[Array, ""], Rounding]:
        """Return the diffuse log-likelihood, how many directions are seen, and its rounding.

        With `marginal` it gains ½ log det FᵀF, where F is the basis at the samples. It is then
        the same for any basis of one span: Francke, Koopman and de Vos (2010), "Likelihood
        functions for state space models with diffuse initial conditions".
        """
        steps = self.filtered.gains.passages
        solution, log_determinant, seen = self.solve()
        precision = steps.precision.array()
        right = jnp.append(self.right, self._earlier.right)
        residuals = matmul(self._stacked(self.rows), solution.value) + right
        value = _log_density(precision, residuals, log_determinant)
        if marginal:
            free = _basis_pass(self.filtered, steps._replace(gain=steps.gain.scaled(0.0)))
            rows = self._stacked(free.mean.array() * (precision != 0))
            value = value + _solve(rows, jnp.zeros(len(rows)), self._noise(len(self.rows)))[1] / 2
        return value, seen.sum(), self.judged(solution)

    def _run(self, responses: Responses | None = None) -> tuple[_Triangle, PyTree]:
        """Absorb the samples in turn. After each, read the estimate with that response."""

        @jax.checkpoint
        def take_in(so_far: _Triangle, inputs: PyTree) -> tuple[_Triangle, PyTree]:
            *equations, response, steps, count = inputs
            noise = self._noise(steps)
            so_far, residuals = jax.lax.scan(
                lambda t, row: t.absorb(row[0], row[1], noise.floor), so_far, equations
            )
            known = so_far.solution()
            # Rows that fell below the floor are left out, so that is the error here.
            lost = known.lost(noise._replace(likely=noise.floor / 4), count)
            read = None if response is None else self._read(known, response, noise, lost)
            # Few samples may give a β whose terms cancel, though their directions are sure enough.
            cancelled = epsilon() / 2 * abs(so_far.R * known.value).sum(-1).max()
            errors = jnp.stack([lost, jnp.where(lost > MOST_LOST, 0, cancelled)])
            return so_far, (residuals, read, jax.lax.stop_gradient(errors))

        steps = jnp.arange(1, len(self.rows) + 1)
        return jax.lax.scan(
            take_in, self._earlier, (self.rows, self.right, responses, steps, self._equations)
        )

    def _read(
        self, known: Solution, response: Float[Array, "... d q"], noise: _Noise, lost: Values
    ) -> PyTree:
        """Return G β, G S⁻¹ Gᵀ, and whether the samples leave each estimate undetermined."""
        value, root, unseen, scale = known
        spread = contract(response, root)
        scaled = jax.lax.stop_gradient(response) / _safe(scale) * (scale > 0)
        # Rounding leaves a trace of an unseen direction, in proportion to the terms that cancel.
        gains = self.filtered.gains
        outputs = abs(gains.output.array()).reshape(-1, *gains.output.shape).max(0)
        terms = contract(outputs, abs(gains.unknowns.basis.array()))
        size = (abs(scaled) + jax.lax.stop_gradient(terms) / _safe(scale) * (scale > 0)).max(-1)
        size += abs(jax.lax.stop_gradient(spread)).sum(-1)
        rounding = noise.floor.max() * abs(unseen).max(0) * size[..., None]
        leaning = abs(contract(scaled, unseen)) - rounding
        undetermined = (leaning > 0).any(-1) | ((response != 0) & (scale == 0)).any(-1)
        undetermined |= (lost > MOST_LOST) & response.any(-1)
        return (response * value).sum(-1), contract(spread, spread.mT), undetermined

    def innovations(self) -> tuple[Float[Array, "N m"], Rounding]:
        final, (residuals, _, lost) = self._run()
        return residuals, self.judged(final.solution(), lost)

    def last_unknowns(self) -> Unknowns:
        """Return what a stream must remember of β."""
        return Unknowns(self.basis.last.mean, Dense(jnp.column_stack(self._run()[0])))

    def with_cross_terms(
        self, covariances: Covariances, responses: Responses, index: Int[Array, ""]
    ) -> Covariances:
        """Add the unknowns' part to the covariances of the error at `index` with all others."""
        solution = self.solve()[0]
        spread = contract(responses, solution.root)
        undetermined = self._read(solution, responses, self._noise(len(self.rows)), 0.0)[2]
        infinite = undetermined[index, :, None] & undetermined[:, None, :]
        return jnp.where(infinite, jnp.inf, covariances + contract(spread[index], spread.mT))

    def corrected(
        self,
        mean: Means,
        covariance: Covariances,
        responses: Responses,
        last: Int[Array, " entries"] | np.ndarray | None,
    ) -> tuple[Means, Covariances, Rounding]:
        """Add the unknowns' part to estimates that use the samples up to `last`, or all of them."""
        noise = self._noise(len(self.rows))
        if last is None:
            solution = self.solve()[0]
            rounding = self.judged(solution)
            shift, added, undetermined = self._read(solution, responses, noise, 0.0)
        else:
            # Each sample is the last of at most one entry. Any further entries use all samples.
            length = self.filtered.length
            aligned = jnp.zeros((length, *responses.shape[1:])).at[last].set(responses, mode="drop")
            final, (_, running, each) = self._run(aligned)
            rounding = self.judged(final.solution(), each)

            def at_last_sample(each: Array, at_end: Array) -> Array:
                own = each[jnp.minimum(last, length - 1)]
                return jnp.where((last < length).T, own.T, at_end.T).T

            given_all = self._read(final.solution(), responses, noise, each[-1, 0])
            shift, added, undetermined = jax.tree.map(at_last_sample, running, given_all)
        infinite = undetermined[:, :, None] & undetermined[:, None, :]
        return mean + shift, jnp.where(infinite, jnp.inf, covariance + added), rounding


def _basis_pass(filtered: Filtered, steps: KalmanPassage) -> Filtered:
    gains, channels = filtered.gains, steps.offset.shape[0]
    centred = gains._replace(
        passages=steps.centred(),
        mean=gains.form.zeros(*gains.mean.shape),
        resumed_mean=gains.unknowns.basis,
        rounding=None,
    )
    return filter_means(centred, jnp.zeros((filtered.length, channels)))
