"""The noises that are added to the signal."""

import equinox as eqx
import numpy as np

from covest_jax.core.arrays import Scalar, Values, as_floats, is_traced, namespace
from covest_jax.core.errors import Check, raise_known
from covest_jax.core.parameters import (
    Parameterized,
    covariance_check,
    numbers_or_function,
    parameter,
    unnamed_field,
    variance_field,
)
from covest_jax.kernels import Kernel
from covest_jax.kernels.base import as_parts


def _rectangular(errors: Values) -> Values:
    """Pad the error bars of series of different lengths with NaN."""
    if not isinstance(errors, list | tuple) or not errors or not np.ndim(errors[0]):
        return errors
    rows = [as_floats(row, "White's errors") for row in errors]
    xp, length = namespace(rows), max(map(len, rows))
    gaps = (np.full((length - len(row), *row.shape[1:]), np.nan) for row in rows)
    return xp.stack([xp.concatenate(pair) for pair in zip(rows, gaps, strict=True)])


class White(Parameterized):
    """White noise, given by either its `variance` or its `intensity`.

    Args:
        variance: that of one sample. It has the shape `()` or `(N,)` if y has no channel axis. With
            m channels it has the shape `()`, `(m,)`, `(m, m)` or `(N, m, m)`. It may also be a
            function `f(t, u)` of a sample's time and its row of `inputs`, which gives a variance,
            one for each channel, or a covariance. `fit` learns the arrays of an Equinox module.
        intensity: that of noise in continuous time, with the same shapes. An intensity R is a
            variance R/Δ for a sample that comes a time Δ after the one before. The first takes the
            second's Δ.
        errors: known standard deviations, whose squares add to the variance. It is shaped like `y`
            or like one trial of it, or is a list with an array for each series. It may be NaN where
            `y` is. `fit` then learns the variance as a jitter.
    """

    variance: Values | None = variance_field(
        scalar=False, default=None, converter=numbers_or_function
    )
    intensity: Values | None = variance_field(
        scalar=False, default=None, converter=numbers_or_function
    )

    errors: Values | None = parameter(
        "deviation", "setting", scalar=False, default=None, kw_only=True, converter=_rectangular
    )

    def __post_init__(self) -> None:
        if self.errors is not None and self.level is None:
            object.__setattr__(self, "variance", 0.0)

    @property
    def level(self) -> Values:
        """Whichever of `variance` and `intensity` was given."""
        return self.intensity if self.variance is None else self.variance

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `level`. That of a function's result is checked when it is called."""
        return () if callable(self.level) else self.level.shape

    def validate(self) -> None:
        if (self.variance is None) == (self.intensity is None):
            raise ValueError("White takes exactly one of `variance` and `intensity`.")
        shape = self.shape
        if len(shape) > 3 or (len(shape) > 1 and shape[-1] != shape[-2]):
            raise ValueError(
                f"White noise has shape (), (N,), (m,), (m, m) or (N, m, m), got {shape}."
            )
        if not is_traced(self.level):
            raise_known(self.checks())

    def checks(self) -> list[Check]:
        return [covariance_check(self.level, "The noise")] if len(self.shape) > 1 else []


class Correlated(Parameterized):
    """Colored noise whose driving white noise is correlated with the signal's.

    Where a kernel has several driving noises, as a sum does, `correlation` applies to their
    normalized sum. The correlation has always held, or holds from the latest origin on.

    Args:
        kernel: the noise's own covariance, with one output for each channel.
        correlation: between -1 and 1.
        cross: two kernels, to state the correlation by covariances alone, as Theorem 1 of
            Nakamori (1994) does. For s ≤ t, the first gives E[x(t) v(s)ᵀ] and the second
            E[v(t) x(s)ᵀ], each times `correlation`. The two must agree at s = t. Any kernels of
            the signal and the noise then do, `SemiDegenerate` ones included.
    """

    kernel: Kernel = unnamed_field()
    correlation: Scalar = parameter("correlation")
    cross: tuple[Kernel, ...] | None = eqx.field(
        default=None, kw_only=True, converter=lambda pair: None if pair is None else as_parts(pair)
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kernel.shape or (1,)

    def validate(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Correlated takes a kernel, got {self.kernel!r}.")
        if self.cross and [part.shape or (1,) for part in self.cross] != [self.shape] * 2:
            raise ValueError("Correlated's cross must be two kernels, each of the noise's shape.")


class Outliers(Parameterized):
    """With that `probability`, a sample holds further Gaussian noise of that `variance`.

    A linear estimator adds probability·variance to its noise. A `Detector` finds the outliers.

    Args:
        probability: one number. All channels of a sample are struck together.
        variance: one number, or with m channels shape (m,) or (m, m).
    """

    probability: Scalar = parameter("probability")
    variance: Values = variance_field(scalar=False)

    def validate(self) -> None:
        shape = self.variance.shape
        if len(shape) > 2 or len(set(shape)) > 1:
            raise ValueError(f"Outliers' variance has shape (), (m,) or (m, m), got {shape}.")
        if not is_traced(self.variance):
            raise_known(self.checks())

    def checks(self) -> list[Check]:
        is_matrix = self.variance.ndim == 2
        return [covariance_check(self.variance, "Outliers' variance")] if is_matrix else []
