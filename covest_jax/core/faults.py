"""Checks that work on concrete and traced values alike.

A jitted function returns its `Faults` beside its result. Concrete faults raise a
plain `ValueError`; traced ones raise through a callback, or become a status.
"""

import enum
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covest_jax.core.arrays import float_type, is_traced
from covest_jax.core.compiling import compiled, plain_tree

Result = TypeVar("Result")


class Status(enum.IntEnum):
    """The outcome of one trial, as reported with `throw=False`."""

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
    Status.BREAKDOWN: "The recursion overflowed. Rescale the data, or use float64.",
    Status.GAMMA_TOO_SMALL: "The Riccati solution escapes to infinity. Raise gamma.",
}


class Check(NamedTuple):
    """One condition. Each `{}` in the message stands for a number of `detail`: one, or a pair."""

    failed: Bool[Any, ""]
    status: Status
    message: str
    detail: Any = 0.0


def _describe(message: str, detail: Any) -> str:
    for number in np.ravel(detail):
        message = message.replace("{}", f"{float(number):.7g}", 1)
    return message


def raise_known(checks: Iterable[Check]) -> None:
    """Raise for the first failed check whose value is already known."""
    for check in checks:
        if not is_traced((check.failed, check.detail)) and check.failed:
            raise ValueError(_describe(check.message, check.detail))


def _first_failure(found: list[tuple[Any, Array]]) -> tuple[Array, Array]:
    """A tree of selections compiles to two kernels, where a stack takes two for each check."""
    if len(found) == 1:
        return found[0]
    half = len(found) // 2
    (index, detail), later = _first_failure(found[:half]), _first_failure(found[half:])
    failed = jnp.asarray(index > 0)
    return jnp.where(failed, index, later[0]), jnp.where(failed[..., None], detail, later[1])


@plain_tree
class Faults:
    """The first failed check of each trial, counted from 1; 0 when all passed."""

    index: Int[Array, "*trials"]
    detail: Float[Array, "*trials 2"]
    kinds: tuple[tuple[Status, str], ...] = eqx.field(static=True)

    @staticmethod
    def of(checks: Sequence[Check]) -> "Faults":
        found = [
            (np.int32(number) * check.failed, jnp.asarray(check.detail, float_type()))
            for number, check in enumerate(checks, 1)
        ]
        index, detail = _first_failure([*found, (jnp.int32(0), jnp.zeros(2, float_type()))])
        kinds = tuple((check.status, check.message) for check in checks)
        return Faults(index, jax.lax.stop_gradient(detail), kinds)

    @staticmethod
    def none() -> "Faults":
        return Faults(np.zeros((), np.int32), np.zeros(2), ())  # type: ignore[arg-type]

    @property
    def status(self) -> Int[Array, "*trials"]:
        codes = [Status.OK, *(status for status, _ in self.kinds)]
        return jnp.asarray(codes, jnp.int32)[self.index]

    def raise_first(self) -> None:
        index = np.asarray(self.index)
        if index.any():
            trial = tuple(int(i) for i in np.argwhere(index)[0])
            message = self.kinds[index[trial] - 1][1]
            where = "" if index.all() else f" (Trial {', '.join(map(str, trial))}.)"
            raise ValueError(_describe(message, np.asarray(self.detail)[trial]) + where)


def void(result: Result, failed: Bool[Array, "*trials"]) -> Result:
    """Overwrite the floats of failed trials with NaN."""

    def overwrite(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        mask = failed.reshape(failed.shape + (1,) * (leaf.ndim - failed.ndim))
        return jnp.where(mask, jnp.nan, leaf)

    return jax.tree.map(overwrite, result)


def raise_faults(result: Result, faults: Faults) -> Result:
    """Return `result`, or raise: now if the faults are known, else when they are."""
    if isinstance(faults.index, jax.core.Tracer) or isinstance(faults.detail, jax.core.Tracer):
        return _raise_when_run(result, faults)
    faults.raise_first()
    return result


@compiled
def _raise_when_run(result: Result, faults: Faults) -> Result:
    def on_host(faults: Faults) -> np.ndarray:
        faults.raise_first()
        return np.zeros(np.shape(faults.index), bool)

    passed = jnp.zeros(faults.index.shape, bool)
    failed = jax.lax.cond(
        eqxi.unvmap_any(faults.index.any()),
        lambda: jax.pure_callback(on_host, passed, faults, vmap_method="broadcast_all"),
        lambda: passed,
    )
    # The result must depend on the callback, or XLA would drop it.
    return void(result, failed)
