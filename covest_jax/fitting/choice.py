"""Which parameters a fit moves, and which it must hold because no data could tell them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from covest_jax.core.parameters import Named, named_leaves
from covest_jax.estimators.base import Estimator
from covest_jax.kernels import Mixture, Product, Scaled, Separable, StateSpace, Sum
from covest_jax.model.noise import Correlated

Names = str | Iterable[str] | None

_DEFAULT = ("signal", "noise", "colored")
_MULTIPLIED = (Product, Separable)
_SIZES = ("variance", "factor", "amplitude")


class Choice(NamedTuple):
    learnt: dict[str, Named]
    notes: list[str]


def _is_under(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith(prefix + ".")


def _matching(given: Names, known: dict[str, Named], argument: str) -> list[str]:
    prefixes = [given] if isinstance(given, str) else list(given or ())
    for prefix in prefixes:
        if not any(_is_under(name, str(prefix)) for name in known):
            raise ValueError(
                f"Unknown name {prefix!r} in `{argument}`. The parameters are "
                f"{', '.join(known)}; a prefix such as 'signal' names all under it."
            )
    return prefixes


def _children(kernel: Any, name: str) -> list[tuple[Any, str]]:
    if isinstance(kernel, Scaled | Correlated):
        return [(kernel.kernel, name)]
    if isinstance(kernel, Separable):
        axes = enumerate(kernel.spatial) if isinstance(kernel.spatial, tuple) else ()
        spatial: Any = [(part, f"{name}.spatial.{i}") for i, part in axes]
        return [
            (kernel.temporal, f"{name}.temporal"),
            *(spatial or [(kernel.spatial, f"{name}.spatial")]),
        ]
    if isinstance(kernel, Sum | Product | Mixture):
        return [(part, f"{name}.{i}") for i, part in enumerate(kernel.parts)]
    return []


def _own_size(kernel: Any, name: str) -> str:
    return f"{name}.factor" if isinstance(kernel, Scaled) else f"{name}.weights"


def _sizes(name: str, learnt: dict[str, Named]) -> list[str]:
    return [n for n, named in learnt.items() if _is_under(n, name) and named.spec.role in _SIZES]


def _can_scale(kernel: Any, name: str, learnt: dict[str, Named]) -> bool:
    """Whether the learnt parameters can multiply this whole kernel by a number."""
    children = _children(kernel, name)
    if not children:
        return bool(_sizes(name, learnt))
    combine = any if isinstance(kernel, _MULTIPLIED) else all
    return _own_size(kernel, name) in learnt or combine(_can_scale(*c, learnt) for c in children)


def _repeated_sizes(kernel: Any, name: str, learnt: dict[str, Named]) -> Iterator[str]:
    """Parameters that only repeat what another one does."""
    children = _children(kernel, name)
    scalable = [child for child in children if _can_scale(*child, learnt)]
    if isinstance(kernel, Scaled) and scalable:
        yield f"{name}.factor"
    if isinstance(kernel, StateSpace) and not kernel.shape and f"{name}.B" in learnt:
        yield f"{name}.C"
    if isinstance(kernel, _MULTIPLIED) or f"{name}.weights" in learnt:
        for _, part in scalable[isinstance(kernel, _MULTIPLIED) :]:
            yield from [size for size in _sizes(part, learnt) if not learnt[size].value.ndim][:1]
    for child in children:
        yield from _repeated_sizes(*child, learnt)


def _refuse_blind_p(estimator: Estimator, learnt: dict[str, Named]) -> None:
    model = estimator.model
    mean_tells = np.any(model.mean) and "mean" not in learnt
    if "p" in learnt and not mean_tells and _can_scale(model.signal, "signal", learnt):
        raise ValueError(
            "p cannot be identified: without a known, non-zero mean, second moments cannot "
            "tell p from the signal's variance. Pass `truth`, fit a Detector, or hold the "
            "signal's variance with `fixed`."
        )


def _free_common_scale(estimator: Estimator, learnt: dict[str, Named]) -> str | None:
    """A variance to hold, when scaling them all together would leave the MSE the same."""
    model = estimator.model
    centred = not np.any(model.mean) and "mean" not in learnt
    certain = np.all(np.asarray(model.p) == 1) and "p" not in learnt
    free = (
        estimator.scale_free
        and (centred or certain)
        and _can_scale(model.signal, "signal", learnt)
        and (model.colored is None or _can_scale(model.colored, "colored", learnt))
        and _sizes("noise", learnt)
    )
    candidates = _sizes("noise", learnt) + _sizes("signal", learnt) if free else []
    return next((name for name in candidates if not learnt[name].value.ndim), None)


def choose(
    estimator: Estimator, learn: Names, fixed: Names, *, blind: bool, scale_free: bool
) -> Choice:
    """Resolve `learn` and `fixed`, for a loss that is `blind` to the truth or `scale_free`."""
    known = {
        named.name: named
        for named in named_leaves(estimator)
        if eqx.is_inexact_array(named.value) and named.spec.role != "setting"
    }
    wanted = _DEFAULT if learn is None else _matching(learn, known, "learn")
    unwanted = _matching(fixed, known, "fixed")
    learnt = {
        name: named
        for name, named in known.items()
        if any(_is_under(name, prefix) for prefix in wanted)
        and not any(_is_under(name, prefix) for prefix in unwanted)
    }
    notes = []

    def hold(name: str | None, reason: str) -> None:
        if name in learnt:
            del learnt[name]
            notes.append(f"{name} is held fixed: {reason}.")

    for name, named in list(learnt.items()):
        if name.split(".")[0] in estimator.model.per_sample():
            hold(name, "it has one value per sample")
        elif named.spec.range == "variance" and not np.any(named.value):
            hold(name, "it is zero; start it above zero to learn it")
    for field in ("signal", "colored"):
        for name in list(_repeated_sizes(getattr(estimator.model, field), field, learnt)):
            if name not in wanted:
                hold(name, "another parameter sets the same size")
    if blind and estimator.linear:
        _refuse_blind_p(estimator, learnt)
    if scale_free:
        reason = "the MSE does not change when all variances are scaled together"
        hold(_free_common_scale(estimator, learnt), reason)
    if not learnt:
        raise ValueError(" ".join(["There is nothing left to learn.", *notes]))
    return Choice(learnt, notes)
