"""Which parameters a fit learns, and which it must hold."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from covest_jax.core.arrays import Values
from covest_jax.core.parameters import Named, Parameterized, Spec, named_leaves, named_modules
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.detector import Detector
from covest_jax.kernels.base import Kernel, diffuse_names

Names = str | Iterable[str] | None

_DEFAULT = ("signal", "noise", "colored", "update")
VARIANCES = ("variance", "prior")
_SIZES = ("variance", "factor", "amplitude")
# A module with more numbers than this is printed as a whole.
_MOST_LISTED = 16


class Choice(NamedTuple):
    learnt: dict[str, Named]
    notes: list[str]


def is_under(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith(prefix + ".")


def _known(estimator: Estimator, asked: list[str]) -> dict[str, Named]:
    """Name the parameters. An array is taken entry by entry if a name reaches into it."""
    known = {}
    for named in named_leaves(estimator):
        name, value, spec = named
        if not eqx.is_inexact_array(value) or spec.role == "setting" or not value.size:
            continue
        if not any(other.startswith(f"{name}.") for other in asked):
            known[name] = named
            continue
        for index in np.ndindex(value.shape):
            entry = ".".join([name, *map(str, index)])
            off_diagonal = spec.range in VARIANCES and len(set(index[-2:])) > 1
            own = Spec() if off_diagonal else spec._replace(chart=None)
            known[entry] = Named(entry, np.asarray(value)[index], own)
    return known


def _mirrored(names: Names, estimator: Estimator) -> list[str]:
    """List the names. An entry of a covariance matrix brings its mirror image with it."""
    listed = [names] if isinstance(names, str) else [str(name) for name in names or ()]
    covariances = [n.name for n in named_leaves(estimator) if is_covariance(n)]
    entries = [name.rsplit(".", 2) for name in listed]
    return listed + [
        f"{e[0]}.{e[2]}.{e[1]}" for e in entries if len(e) == 3 and e[0] in covariances
    ]


def is_covariance(named: Named) -> bool:
    return named.spec.range in VARIANCES and np.ndim(named.value) == 2


def _has_size(named: Named) -> bool:
    return named.spec.range in VARIANCES and 0 < np.abs(named.value).sum() < np.inf


def _check_known(prefixes: list[str], known: dict[str, Named], argument: str) -> None:
    for prefix in prefixes:
        if not any(is_under(name, prefix) for name in known):
            raise ValueError(
                f"Unknown name {prefix!r} in `{argument}`. The parameters are "
                f"{', '.join(known):.1000}; a prefix such as 'signal' names all under it."
            )


def _children(kernel: object, name: str) -> list[tuple[Any, str]]:
    """List the outermost kernels inside one, with their names."""
    inside, found = named_modules(kernel)[1:], []
    while inside:
        own, module, _ = inside[0]
        found += [(module, f"{name}.{own}".rstrip("."))] * isinstance(module, Kernel)
        inside = inside[len(named_modules(module)) :]
    return found


def _sizes(name: str, learnt: dict[str, Named]) -> list[str]:
    return [n for n, named in learnt.items() if is_under(n, name) and named.spec.role in _SIZES]


def _own(kernel: Any, name: str, names: Iterable[str]) -> set[str]:
    """Keep the names that are of a kernel's own fields, less the kernel's name."""
    inside = (own.removeprefix(f"{name}.") for own in names if is_under(own, name))
    fields = {field.name for field in dataclasses.fields(kernel) if "spec" in field.metadata}
    return {own for own in inside if own.split(".")[0] in fields}


def _can_scale(kernel: Any, name: str, learnt: dict[str, Named]) -> bool:
    """Whether the learnt parameters can multiply this whole kernel by a number."""
    parts = [_can_scale(*child, learnt) for child in _children(kernel, name)]
    if not isinstance(kernel, Kernel):
        return all(parts)
    return kernel._can_scale(_own(kernel, name, _sizes(name, learnt)), parts)


def _repeated_sizes(kernel: Any, name: str, learnt: dict[str, Named]) -> Iterator[str]:
    """List the parameters that only repeat what another one does."""
    children = _children(kernel, name)
    scalable = [part for child, part in children if _can_scale(child, part, learnt)]
    if isinstance(kernel, Kernel):
        fields, parts = kernel._repeated(_own(kernel, name, learnt), scalable)
        yield from (f"{name}.{field}" for field in fields)
        for part in parts:
            yield from [size for size in _sizes(part, learnt) if not learnt[size].value.ndim][:1]
    for child in children:
        yield from _repeated_sizes(*child, learnt)


def _has_mean(estimator: Estimator) -> bool:
    model = estimator.model
    is_driven = any(own.B is not None or np.any(own.initial_mean) for own in model.linear_systems)
    return is_driven or callable(model.mean) or bool(np.any(model.mean))


def _learns_mean(learnt: dict[str, Named]) -> bool:
    return any(is_under(name, "mean") for name in learnt)


def shapes_unknowns(estimator: Estimator, learnt: dict[str, Named]) -> bool:
    """Whether a learnt parameter changes how the unknowns of a diffuse start are observed."""
    shaping = (
        named.spec.role == "basis" or {"observation", "weights", "A", "C"} & set(name.split("."))
        for name, named in learnt.items()
    )
    return bool(diffuse_names(estimator)) and any(shaping)


def _refuse_blind_p(estimator: Estimator, learnt: dict[str, Named]) -> None:
    model = estimator.model
    mean_tells = _has_mean(estimator) and not _learns_mean(learnt)
    mean_tells = mean_tells or model.persistence is not None
    if "p" in learnt and not mean_tells and _can_scale(model.signal, "signal", learnt):
        raise ValueError(
            "p cannot be identified: without a known, non-zero mean, second moments cannot "
            "tell p from the signal's variance. Pass `truth`, fit a Detector, or hold the "
            "signal's variance with `fixed`."
        )


def _free_common_scale(estimator: Estimator, learnt: dict[str, Named]) -> str | None:
    """A variance to hold, when scaling them all together would leave the MSE the same."""
    model = estimator.model
    centred = not _has_mean(estimator) and not _learns_mean(learnt)
    certain = np.all(np.asarray(model.p) == 1) and "p" not in learnt
    free = (
        estimator.scale_free
        and (centred or certain)
        and _can_scale(model.signal, "signal", learnt)
        and (model.colored is None or _can_scale(model.colored, "colored", learnt))
        and _sizes("noise", learnt)
        and model.noise.errors is None
        and (model.outliers is None or "outliers.variance" in learnt)
    )
    candidates = _sizes("noise", learnt) + _sizes("signal", learnt) if free else []
    return next((name for name in candidates if not learnt[name].value.ndim), None)


def choose(
    estimator: Estimator, learn: Names, fixed: Names, *, blind: bool, scale_free: bool
) -> Choice:
    """Resolve `learn` and `fixed`, for a loss that is `blind` to the truth or `scale_free`."""
    wanted, unwanted = _mirrored(learn, estimator), _mirrored(fixed, estimator)
    known = _known(estimator, wanted + unwanted)
    _check_known(wanted, known, "learn")
    _check_known(unwanted, known, "fixed")
    if learn is None:  # To other estimators, outliers are no more than further noise.
        wanted = [*_DEFAULT, *["outliers"] * isinstance(estimator, Detector)]
    owners = {named.name: named.value for named in named_modules(estimator)}
    learnt = {
        name: named
        for name, named in known.items()
        if any(is_under(name, prefix) for prefix in wanted)
        and not any(is_under(name, prefix) for prefix in unwanted)
    }
    notes = []

    def hold(name: str | None, reason: str) -> None:
        if name in learnt:
            del learnt[name]
            notes.append(f"{name} is held fixed: {reason}.")

    arrays = [n.name for n in named_leaves(estimator) if _has_size(n)]
    for name, named in list(learnt.items()):
        above, _, field = name.rpartition(".")
        owner, is_zero = owners.get(above), not np.any(named.value)
        is_diffuse = getattr(owner, "diffuse", False)
        is_fixed_part = is_diffuse and is_zero and named.spec.range == "variance"
        is_structure = named.spec.role in ("basis", "optional") or is_fixed_part
        # A number in one of Equinox's layers is a setting, such as the rate of a dropout.
        is_structure |= type(owner).__module__.startswith("equinox.") and not np.ndim(named.value)
        varies_in_time = field in getattr(owner, "per_sample", dict)()
        if is_structure and name not in wanted:  # A choice of structure needs no note.
            del learnt[name]
        elif name.split(".")[0] in estimator.model.per_sample() or varies_in_time:
            hold(name, "it has one value per sample")
        elif np.isinf(named.value).any() and named.spec.range == "prior":
            hold(name, "it is infinite")
        elif any(is_under(name, array) for array in arrays):
            continue  # A single zero takes its unit from the array's other variances.
        elif named.spec.range in VARIANCES and is_zero:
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


def networks_of(estimator: Estimator, values: Mapping[str, Values]) -> dict[str, str]:
    """Find, for each learnt array, the outermost module of many weights that holds it."""
    found: dict[str, str] = {}
    for name, module, _ in named_modules(estimator):
        own = [key for key in values if is_under(key, name) and key not in found]
        is_large = sum(values[key].size for key in own) > _MOST_LISTED
        is_layer = type(module).__module__.startswith("equinox.")
        if is_layer or (is_large and not isinstance(module, Parameterized)):
            found |= dict.fromkeys(own, name)
    return found


def resolved_priors(priors: Mapping[str, Any], learnt: dict[str, Named]) -> dict[str, Any]:
    """Give a function to each learnt parameter that a name or a prefix in `priors` covers."""
    found: dict[str, Any] = {}
    for prefix, density in sorted(priors.items()):
        names = [name for name in learnt if is_under(name, prefix)]
        density = getattr(density, "log_prob", density)
        if not names:
            raise ValueError(
                f"priors names {prefix!r}, but the learnt parameters are {', '.join(learnt)}."
            )
        if not callable(density):
            raise TypeError(
                f"The prior of {prefix!r} must be a log-density function, got {density!r}."
            )
        found |= dict.fromkeys(names, density)
    return found
