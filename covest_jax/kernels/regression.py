"""The effect of regressors, with unknown coefficients."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covest_jax.core.arrays import Tree, Values, as_floats, epsilon, is_traced, readable
from covest_jax.core.calendar import in_months
from covest_jax.core.errors import Check, Status
from covest_jax.core.parameters import derived_field, parameter, variance_field
from covest_jax.core.times import Clock, as_dates, as_numbers
from covest_jax.kernels.base import Kernel, leaves_of
from covest_jax.kernels.block import check_size
from covest_jax.kernels.structural import Diffuse, LocalLevel, LocalTrend
from covest_jax.linalg import Dense, Matrix, Unrolled


def _warn_of_rounded(X: Float[np.ndarray, "rows regressors"], names: tuple[str, ...]) -> None:
    """A regressor that comes in float32 may have lost what sets it apart from a level."""
    spacing, spread = np.spacing(abs(X).max(0)), np.ptp(X, axis=0)
    may_be_exact = (spacing <= 1) & ((spread == 0) | (X.round() == X).all(0))
    for name, is_coarse in zip(names, (spread < 100 * spacing) & ~may_be_exact, strict=True):
        if is_coarse:
            message = (
                f"The regressor {name!r} is in float32, which has rounded away most of its "
                "variation. Subtract its level before it is rounded, or pass it as a NumPy array "
                "in float64."
            )
            warnings.warn(message, UserWarning, stacklevel=2)


def _levels_in(X: Values) -> dict[str, Any]:
    if is_traced(X):
        return {"_far": np.full(X.shape[1], True), "_constant": None, "_rounding": None}
    X = np.asarray(X, np.float64)
    is_constant = (np.ptp(X, axis=0) == 0) & (X[0] != 0)
    constant = int(is_constant.argmax()) if is_constant.any() else None
    far = (abs(X[0]) > 4 * np.ptp(X, axis=0)) & ~is_constant
    if not far.any():
        return {"_far": None, "_constant": constant, "_rounding": None}
    with np.errstate(over="ignore", invalid="ignore"):
        rounding = np.nan_to_num(X - X.astype(np.float32), posinf=0, neginf=0)
    return {"_far": far, "_constant": constant, "_rounding": rounding}


def _redundancy(X: Values, times: Values | None) -> Bool[np.ndarray, " 3"]:
    """Tell if some regressor repeats the others exactly, and none does so nearly.

    The three answers are for the regressors alone, beside a level, and beside a trend.
    """
    times = np.arange(len(X)) if times is None else times
    if is_traced((X, times)) or np.shape(times) != (len(X),) or not np.isfinite(times).all():
        return np.full(3, False)
    columns = np.column_stack([np.ones(len(X)), times - times[0], X]).astype(np.float64)
    triangle = np.linalg.qr(columns / np.maximum(abs(columns).max(0), 1e-300), mode="r")
    triangle /= np.maximum(np.linalg.norm(triangle, axis=0), 1e-300)
    designs = (np.hstack([triangle[:, :count], triangle[:, 2:]]) for count in range(3))
    strengths = (np.linalg.svd(own, compute_uv=False) for own in designs)
    return np.array([own[-1] < 1e-14 and (own[own >= 1e-14] > 1e-3).all() for own in strengths])


class Regression(Diffuse):
    """The effect X(t)·β of known regressors, where β is unknown and may drift.

    Args:
        X: the regressors, of shape (rows,) or (rows, regressors). The columns of a DataFrame name
            the coefficients.
        times: the increasing time of each row. It may hold future times, for `predict`, and any
            other time is refused. Without it, row i belongs to sample i, and further rows go on
            at the last step.
        intensity: that of the Wiener process by which each coefficient drifts. It is one number,
            or one for each regressor.
        names: the regressors' names.
    """

    X: Values = parameter("real", "setting", scalar=False)
    times: Values | None = parameter("real", "setting", scalar=False, default=None)
    intensity: Values = variance_field(scalar=False, default=0.0)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    #: What float32 loses of each time, so that rows are found in either precision.
    _residue: Values | None = derived_field()
    #: Whether `times` were dates, which a `Model` has yet to count in its own unit.
    _is_dated: bool = derived_field(False, static=True)
    #: What float32 loses of X, if a regressor lies far from 0 beside its own range.
    _rounding: Values | None = derived_field()
    #: Which regressors do, if any, and which one is a constant that can take up their levels.
    _far: Values | None = derived_field()
    _constant: int | None = derived_field(static=True)
    #: What `_redundancy` found in float64.
    _redundant: Values | None = derived_field()

    reads_time = True

    def __post_init__(self) -> None:
        own = getattr(self.X, "columns", [self.X.name] if getattr(self.X, "name", None) else None)
        X = readable(as_floats(self.X, "Regression's X"))
        X = X[:, None] if X.ndim == 1 else X
        if X.ndim != 2 or not X.size:
            raise ValueError(f"Regression's X must have shape (rows, regressors), got {X.shape}.")
        names = next(n for n in (self.names, own, range(X.shape[1])) if n is not None)
        names = tuple(f"x{name}" if isinstance(name, int) else str(name) for name in names)
        if len(names) != X.shape[1] or len(set(names)) < len(names):
            raise ValueError(f"Regression needs {X.shape[1]} different names, got {names}.")
        if not is_traced(X) and not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise ValueError(
                f"The regressor {names[column]!r} is {X[row, column]} in row {row}. Every row "
                "needs a finite value: fill it in, or leave that time out."
            )
        if not is_traced(X) and getattr(self.X, "dtype", None) == np.float32:
            _warn_of_rounded(np.asarray(X, np.float32), names)
        times = None if self.times is None else as_numbers(self.times, "Regression's times")
        residue = times - times.astype(np.float32) if isinstance(times, np.ndarray) else None
        dates = None if self.times is None else as_dates(self.times)
        is_dated = self._is_dated or (dates is not None and dates.dtype.kind == "M")
        fields = {"X": X, "names": names, "times": times, "_residue": residue}
        fields |= {"_is_dated": is_dated, "_redundant": _redundancy(X, times)}
        for name, value in (fields | _levels_in(X)).items():
            object.__setattr__(self, name, value)

    def validate(self) -> None:
        rows, count = self.X.shape
        check_size(count)
        if self.intensity.shape not in ((), (count,)):
            raise ValueError(f"Regression's intensity must be one number, or {count} of them.")
        if self.times is not None and self.times.shape != (rows,):
            raise ValueError(
                f"Regression's X has {rows} rows, but times has shape {self.times.shape}."
            )
        has_known_times = self.times is not None and not is_traced(self.times)
        if has_known_times and (np.diff(np.asarray(self.times)) <= 0).any():
            raise ValueError(
                "Regression's times must increase. Sort the rows; or if samples share a time, "
                "leave `times` out, so that row i belongs to sample i."
            )

    def _rows(self, clock: Clock) -> tuple[Int[Array, " N"], Bool[Array, " N"]]:
        """Find the row of each time, and whether there is one."""
        last = len(self.X) - 1
        if self.times is None:
            places = clock.since(1.0) if clock.numbers is None else clock.numbers
            rows = jnp.clip(jnp.round(places), 0, last)
            return rows.astype(int), abs(places - rows) <= 1e-3 + 8 * epsilon() * rows
        times = jnp.asarray(self.times)
        own = times - clock.high - clock.low
        if self._residue is not None and times.dtype == np.float32:
            own = (times - clock.high) + (self._residue - clock.low)
        rows = jnp.searchsorted((own[1:] + own[:-1]) / 2, clock.elapsed)
        slack = clock.rounding + 4e-16 * abs(times).max() + 1e-6 * (own[-1] - own[0]) / len(own)
        slack = jnp.minimum(slack, jnp.diff(own).min(initial=np.inf) / 4)
        return rows, abs(own[rows] - clock.elapsed) <= slack

    def time_checks(self, clock: Clock, step: Values) -> list[Check]:
        found = self._rows(clock)[1]
        message = (
            "Regression has no row for the time {}, where dates count from 1970. The regressors "
            "need a row for each sample, and for each time that is forecast."
        )
        if self.times is None:
            message = (
                f"Regression has no row for the time {{}}. Its X has {len(self.X)} rows, and needs "
                "one for each sample, and for each step that is forecast."
            )
        first = jnp.where(found, jnp.inf, clock.since(0.0)).min()
        return [Check(~found.all(), Status.BAD_TIMES, message, first)]

    def centred(self) -> tuple["Regression", Float[Array, " regressors"]]:
        """Take the first row's value off each regressor that lies far from 0, and return those."""
        X = jnp.asarray(self.X)
        levels = jax.lax.stop_gradient(X[0]) * jnp.asarray(self._far)
        X = jax.lax.optimization_barrier(X - levels)
        if self._rounding is not None and X.dtype == np.float32:
            X = X + self._rounding
        return eqx.tree_at(lambda own: own.X, self, X), levels

    def _parts(self, clock: Clock, step: Values) -> list[tuple[Matrix, Matrix, Matrix, Matrix]]:
        X, one = jnp.asarray(self.X)[self._rows(clock)[0]], Unrolled([[1]])
        intensities = jnp.broadcast_to(self.intensity, X.shape[-1])
        return [
            (one, Unrolled([[intensity * step]]), Dense(X[..., None, i, None]), one)
            for i, intensity in enumerate(intensities)
        ]


def has_redundant_regressors(signal: Kernel) -> Values:
    """Tell if what samples cannot see is known to be unseen in float64 too, and not by rounding."""
    kernels = leaves_of(signal)
    found = [own._redundant for own in kernels if isinstance(own, Regression)]
    count = max(isinstance(own, LocalLevel) + 2 * isinstance(own, LocalTrend) for own in kernels)
    return jnp.asarray(found[0])[count] if len(found) == 1 else np.False_


def with_dates_counted(tree: Tree, time_unit: str) -> Tree:
    """Count the dates of each `Regression` in days or in months, as their model does."""

    def is_dated(node: object) -> bool:
        return isinstance(node, Regression) and node._is_dated

    def counted(kernel: Regression) -> Regression:
        times = kernel.times
        if time_unit == "month":
            times = in_months(np.round(np.asarray(times) * 86_400e3).astype("datetime64[ms]"))
        return dataclasses.replace(kernel, times=times, _is_dated=False)

    if not any(map(is_dated, jax.tree.leaves(tree, is_dated))):
        return tree
    return jax.tree.map(lambda own: counted(own) if is_dated(own) else own, tree, is_leaf=is_dated)
