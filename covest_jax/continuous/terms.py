"""The Riccati, filter and fixed-point equations as diffrax terms.

Each is made from a `Continuous` or `HInfinity` estimator, and goes to
`diffrax.diffeqsolve` with any solver, controller and adjoint. `initial` gives its
starting state and `estimate` reads a state as moments of the signal. It raises if γ is too small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.continuous.equations import Equations
from covest_jax.core.arrays import Numbers, Scalar, Tree, epsilon
from covest_jax.core.errors import Check, Faults, Status, raise_or_fill
from covest_jax.linalg.matrix import matmul, multiply

Square = Float[Array, "n n"]
Signal = Callable[[Scalar], Numbers] | diffrax.AbstractPath


class Source(Protocol):
    def equations(
        self, t: Scalar, p: Scalar | None = None, artificial: bool = False
    ) -> Equations: ...


class FilterState(NamedTuple):
    """What a `FilterTerm` integrates.

    Attributes:
        riccati: D, the solution of the Riccati equation, of shape `(n, n)`.
        state: the estimate of the state, of shape `(n, 1)`.
    """

    riccati: Square  # D
    state: Float[Array, "n k"]  # It has one column, or one for each of k inputs at once.


class FixedPointState(NamedTuple):
    """What a `FixedPointTerm` integrates.

    Attributes:
        filter: the `FilterState` at the current time.
        error_cross: the covariance of the state's error now with the error at the fixed point.
        mean: the estimate at the fixed point, with the model's mean included.
        covariance: that of its error.
    """

    filter: FilterState
    error_cross: Float[Array, "n d"]  # It pairs the error now with that at the fixed point.
    mean: Float[Array, "d k"]
    covariance: Float[Array, "d d"]


class Moments(NamedTuple):
    """The estimate of the signal, as a vector, and its error covariance."""

    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]


def _read(signal: Signal, t: Scalar) -> Array:
    value = signal.evaluate(t) if isinstance(signal, diffrax.AbstractPath) else signal(t)
    return jnp.atleast_1d(jnp.asarray(value))


def gain(now: Equations, riccati: Square) -> tuple[Array, Array]:
    """Return u, and the gain u W."""
    u = multiply(riccati, now.observation.T)
    u = u if now.cross is None else u + now.cross
    return u, multiply(u, now.weight)


def _riccati_rate(now: Equations, riccati: Square) -> Square:
    u, weighted = gain(now, riccati)
    half = multiply(now.drift, riccati) + (now.intensity - multiply(weighted, u.T)) / 2
    return half + half.T


def error_cross(now: Equations, riccati: Square) -> Float[Array, "n d"]:
    cross = multiply(riccati, now.output.T)
    return cross if now.output_cross is None else cross + now.output_cross


def _covariance(now: Equations, riccati: Square) -> Float[Array, "d d"]:
    covariance = matmul(now.output, error_cross(now, riccati))
    return covariance if now.irreducible is None else covariance + now.irreducible


def _has_escaped(now: Equations, riccati: Square) -> Bool[Array, ""]:
    """Past a pole, D comes back from minus infinity in a direction where the bound outweighs y."""
    u = gain(now, riccati)[0]
    variances, weights = jnp.sum(now.observation * u.T, 1), jnp.diag(now.weight)
    return jnp.sum(weights * jnp.minimum(variances, 0)) > 1e-3 * jnp.sum(abs(weights * variances))


def _guarded_rate(source: Source, now: Equations, riccati: Square) -> Square:
    """A solver that has stepped over a pole gets NaN, so that it cannot return to sane values."""
    rate = _riccati_rate(now, riccati)
    if not hasattr(source, "gamma"):
        return rate
    return rate + jnp.where(_has_escaped(now, riccati), jnp.nan, 0)


def _unless_escaped(source: Any, t: Scalar, now: Equations, riccati: Square, result: Tree) -> Tree:
    if not hasattr(source, "gamma"):
        return result
    message = (
        "gamma = {} is too small, or the solver's steps too long: the Riccati solution has escaped "
        "to infinity by t = {}. Raise gamma (γ); `smallest_gamma` gives the limit."
    )
    # A solver that stalls at the pole leaves D so large that it would double within rounding.
    growth = -jnp.sum(gain(now, riccati)[1].T * now.observation)
    failed = _has_escaped(now, riccati) | ~(growth * (abs(t) + epsilon()) < epsilon() ** -0.5)
    check = Check(failed, Status.GAMMA_TOO_SMALL, message, (source.gamma, t))
    return raise_or_fill(result, Faults.of([check]), source.throw)


class _Term(diffrax.AbstractTerm):
    def contr(self, t0: Scalar, t1: Scalar, **_: object) -> Scalar:
        return t1 - t0

    def prod(self, vf: PyTree, control: Scalar) -> PyTree:
        return jax.tree.map(lambda rate: control * rate, vf)


class RiccatiTerm(_Term):
    """The Riccati equation, dD/dt = F D + D Fᵀ + Q - u W uᵀ.

    Args:
        estimator: a `Continuous` or an `HInfinity`, whose noise is an intensity.
        p: a function of time or a diffrax path, in place of the model's p.
    """

    estimator: Source
    p: Signal | None = None

    def at(self, t: Scalar) -> Equations:
        return self.estimator.equations(t, None if self.p is None else _read(self.p, t)[0])

    def vf(self, t: Scalar, y: Square, args: PyTree) -> Square:
        return _guarded_rate(self.estimator, self.at(t), y)

    def initial(self, t0: Scalar) -> Square:
        """Return D at the start `t0`."""
        return self.at(t0).variance

    def covariance(self, t: Scalar, riccati: Square) -> Float[Array, "d d"]:
        """Return the covariance of the filter's error at time `t`, where D is `riccati`."""
        now = self.at(t)
        return _unless_escaped(self.estimator, t, now, riccati, _covariance(now, riccati))


class _Observing(_Term):
    estimator: Source
    y: Signal
    p: Signal | None = None
    artificial: Signal | None = None

    def at(self, t: Scalar) -> Equations:
        p = None if self.p is None else _read(self.p, t)[0]
        return self.estimator.equations(t, p, self.artificial is not None)

    def _filter_rate(
        self, t: Scalar, now: Equations, state: FilterState
    ) -> tuple[FilterState, Array]:
        """Return the rate of the filter's state, and the innovation."""
        inputs = jnp.concatenate([_read(s, t) for s in (self.y, self.artificial) if s is not None])
        if len(inputs) != len(now.offset):
            raise ValueError(f"y(t) must hold {len(now.offset)} values, got {len(inputs)}.")
        centred = inputs.reshape(len(inputs), -1) - now.offset[:, None]
        innovation = multiply(now.inlet, centred) - multiply(now.feedback, state.state)
        moved = multiply(now.drift, state.state) + multiply(gain(now, state.riccati)[1], innovation)
        return FilterState(_guarded_rate(self.estimator, now, state.riccati), moved), innovation


class FilterTerm(_Observing):
    """The filter, together with its Riccati equation.

    Args:
        estimator: a `Continuous` or an `HInfinity`, whose noise is an intensity.
        y: the observation, as a function of time or a diffrax path.
        p: a function of time or a diffrax path, in place of the model's p.
        artificial: the artificial observation of an `HInfinity`, given as `y` is.
    """

    def vf(self, t: Scalar, y: FilterState, args: PyTree) -> FilterState:
        return self._filter_rate(t, self.at(t), y)[0]

    def initial(self, t0: Scalar) -> FilterState:
        """Return the `FilterState` at the start `t0`."""
        variance = self.at(t0).variance
        return FilterState(variance, jnp.zeros((len(variance), 1)))

    def estimate(self, t: Scalar, state: FilterState) -> Moments:
        """Read the signal's `mean` and `covariance` at time `t` from a `state`."""
        now = self.at(t)
        mean = now.mean + matmul(now.output, state.state[:, 0])
        found = Moments(mean, _covariance(now, state.riccati))
        return _unless_escaped(self.estimator, t, now, state.riccati, found)


class FixedPointTerm(_Observing):
    """The fixed-point smoother, together with the filter that drives it.

    Args:
        estimator: a `Continuous` or an `HInfinity`, whose noise is an intensity.
        y: the observation, as a function of time or a diffrax path.
        p: a function of time or a diffrax path, in place of the model's p.
        artificial: the artificial observation of an `HInfinity`, given as `y` is.
    """

    def vf(self, t: Scalar, y: FixedPointState, args: PyTree) -> FixedPointState:
        now = self.at(t)
        filter_rate, innovation = self._filter_rate(t, now, y.filter)
        seen = multiply(now.observation, y.error_cross)
        weighted = multiply(seen.T, now.weight)
        return FixedPointState(
            filter_rate,
            multiply(now.drift, y.error_cross) - multiply(gain(now, y.filter.riccati)[1], seen),
            multiply(weighted, innovation),
            -multiply(weighted, seen),
        )

    def initial(self, t: Scalar, filtered: FilterState) -> FixedPointState:
        """Return the start at the fixed point `t`, where the filter's state is `filtered`."""
        now = self.at(t)
        cross = error_cross(now, filtered.riccati)
        mean = now.mean[:, None] + matmul(now.output, filtered.state)
        return FixedPointState(filtered, cross, mean, _covariance(now, filtered.riccati))

    def estimate(self, t: Scalar, state: FixedPointState) -> Moments:
        """Read the `mean` and `covariance` at the fixed point from the `state` at time `t`."""
        found = Moments(state.mean[:, 0], state.covariance)
        return _unless_escaped(self.estimator, t, self.at(t), state.filter.riccati, found)
