"""A system in discrete time, given by its matrices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covest_jax.core.arrays import Values, as_floats, float_type, is_traced, namespace
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.core.parameters import covariance_check, derived_field, parameter, variance_field
from covest_jax.core.times import Clock
from covest_jax.kernels.autoregressive import OnLattice
from covest_jax.kernels.block import Block
from covest_jax.kernels.discretization import over_steps, repeated
from covest_jax.linalg import Dense, Matrix, as_matrix, selection
from covest_jax.linalg.matrix import matmul, multiply


class _Move(NamedTuple):
    """Over a run of steps with the input held, x becomes A x + B u, plus noise of covariance Q."""

    A: Values
    Q: Values
    B: Values

    def then(self, later: "_Move") -> "_Move":
        carried = multiply(multiply(later.A, self.Q), later.A.T)
        moved = matmul(later.A, self.B)
        return _Move(
            multiply(later.A, self.A), (carried + carried.T) / 2 + later.Q, moved + later.B
        )

    def none(self) -> "_Move":
        return _Move(jnp.eye(self.A.shape[-1]), *(jnp.zeros(m.shape[-2:]) for m in self[1:]))

    def times(self, count: Values) -> "_Move":
        return repeated(_Move.then, self.none(), self, count)


def _has_shape(value: Values, shape: tuple[int | str, ...]) -> bool:
    """A name in `shape` stands for any length but 0."""
    if value.ndim != len(shape):
        return False
    pairs = zip(shape, value.shape, strict=True)
    return all(size > 0 if isinstance(wanted, str) else size == wanted for wanted, size in pairs)


def _as_covariance(variance: Values, size: int) -> Values:
    diagonal = np.eye(size, dtype=bool)
    return variance if variance.ndim > 1 else namespace(variance).where(diagonal, variance, 0)


class LinearSystem(OnLattice):
    """The signal C x, where x_(k+1) = A x_k + B u_k + w_k and w_k has the covariance Q.

    x_0 belongs to the first sample. The known inputs u go to each method as `inputs`. Samples lie
    whole `step`s apart, and one step apart if no times are given. Where they skip steps, the
    last input is held.

    Args:
        A: the transition, of shape (n, n), or one number for a scalar state.
        Q: the process noise, of shape (n, n), its diagonal, or one number for every state.
        C: the output, of shape (outputs, n), or (n,) for a scalar signal. By default the signal is
            x itself.
        B: the inputs' gain, of shape (n, inputs), or (n,) for one input.
        initial_mean: the mean of x_0.
        initial_variance: its covariance, given as Q is. A variance of `inf` marks a state as
            unknown, with an exact diffuse start. By default the covariance is the stationary one.
        step: the time that one step takes.

    A, B and Q may have a further leading axis, whose entry k leads from sample k to the next.
    `fit` learns A, B and Q by default, and the other arrays if `learn` names them. Called as
    K(t, s), the kernel starts at the earliest of the times given.
    """

    A: Values = parameter("real", "coefficient", scalar=False)
    Q: Values = variance_field(scalar=False)
    C: Values | None = parameter("real", "optional", scalar=False, default=None)
    B: Values | None = parameter("real", "coefficient", scalar=False, default=None, kw_only=True)
    initial_mean: Values = parameter("real", "optional", scalar=False, default=0.0, kw_only=True)
    initial_variance: Values | None = parameter(
        "prior", "optional", scalar=False, default=None, kw_only=True
    )
    step: float = eqx.field(static=True, default=1.0, converter=float, kw_only=True)
    #: The states of infinite variance. They set a shape, so they must be known when tracing.
    _unknown: tuple[int, ...] = derived_field((), static=True)

    starts_at_first_sample = True

    def __post_init__(self) -> None:
        if self.initial_variance is None:
            object.__setattr__(self, "_unknown", ())
        elif not is_traced(self.initial_variance):
            given = np.asarray(as_floats(self.initial_variance, "initial_variance"))
            size = (as_floats(self.A, "LinearSystem's A").shape or (1,))[-1]
            variances = np.diagonal(given) if given.ndim > 1 else np.resize(given, size)
            unknown = np.flatnonzero(variances == np.inf)
            object.__setattr__(self, "_unknown", tuple(unknown.tolist()))

    @property
    def order(self) -> int:
        return self.A.shape[-1] if self.A.ndim else 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape[-1:] if self.C is None else self.C.shape[:-1]

    @property
    def input_count(self) -> int:
        if self.B is None:
            return 0
        return self.B.shape[-1] if self.B.ndim > 1 else 1

    @property
    def diffuse(self) -> bool:  # type: ignore[override]
        return bool(self._unknown)

    @property
    def reads_time(self) -> bool:  # type: ignore[override]
        return bool(self.per_sample()) or self.initial_variance is not None

    def per_sample(self) -> dict[str, Values]:
        """The matrices that have one value per sample, by name."""
        return {name: m for name in "AQB" if np.ndim(m := getattr(self, name)) == 3}

    def validate(self) -> None:
        if self.A.ndim not in (0, 2, 3) or len(set(self.A.shape[-2:])) > 1 or not self.A.size:
            raise ValueError(
                f"LinearSystem's A must have shape (n, n) or (N, n, n), got {self.A.shape}."
            )
        n = self.order
        scalar = [()] if n == 1 else []
        allowed: dict[str, list[tuple[int | str, ...]]] = {
            "Q": [(), (n,), (n, n), ("N", n, n)],
            "C": [*scalar, (n,), ("outputs", n)],
            "B": [*scalar, (n,), (n, "inputs"), ("N", n, "inputs")],
            "initial_mean": [(), (n,)],
            "initial_variance": [(), (n,), (n, n)],
        }
        for name, shapes in allowed.items():
            value = getattr(self, name)
            if value is not None and not any(_has_shape(value, shape) for shape in shapes):
                listed = " or ".join(str(shape).replace("'", "") for shape in shapes)
                raise ValueError(
                    f"With {n} states, LinearSystem's {name} must have shape {listed}; "
                    f"got {value.shape}."
                )
        super().validate()
        raise_known(self._checks(concrete_only=True))

    def checks(self) -> list[Check]:
        return self._checks(concrete_only=False)

    def _checks(self, concrete_only: bool) -> list[Check]:
        def is_due(value: Values) -> bool:
            return not (concrete_only and is_traced(value))

        checks, start = [], self.initial_variance
        if self.Q.ndim > 1 and is_due(self.Q):
            checks.append(covariance_check(self.Q, "LinearSystem's Q"))
        if start is not None and is_due(start):
            message = (
                "LinearSystem's initial_variance can be infinite only on its diagonal, and only "
                "if it is built from concrete numbers, not traced ones."
            )
            known = self._known_start()
            checks.append(Check(namespace(known).isinf(known).any(), Status.BAD_PARAMETER, message))
            finite = namespace(known).nan_to_num(known, posinf=0)
            checks.append(covariance_check(finite, "LinearSystem's initial_variance"))
        elif start is None and is_due(self.A):
            A = self.A.reshape(-1, self.order, self.order)[0]
            if is_traced(A):
                stable = self._stationary()[1]
            else:
                stable = abs(np.linalg.eigvals(A)).max() < 1 - 1e-10
            message = (
                "LinearSystem's A has an eigenvalue of size 1 or more, so the state has no "
                "stationary variance. Give it an `initial_variance`, which may be inf."
            )
            checks.append(Check(~stable, Status.BAD_PARAMETER, message))
        return checks

    def _can_scale(self, sizes: set[str], parts: list[bool]) -> bool:
        if self.initial_variance is None:
            return bool(sizes)
        return "Q" in sizes and np.isin(self.initial_variance, (0, np.inf)).all().item()

    def _known_start(self) -> Values:
        """Return the initial covariance, with zeros for the unknown states."""
        known = ~np.isin(range(self.order), self._unknown)
        variance = _as_covariance(self.initial_variance, self.order)
        return namespace(variance).where(np.outer(known, known), variance, 0)

    def _move(self, rows: Int[Array, " N"] | int) -> _Move:
        n = self.order
        B = np.zeros((n, 0)) if self.B is None else self.B
        B = B if B.ndim > 1 else B.reshape(n, 1)
        matrices = jnp.atleast_2d(self.A), _as_covariance(self.Q, n), B
        picked = (jnp.take(m, rows, 0, mode="clip") if m.ndim == 3 else m for m in matrices)
        return _Move(*map(jnp.asarray, picked))

    def _stationary(self) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
        # Over many more steps than this, rounding alone could damp an undamped mode.
        settled = self._move(0).times(jnp.asarray(2.0 ** min(np.finfo(float_type()).nmant - 2, 39)))
        return settled.Q, abs(settled.A).max() < 1e-4

    def time_checks(self, clock: Clock, step: Values) -> list[Check]:
        checks = super().time_checks(clock, step)
        if clock.numbers is None:
            return checks
        message = "LinearSystem starts at the first sample, so it has no estimate before that."
        early = (clock.numbers.min() < -1e-3) & (self.reads_time | jnp.any(self.initial_mean != 0))
        checks.append(Check(early, Status.BAD_TIMES, message))
        for name, matrix in self.per_sample().items():
            skips = (clock.numbers > 0) & (step > 1.5 * self.step)
            apart = (
                f"LinearSystem's {name} is per sample, so the times must lie one step apart. "
                "Leave them out, and mark an absent sample with NaN."
            )
            short = f"LinearSystem's {name} has {len(matrix)} matrices, but the samples take {{}}."
            last = jnp.round(clock.numbers.max())
            checks.append(Check(last > len(matrix), Status.BAD_PARAMETER, short, last))
            checks.append(Check(skips.any(), Status.BAD_TIMES, apart))
        return checks

    def _moves(self, clock: Clock, step: Values) -> _Move:
        """Find the move that ends at each time."""
        counts = jnp.round(jax.lax.stop_gradient(step) / self.step)
        if self.per_sample() and clock.numbers is None:
            raise ValueError("A LinearSystem with matrices per sample has no K(t, s) or spectrum.")
        move = self._move(0 if clock.numbers is None else jnp.round(clock.numbers).astype(int) - 1)
        if clock.stride == self.step:
            return move
        return _unless(counts == 0, move) if self.per_sample() else over_steps(move.times, counts)

    def _variance(self, clock: Clock) -> Matrix:
        if self.initial_variance is None:
            return Dense(self._stationary()[0])
        start, first = as_matrix(self._known_start()), self._move(0)
        if self._unknown:
            # A flat prior absorbs this, which keeps a sample without noise from being certain.
            start += Dense(jnp.diag(jnp.diag(first.Q) * np.isin(range(self.order), self._unknown)))
        if clock.numbers is not None:
            return start
        counts = jnp.round((clock.elapsed - clock.elapsed.min()) / self.step)
        since = over_steps(first.times, counts)
        return Dense(since.A).sandwich(start) + Dense(since.Q)

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        n, move, basis = self.order, self._moves(clock, step), None
        if self._unknown:
            # The basis is that before the first step, which must therefore leave it as it is.
            first = False if clock.numbers is None else clock.numbers == 0
            move = move._replace(A=_unless(jnp.asarray(first), move).A)
            basis = Dense(jnp.eye(n)[:, self._unknown])
        output = selection(n, n, 0) if self.C is None else as_matrix(self.C)
        mean = Dense(jnp.broadcast_to(self.initial_mean, n)[:, None])
        control = None if self.B is None else Dense(move.B)
        variance = self._variance(clock)
        return [Block(Dense(move.A), Dense(move.Q), variance, output, None, basis, mean, control)]


def _unless(still: Bool[Array, "*N"], move: _Move) -> _Move:
    return jax.tree.map(lambda a, b: jnp.where(still[..., None, None], a, b), move.none(), move)


def linear_systems_in(tree: object) -> list[LinearSystem]:
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, LinearSystem))
    return [node for node in nodes if isinstance(node, LinearSystem)]
