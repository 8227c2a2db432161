"""The observation model."""

import contextlib
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Values, float_type, is_traced, readable
from covest_jax.core.calendar import in_months
from covest_jax.core.errors import Check
from covest_jax.core.parameters import (
    Parameterized,
    arity,
    call_with_some,
    covariance_check,
    derived_field,
    numbers_or_function,
    parameter,
)
from covest_jax.core.times import Grid, Timeline, Times, as_dates, as_timeline
from covest_jax.kernels.base import Kernel, refuse_as_factor
from covest_jax.kernels.linear_system import LinearSystem, linear_systems_in
from covest_jax.kernels.regression import with_dates_counted
from covest_jax.model.noise import Correlated, Outliers, White


def _as_white(noise: object) -> White:
    if not isinstance(noise, White):
        raise TypeError(
            "noise must be White(variance=...) or White(intensity=...), and a kernel "
            f"belongs in `colored`. Got {noise!r}."
        )
    return noise


class Model(Parameterized):
    """A signal x, and how its samples y come about: y = U·H·x + colored noise + white noise.

    U is 1 with probability `p`, and otherwise 0. A sample with U = 0 is a dropout: it holds noise
    alone, and nothing marks it. Below, N counts the samples, n the components of x, and m the
    channels of y.

    Args:
        signal: the kernel of x.
        noise: the white noise, as a `White`.
        colored: the kernel of the colored noise. A scalar kernel gives each channel an
            independent copy. It is independent of the signal, unless it is `Correlated`.
        p: the probability that a sample holds the signal: one number, or one per sample. With
            `dropout="channel"` it may have shape (m,) or (N, m).
        mean: the mean of x: one number, one for each of its components, or a function of one
            time that gives either. `fit` can learn the arrays of an Equinox module.
        observation: H, of shape (m, n) or (N, m, n); by default the identity. For `Extended`,
            `Detector` and `Recursive` it may be a JAX function, which takes the place of H·x:
            `h(x)`, `h(x, u)` or `h(x, u, t)`, where u is the sample's row of `inputs`.
        dropout: "sample" draws one U for all channels; "point" draws one for each component
            of x, as for the pixels of an image; "channel" draws one for each channel of y.
        persistence: the correlation of U between neighbouring samples, from 0 up to but not 1.
            U is then a Markov chain, and dropouts come in bursts of mean length
            1/(p·(1 - persistence)). By default each U is independent.
        outliers: `Outliers`, if some samples hold far more noise than the others.
        time_unit: "day" or "month": the unit in which dates count, from 1970. Times that are
            given as numbers are taken as they are. With months, give a kernel's `origin` as a
            number, since a date there always counts in days.

    Examples:
        >>> signal = cj.kernels.Matern32(scale=20.0) + cj.kernels.Seasonal(period=7.0, harmonics=3)
        >>> model = cj.Model(signal, cj.White(variance=0.1))
        >>> cj.Discrete(model).state_size
        8
    """

    signal: Kernel
    noise: White = eqx.field(converter=_as_white)
    colored: Kernel | Correlated | None = None
    p: Values = parameter("probability", scalar=False, default=1.0)
    mean: Values = parameter(scalar=False, default=0.0, converter=numbers_or_function)
    observation: Values | None = parameter(
        scalar=False, default=None, converter=numbers_or_function
    )
    dropout: Literal["sample", "point", "channel"] = eqx.field(
        static=True, default="sample", kw_only=True
    )
    time_unit: Literal["day", "month"] = eqx.field(static=True, default="day", kw_only=True)
    persistence: Values | None = parameter("fraction", default=None, kw_only=True)
    outliers: Outliers | None = eqx.field(default=None, kw_only=True)
    #: The shape that an observation function returns, which is too slow to find on each use.
    _returned: tuple[int, ...] | None = derived_field(static=True)
    #: The shape of one row of `inputs`, once a call has shown it to a function that reads them.
    _row: tuple[int, ...] | None = derived_field(static=True)
    #: The mean and the covariance of a call's `initial` state.
    _initial: tuple[Values, Values] | None = derived_field()

    def __post_init__(self) -> None:
        shape = None
        if callable(self.observation) and isinstance(self.signal, Kernel):
            # A function that reads u may need one, and so waits for the first call.
            may_wait = self._row is None and arity(self.observation) > 1
            with contextlib.suppress(*[TypeError] * may_wait):
                shape = self._returned_shape()
        object.__setattr__(self, "_returned", shape)
        object.__setattr__(self, "signal", with_dates_counted(self.signal, self.time_unit))

    def _returned_shape(self) -> tuple[int, ...]:
        x, t = (jax.ShapeDtypeStruct(own, float_type()) for own in (self.signal.shape, ()))
        u = None if self._row is None else jax.ShapeDtypeStruct(self._row, float_type())
        try:
            shape = jax.eval_shape(
                lambda *given: jnp.asarray(call_with_some(self.observation, *given)), x, u, t
            ).shape
        except (TypeError, IndexError, ValueError, AttributeError) as error:
            row = f", and a u of shape {u.shape}" if u else ". It takes u, so pass `inputs`"
            row *= arity(self.observation) > 1
            raise TypeError(
                f"observation must be a function, written with jax.numpy, of one x of shape "
                f"{x.shape}{row}. Calling it gave: {error!s:.200}"
            ) from None
        if len(shape) > 1:
            raise ValueError(f"observation must return a number or a vector, got shape {shape}.")
        return shape

    def observed(self, x: Values, u: Values | None, t: Values) -> Values:
        """Apply the observation function to a flat x, and give a flat sample."""
        found = call_with_some(self.observation, x.reshape(self.signal.shape), u, t)
        return jnp.asarray(found, float_type()).reshape(-1)

    def as_given(self, row: Values | None) -> Values | None:
        """Give a flat row of the inputs the shape in which it came."""
        return row if row is None or self._row is None else row.reshape(self._row)

    @property
    def reads_inputs(self) -> bool:
        """Whether one of its functions takes u."""
        return any(callable(own) and arity(own) > 1 for own in (self.observation, self.noise.level))

    @property
    def waits_for_inputs(self) -> bool:
        return callable(self.observation) and self._returned is None

    @property
    def outputs(self) -> int:
        """n, the number of components of the signal."""
        return self.signal.shape[0] if self.signal.shape else 1

    @property
    def channels(self) -> int:
        """m, the number of values in one sample."""
        return self.sample_shape[0] if self.sample_shape else 1

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one sample: (m,), or () when `y` has no channel axis."""
        if callable(self.observation):
            return self._returned_shape() if self._returned is None else self._returned
        return self.signal.shape if self.observation is None else self.observation.shape[-2:-1]

    @property
    def linear_systems(self) -> list[LinearSystem]:
        return linear_systems_in((self.signal, self.colored))

    @property
    def _controls(self) -> int:
        """The number of inputs that a B takes, or 0."""
        return max((system.input_count for system in self.linear_systems), default=0)

    @property
    def input_count(self) -> int:
        """k, the number of known inputs."""
        return self._controls or (0 if self._row is None else math.prod(self._row))

    def specialized(self) -> "Model":
        """Turn a p that is known to be 1 into the integer 1, which `compiled` does not trace.

        The program then leaves out the dropouts. That pays only where they take a loop or
        hypotheses of their own, and elsewhere one program serves every p.
        """
        pays = self.outliers is not None or callable(self.observation) or self.linear_systems
        if not pays or is_traced(self.p) or np.ndim(self.p) or readable(self.p) != 1:
            return self
        return eqx.tree_at(lambda model: model.p, self, 1)

    @property
    def is_certain(self) -> bool:
        """Whether `specialized` has found that no sample drops out."""
        return isinstance(self.p, int)

    @property
    def lattice(self) -> float | None:
        """The step of the first kernel that exists only at whole steps, if there is one."""

        def lattice_of(node: object) -> float | None:
            return node.lattice if isinstance(node, Kernel) else None

        nodes = jax.tree.leaves((self.signal, self.colored), lambda node: bool(lattice_of(node)))
        return next(filter(None, map(lattice_of, nodes)), None)

    def per_sample(self) -> dict[str, Values]:
        """The fields that hold one value per sample, by name."""
        found = {}
        if np.ndim(self.p) > (self.dropout == "channel"):
            found["p"] = self.p
        if self.noise.shape and len(self.noise.shape) == (3 if self.sample_shape else 1):
            found["noise"] = self.noise.level
        if getattr(self.observation, "ndim", 0) == 3:
            found["observation"] = self.observation
        return found

    def with_errors(self, errors: Values | None) -> "Model":
        """Return this model with other known error bars, or with none."""
        return eqx.tree_at(lambda own: own.noise.errors, self, errors, is_leaf=lambda x: x is None)

    def with_initial(self, initial: tuple[Values, Values] | None) -> "Model":
        return eqx.tree_at(lambda model: model._initial, self, initial, is_leaf=lambda x: x is None)

    def validate(self) -> None:
        if not isinstance(self.signal, Kernel):
            raise TypeError(f"signal must be a kernel, such as Matern32(), got {self.signal!r}.")
        if not isinstance(self.colored, Kernel | Correlated | None):
            raise TypeError(
                f"colored must be a kernel, Correlated or None, got {self.colored!r}. A scalar "
                "kernel gives each channel its own copy, and a LinearSystem or a StateSpace with "
                "an output for each channel lets them differ."
            )
        if self.dropout not in ("sample", "point", "channel"):
            raise ValueError(
                f"dropout must be 'sample', 'point' or 'channel', got {self.dropout!r}."
            )
        if self.time_unit not in ("day", "month"):
            raise ValueError(f"time_unit must be 'day' or 'month', got {self.time_unit!r}.")
        n, H = self.outputs, self.observation
        if H is not None and not callable(H) and (H.ndim not in (2, 3) or H.shape[-1] != n):
            raise ValueError(f"observation must have shape (m, {n}) or (N, m, {n}), got {H.shape}.")
        if len({system.input_count for system in self.linear_systems} - {0}) > 1:
            raise ValueError(
                "Every LinearSystem takes the same inputs, so each B needs as many columns."
            )
        mean = self.mean
        if callable(mean):
            mean = jax.eval_shape(lambda t: jnp.squeeze(jnp.asarray(self.mean(t))), 0.0)
        if mean.shape not in ((), self.signal.shape):
            raise ValueError(
                f"mean must be one number, or one per component of the signal; got shape "
                f"{mean.shape}. For a mean that varies, pass a function of one time."
            )
        if isinstance(self.colored, Correlated):
            refuse_as_factor((self.signal, self.colored), "Correlated")
        if not self.waits_for_inputs:
            self._validate_dropouts()
            self._validate_noises()

    def checks(self) -> list[Check]:
        return [covariance_check(own, "initial's covariance") for own in (self._initial or ())[1:]]

    def _validate_noises(self) -> None:
        m, noise = self.channels, self.noise.shape
        if self.colored is not None and self.colored.shape not in ((), (m,)):
            raise ValueError(f"colored has shape {self.colored.shape}, but y has {m} channels.")
        if self.sample_shape and noise[-1:] not in ((), (m,)):
            raise ValueError(
                f"With {m} channels the noise has shape (), ({m},), ({m}, {m}) or "
                f"(N, {m}, {m}), got {noise}."
            )
        if not self.sample_shape and len(noise) > 1:
            raise ValueError(f"Without channels the noise has shape () or (N,), got {noise}.")
        if not isinstance(self.outliers, Outliers | None):
            raise TypeError(
                f"outliers must be Outliers(probability, variance), got {self.outliers!r}."
            )
        if self.outliers and self.outliers.variance.shape[-1:] not in ((), self.sample_shape):
            raise ValueError(
                f"Outliers' variance has shape {self.outliers.variance.shape}, but one sample "
                f"has shape {self.sample_shape}."
            )

    def _validate_dropouts(self) -> None:
        m, shape = self.channels, self.p.shape
        if self.dropout == "channel" and (len(shape) > 2 or shape[-1:] not in ((), (m,))):
            raise ValueError(
                f"With dropout='channel', p has shape (), ({m},) or (N, {m}), got {shape}. "
                "For more channels, give `observation` a row for each."
            )
        if self.dropout != "channel" and len(shape) > 1:
            raise ValueError(
                f"p must be one number or one per sample, got shape {shape}. For one per "
                "channel, pass dropout='channel'."
            )
        if self.persistence is not None and "p" in self.per_sample():
            raise ValueError("With persistence, p must be the same for every sample.")
        if self.dropout == "point" and callable(self.observation):
            raise ValueError("With an observation function, dropout must be 'sample' or 'channel'.")

    def default_times(self, t: Times, length: int | None) -> Times:
        """Without times, the samples of a `LinearSystem` lie one of its steps apart."""
        if t is None and length and (systems := self.linear_systems):
            return Grid(systems[0].step, length)
        return t

    def counted(self, t: Times) -> Times:
        """Turn dates into months if the model counts in those. Days are the rule everywhere."""
        dates = as_dates(t) if self.time_unit == "month" else None
        return t if dates is None or dates.dtype.kind != "M" else in_months(dates)

    def timeline(self, t: Times, length: int | None = None) -> Timeline:
        """Prepare times for this model. `length` is the number of samples, if there are any."""
        timeline = as_timeline(self.counted(self.default_times(t, length)), length)
        if length not in (None, len(timeline)):
            raise ValueError(
                f"The lengths differ: t has {len(timeline)} times, but y has {length} samples "
                f"along its {'second last' if self.sample_shape else 'last'} axis."
            )
        for name, value in self.per_sample().items():
            if len(value) != len(timeline):
                message = (
                    f"{name} has {len(value)} values, one per sample, but there are "
                    f"{len(timeline)} samples. Give one for each sample, or a constant."
                )
                if name == "p" and len(value) == self.channels:
                    message += " For a p of each channel, pass dropout='channel'."
                raise ValueError(message)
        lattice = self.lattice
        return timeline.striding(lattice) if lattice else timeline
