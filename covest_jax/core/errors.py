"""Checks that work on concrete and traced values alike.

A jitted function returns its `Faults` beside its result. Concrete faults raise a
plain `ValueError`; traced ones raise through a callback, or become a status.
"""

import contextlib
import enum
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from covest_jax.core.arrays import Flags, Values, float_type, is_traced, is_wide
from covest_jax.core.jit import compiled, plain_tree
from covest_jax.core.unstable import any_under_vmap, spans_devices

Result = TypeVar("Result")


class Status(enum.IntEnum):
    """The outcome of one trial, as reported with `throw=False`.

    Attributes:
        OK: nothing failed.
        BAD_PARAMETER: a parameter is out of its range.
        BAD_TIMES: the times do not suit the model.
        BAD_SAMPLE: a sample is infinite or impossible.
        BREAKDOWN: the recursion overflowed, or lost its precision.
        GAMMA_TOO_SMALL: no H-infinity filter exists at this γ.
    """

    OK = 0
    BAD_PARAMETER = 1
    BAD_TIMES = 2
    BAD_SAMPLE = 3
    BREAKDOWN = 4
    GAMMA_TOO_SMALL = 5

    @property
    def message(self) -> str:
        """The cause and the usual fix."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "No fault.",
    Status.BAD_PARAMETER: "A parameter is out of range. `throw=True` names it.",
    Status.BAD_TIMES: "The times do not suit the model. `throw=True` says why.",
    Status.BAD_SAMPLE: "A sample is infinite or impossible. Mark it missing with NaN.",
    Status.BREAKDOWN: "The recursion overflowed, or lost its digits. `throw=True` says more.",
    Status.GAMMA_TOO_SMALL: "The Riccati solution escapes to infinity. Raise gamma.",
}


class Check(NamedTuple):
    """One condition. `detail` is one number or a pair, and each fills a `{}` of the message."""

    failed: Flags
    status: Status
    message: str
    detail: Values | tuple[Values, ...] = ()


def _numbers(detail: Values | tuple[Values, ...]) -> tuple[Values, ...]:
    return detail if isinstance(detail, tuple) else (detail,)


def _describe(message: str, detail: Values) -> str:
    for number in np.ravel(detail):
        # A time such as a Unix second needs more digits than a parameter does.
        digits = 12 if abs(number) >= 1e5 and number.dtype == np.float64 else 7
        message = message.replace("{}", f"{float(number):.{digits}g}", 1)
    return message


def raise_known(checks: Iterable[Check]) -> None:
    """Raise for the first failed check whose value is already known."""
    for check in checks:
        if not is_traced((check.failed, check.detail)) and check.failed:
            raise ValueError(_describe(check.message, check.detail))


@plain_tree
class Faults:
    """The first failed check of each trial, counted from 1. The index is 0 when all passed."""

    index: Int[Array, "*trials"]
    detail: Float[Array, "*trials 2"]
    kinds: tuple[tuple[Status, str], ...] = eqx.field(static=True)

    @staticmethod
    def of(checks: Sequence[Check]) -> "Faults":
        # The checks go in reverse, so that an earlier failure overwrites a later one.
        index, numbers = jnp.asarray(np.int32(0)), [float_type().type(0)] * 2
        for place, (failed, *_, detail) in reversed(list(enumerate(checks, 1))):
            index = jnp.where(failed, np.int32(place), index)
            for slot, own in enumerate(_numbers(detail)):
                numbers[slot] = jnp.where(failed, jnp.asarray(own, float_type()), numbers[slot])
        pair = jnp.stack([jnp.broadcast_to(own, index.shape) for own in numbers], -1)
        kinds = tuple((check.status, check.message) for check in checks)
        return Faults(index, jax.lax.stop_gradient(pair), kinds)

    def then(self, later: "Faults") -> "Faults":
        """Join two sets of faults. Those of `self` take precedence."""
        failed, renumbered = self.index > 0, (later.index > 0) * (later.index + len(self.kinds))
        index = jnp.where(failed, self.index, renumbered)
        detail = jnp.where(failed[..., None], self.detail, later.detail)
        return Faults(index, detail, self.kinds + later.kinds)

    @property
    def status(self) -> Int[Array, "*trials"]:
        codes = [Status.OK, *(status for status, _ in self.kinds)]
        return jnp.asarray(codes, jnp.int32)[self.index]

    @property
    def known(self) -> bool:
        """Whether the host can read the faults now."""
        return not is_traced(self) and getattr(self.index, "is_fully_addressable", True)

    def any(self) -> bool:
        return bool(np.asarray(self.index).any())

    def raise_first(self) -> None:
        if self.any():
            index = np.asarray(self.index)
            trial = tuple(int(i) for i in np.argwhere(index)[0])
            message = self.kinds[index[trial] - 1][1]
            is_common = (index == index[trial]).all()
            where = "" if is_common else f" (Trial {', '.join(map(str, trial))}.)"
            raise ValueError(_describe(message, np.asarray(self.detail)[trial]) + where)


def raise_or_fill(result: Result, faults: Faults, throw: bool, fill: float = np.nan) -> Result:
    """Return `result`, after dealing with its faults. Every public function ends in this.

    With `throw`, a fault raises: at once if it is known, and otherwise when the program runs.
    Without it, the floats of each failed trial are replaced by `fill`. So they are in a
    traced program on several devices, with a warning, since the others would wait for ever on a
    device that raised.
    """
    if faults.known and not faults.any():
        return result
    if faults.known and throw:
        faults.raise_first()
    # The host may hold a result that needs float64.
    with jax.enable_x64(True) if is_wide(result) else contextlib.nullcontext():
        filled = _fill_failed(result, faults, throw, fill)
    return jax.device_get(filled) if is_wide(result) else filled


def _warn(message: str) -> None:
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    except RuntimeWarning:  # The user has turned warnings into errors.
        print(f"RuntimeWarning: {message}", file=sys.stderr)


@compiled
def _fill_failed(result: Result, faults: Faults, throw: bool, fill: float) -> Result:
    def raise_on_host(faults: Faults, is_one_of_many: np.ndarray) -> np.ndarray:
        try:
            faults.raise_first()
        except ValueError as error:
            if not is_one_of_many.any():
                raise
            _warn(f"{error} The trials that failed hold NaN.")
        return np.asarray(faults.index) > 0

    def overwrite(leaf: Array) -> Array:
        mask = failed.reshape(failed.shape + (1,) * (leaf.ndim - failed.ndim))
        return jnp.where(mask, fill, leaf) if eqx.is_inexact_array(leaf) else leaf

    failed, passed = faults.index > 0, jnp.zeros(faults.index.shape, bool)
    if throw:
        # The result depends on what the callback returns, or XLA would drop the callback.
        failed = jax.lax.cond(
            any_under_vmap(failed.any()),
            lambda: jax.pure_callback(
                raise_on_host, passed, faults, spans_devices(), vmap_method="broadcast_all"
            ),
            lambda: passed,
        )
    return jax.tree.map(overwrite, result)
