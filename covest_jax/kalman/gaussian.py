"""`Gaussian`: a belief of `beliefs.py` as an update sees it, with plain arrays on every side."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Numbers, Values, as_floats, epsilon, float_type, namespace
from covest_jax.kalman.beliefs import Backward, Belief, Correction, Factored, Linearized, Plain
from covest_jax.linalg import (
    Dense,
    Factor,
    Form,
    Matrix,
    form_for,
    form_of,
    map_matrices,
    plus,
    solve_lower,
    where,
)

if TYPE_CHECKING:
    from covest_jax.kalman.sample import Transition


class _Arrays(NamedTuple):
    """The leaves of a `Gaussian`. The last two are those of its trace, or else 0."""

    mean: Values
    basis: Values
    weights: Values
    shift: Values
    turn: Values


def shaped(value: Numbers, shape: tuple[int, ...], name: str, form: Form) -> Matrix:
    """Make a matrix or a column of an array from a user's code, which must have this shape."""
    array = jnp.asarray(value, float_type())
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return form(Dense(array.reshape(shape[0], -1)))


def _as_matrices(linear: Linearized, size: int, form: Form) -> Linearized:
    m = len(jnp.atleast_1d(jnp.asarray(linear.innovation)))
    shapes = (m,), (m, size), (m, m), (m,)
    e, H, R, observed = (
        shaped(own, shape, f"The linearized sample's {name}", Form(unrolled=False))
        for own, shape, name in zip(linear, shapes, Linearized._fields, strict=True)
    )
    # A channel of infinite noise says nothing, and a missing one may hold anything.
    observed = observed.map(lambda own, R: jnp.where(jnp.isposinf(R), 0, own), R.diagonal())
    masks = observed, observed, observed @ observed.T
    kept = (own.map(lambda x, on: jnp.where(on, x, 0), on) for own, on in zip((e, H, R), masks))  # noqa: B905
    return Linearized._make(form(own) for own in (*kept, observed))


@jax.tree_util.register_pytree_node_class
class Gaussian:
    """A belief about the state: a mean, and the covariance of its error.

    It keeps a factor of the covariance, which `condition` and `predict` carry along, so that a
    variance keeps its digits and is never negative. It is a pytree, so `jax.tree.map` with
    `jnp.where` chooses between two.

    Args:
        mean: an array of shape `(n,)`.
        covariance: an array of shape `(n, n)`, its diagonal, or one variance for every state.

    As the `initial` state of a method, the mean and a full covariance may have axes of trials.

    Examples:
        >>> prior = cj.Gaussian([0.0, 0.0], [[2.0, 1.0], [1.0, 2.0]])
        >>> sample = cj.Linearized([3.0], [[1.0, 0.0]], [[1.0]], [True])
        >>> posterior, log_density = prior.condition(sample)
        >>> print(posterior.mean.round(3))
        [2. 1.]
    """

    _held: Belief | _Arrays
    #: The conditionings since the step's prior, if that is where this belief comes from.
    _log: list[tuple[Values, Correction]] | None = None

    def __init__(self, mean: Numbers, covariance: Numbers) -> None:
        mean, given = as_floats(mean, "The mean"), as_floats(covariance, "The covariance")
        mean = mean if mean.ndim else mean[None]
        size, xp = mean.shape[-1], namespace(given)
        if given.shape[-2:] not in ((), (size,), (size, size)):
            raise ValueError(
                f"A Gaussian's mean of shape {mean.shape} needs a covariance of shape "
                f"{(size, size)}, got {given.shape}."
            )
        given = given if given.ndim > 1 else xp.where(np.eye(size, dtype=bool), given, 0)
        basis = np.broadcast_to(np.eye(size), given.shape)
        self._held = _Arrays(mean, basis, given, np.zeros(mean.shape), np.zeros(given.shape))

    @staticmethod
    def _of(held: Belief | _Arrays, log: list[tuple[Values, Correction]] | None) -> "Gaussian":
        made = object.__new__(Gaussian)
        made._held, made._log = held, log
        return made

    @property
    def mean(self) -> Float[Array, " n"]:
        """The mean, of shape `(n,)`."""
        mean = self._held.mean
        return mean.array()[:, 0] if isinstance(mean, Matrix) else mean

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance, of shape `(n, n)`. It is computed when it is read."""
        if not isinstance(self._held, _Arrays):
            return self._held.covariance.matrix().array()
        _, basis, weights, *_ = self._held
        if namespace(basis) is np and (np.asarray(basis) == np.eye(basis.shape[-1])).all():
            return weights
        return Factor(Dense(basis), Dense(weights)).matrix().array()

    def condition(
        self, linear: Linearized, gain: Float[Array, "n m"] | None = None
    ) -> tuple["Gaussian", Float[Array, ""]]:
        """Take in a sample by the Kalman update.

        Args:
            linear: the sample, as `Sample.linearize` gives it.
            gain: a gain of shape `(n, m)` to use in place of the Kalman gain. The posterior then
                has the covariance that this gain truly gives.

        Returns:
            The posterior, and the log-density of the observed channels under this belief.
        """
        if not isinstance(linear, Linearized):
            raise TypeError(f"condition takes the result of sample.linearize, got {linear!r:.60}.")
        prior = self._belief(jnp.asarray(linear.innovation).size if self._log is None else 1)
        size, form = prior.mean.shape[0], form_of(prior.mean)
        linear = linear if isinstance(linear.matrix, Matrix) else _as_matrices(linear, size, form)
        posterior, correction = prior.conditioned(linear)
        made, density = self._after(posterior, correction, correction.log_density)
        if gain is None:
            return made, density
        (e, H, R, observed), spread = linear, self._factor(prior)
        K = shaped(gain, H.shape[::-1], "The gain", form) * observed.T
        terms = spread.through(form.identity(size) - K @ H), Factor(K, R)
        joseph = Factor.sum_of(terms, general=H.shape[0])
        return Gaussian._of(Factored(prior.mean + K @ e, joseph), None), density

    def predict(
        self,
        step: "Transition",
        *,
        matrix: Float[Array, "n n"] | None = None,
        noise: Float[Array, "n n"] | None = None,
        mean: Float[Array, " n"] | None = None,
    ) -> tuple["Gaussian", Backward]:
        """Move this belief to the next time. `Update.predict` returns what this does.

        Args:
            step: the model's `Transition`.
            matrix: a transition to use in place of `step.matrix`, such as a Jacobian.
            noise: a process noise to use in place of `step.noise`.
            mean: the next mean. By default it is `matrix @ self.mean + step.drive`.

        Returns:
            The next prior, and the way back from it that the smoothers take.
        """
        system = step._system
        belief, form, square = self._belief(form=system.form), system.form, (system.size,) * 2
        A, Q = system.transition, system.process_noise

        def own(given: Any, usual: Any, shape: tuple[int, ...], name: str) -> Any:
            """A query at the time of the step before must not move the state again."""
            if given is None:
                return usual
            return where(step._is_idle, usual.matrix(), shaped(given, shape, name, form))

        A, Q = own(matrix, A, square, "The matrix"), own(noise, Q, square, "The noise")
        moved = own(mean, plus(A @ belief.mean, system.drive), square[:1], "The mean")
        prior, back = belief.predicted(A, Q, moved, system.leaves_trace)
        step._made = self, Gaussian._of(prior, None)
        return step._made[1], back

    def _after(
        self, posterior: Belief, correction: Correction, density: Values
    ) -> tuple["Gaussian", Values]:
        """Wrap a posterior of this belief. The step finds the correction by its density."""
        if self._log is not None:
            self._log.append((density, correction))
        return Gaussian._of(posterior, self._log), density

    @staticmethod
    def _factor(belief: Belief) -> Factor:
        return Factor.of(belief.covariance) if isinstance(belief, Plain) else belief.covariance

    def _belief(self, channels: int = 1, form: Form | None = None) -> Any:
        """Give the `Belief`. One that a user built from arrays becomes a `Factored` one here."""
        if not isinstance(self._held, _Arrays):
            return self._held if form is None else map_matrices(form, self._held)
        mean, basis, weights, shift, turn = (jnp.asarray(own, float_type()) for own in self._held)
        if mean.ndim != 1 or weights.ndim != 2:
            raise ValueError(
                f"Here a Gaussian's mean must have shape (n,) and its covariance (n, n), got "
                f"{mean.shape} and {weights.shape}. For many at once, use jax.vmap."
            )
        form = form or form_for(len(mean), channels)
        arrays = mean[:, None], basis, weights, shift[:, None], turn
        m, L, C, pull, passing = (form(Dense(own)) for own in arrays)
        return Factored(m, Factor(L, C).refactored(), Backward(passing, pull))

    def _descending_from(self, prior: "Gaussian") -> "Gaussian":
        """Give this belief the trace that leads back to that prior, however it was made.

        Its own trace is kept as far as it fits, since a solved one has the rounding of the means.
        """
        if self._log is prior._log:
            return self
        before = prior._belief()
        form, basis = form_of(before.mean), before.covariance.basis
        (mean, factor, trace), size = self._belief(form=form), basis.shape[0]

        def solved(after: Matrix, start: Matrix, guess: Matrix) -> Matrix:
            rest = after - start - basis @ guess
            terms = after.map(abs) + start.map(abs) + basis.map(abs) @ guess.map(abs)
            rounding = rest.map(lambda r, t: jnp.where(abs(r) <= 8 * epsilon() * t, r, 0), terms)
            return guess + solve_lower(basis, rest - jax.lax.stop_gradient(rounding))

        turn = solved(factor.basis, form.zeros(size, size), trace.passing or form.identity(size))
        shift = solved(mean, before.mean, trace.pull or form.zeros(size, 1))
        return Gaussian._of(Factored(mean, factor, Backward(turn, shift)), prior._log)

    def tree_flatten(self) -> tuple[_Arrays, None]:
        if isinstance(self._held, _Arrays):
            return self._held, None
        (basis, weights), mean = self._factor(self._held), self.mean
        turn, shift, _ = self._held.trace or Backward()
        turn = jnp.eye(len(mean)) if turn is None else turn.array()
        shift = jnp.zeros_like(mean) if shift is None else shift.array()[:, 0]
        return _Arrays(mean, basis.array(), weights.array(), shift, turn), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Values]) -> "Gaussian":
        return Gaussian._of(_Arrays(*leaves), None)

    def __repr__(self) -> str:
        if not all(hasattr(own, "shape") for own in self.tree_flatten()[0]):
            return "Gaussian(...)"
        return f"Gaussian(mean={self.mean!r}, covariance={self.covariance!r})"
