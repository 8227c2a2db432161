"""What the verbs return."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from covest_jax.core.arrays import is_traced
from covest_jax.core.jit import plain_tree


class _Shared(NamedTuple):
    """An array that is the same for every trial."""

    values: Array
    trials: tuple[int, ...]


@plain_tree
class Estimate:
    """An estimate of the signal with its error.

    Attributes:
        mean: the estimate, of shape `(..., N)` for a scalar signal and else `(..., N, n)`.
        variance: the variance of its error, shaped like `mean`. Trials with the same gaps share
            one, which takes memory for each trial only once it is read.
        covariance: that of the error, of shape `(..., N, n, n)`. A scalar signal has `None`.
        status: a `Status` code for each trial. A failed trial holds NaN.
        presence: from a `Detector`, the probability that each sample holds the signal, given
            the samples up to it. It has a last axis of channels if each has a U of its own.
        dropout_probability: from a `Detector`, the probability that each sample is a dropout, given
            the samples that the method uses. For `fixed_point`, every entry is about the sample at
            `index`.
        outlier_probability: likewise, the probability that each sample is an outlier.
        report: from a `Recursive`, what its update reports at each sample, by name. Each array is
            also an attribute.
        includes_noise: whether it is of new samples, from `predict(noise=True)`.
        transform: "log" for a component that is on the scale of the samples' logarithm.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    covariance: Float[Array, "... N n n"] | None
    status: Int[Array, "*trials"]
    presence: Float[Array, "... N"] | None = None
    dropout_probability: Float[Array, "... N"] | None = eqx.field(default=None, kw_only=True)
    outlier_probability: Float[Array, "... N"] | None = eqx.field(default=None, kw_only=True)
    report: dict[str, Array] | None = eqx.field(default=None, kw_only=True)
    includes_noise: bool = eqx.field(static=True, default=False, kw_only=True)
    transform: str | None = eqx.field(static=True, default=None, kw_only=True)

    @staticmethod
    def sharing(common: dict[str, Array], **own: PyTree) -> "Estimate":
        """Copy the `common` arrays to each trial only when they are read.

        The copies take as long as the filter itself, and many studies read the means alone.
        """
        # A traced copy costs nothing until it is used, and must be made in its own trace.
        copied = jax.lax.broadcast if is_traced(common) else _Shared
        copies = jax.tree.map(lambda values: copied(values, own["status"].shape), common)
        return Estimate(**{"covariance": None} | own | copies)

    def __getattribute__(self, name: str) -> PyTree:
        value = object.__getattribute__(self, name)
        if isinstance(value, _Shared):
            values, trials = value
            with jax.ensure_compile_time_eval():
                xp = np if isinstance(values, np.ndarray) else jnp
                value = xp.broadcast_to(values, trials + values.shape)
            object.__setattr__(self, name, value)
        return value

    def __getattr__(self, name: str) -> Array:
        if name not in (report := vars(self).get("report") or {}):
            raise AttributeError(f"An Estimate has no {name!r}.")
        return report[name]

    @property
    def std(self) -> Float[Array, "..."]:
        """The standard deviation of the error."""
        if isinstance(self.variance, np.ndarray):
            return self.variance**0.5
        return jnp.sqrt(self.variance)


def split_estimate(
    joint: Estimate, count: int, shape: tuple[int, ...], transform: str | None
) -> list[Estimate]:
    """Part the estimate of `count` stacked signals, each of that shape."""

    def part(number: int) -> Estimate:
        own = slice(number * shape[0], (number + 1) * shape[0]) if shape else number
        covariance = joint.covariance[..., own, own] if shape else None  # type: ignore[index]
        mean, variance = joint.mean[..., own], joint.variance[..., own]
        return dataclasses.replace(
            joint, mean=mean, variance=variance, covariance=covariance, transform=transform
        )

    return [part(number) for number in range(count)]
