"""The H-infinity estimator (Nakamori 1998)."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.continuous.equations import Equations, with_bound
from covest_jax.core.arrays import Numbers, Scalar, Values, as_floats
from covest_jax.core.errors import Status
from covest_jax.core.parameters import parameter
from covest_jax.core.times import Grid, Times
from covest_jax.estimators.continuous import ContinuousTime
from covest_jax.estimators.discrete_h_infinity import DiscreteHInfinity, check_target, target_matrix
from covest_jax.estimators.series import over_series
from covest_jax.kernels.block import Block
from covest_jax.model.model import Model
from covest_jax.model.record import Record, Samples, as_record
from covest_jax.model.schedule import Sampling

Found = TypeVar("Found")


def _with_artificial(verb: Callable[..., Found]) -> Callable[..., Found]:
    """Give a verb the keyword `artificial`, which joins the record as further channels."""

    @functools.wraps(verb)
    def method(
        self: "HInfinity", y: Samples, t: Times = None, *more: Times, **keywords: Numbers
    ) -> Found:
        record = self._record(y, t, keywords.pop("artificial", None))
        return verb(self, record, None, *more, **keywords)

    signature = inspect.signature(verb)
    added = inspect.Parameter("artificial", inspect.Parameter.KEYWORD_ONLY, default=None)
    method.__signature__ = signature.replace(parameters=[*signature.parameters.values(), added])  # type: ignore[attr-defined]
    return over_series(method)


class HInfinity(ContinuousTime):
    """The H-infinity filter in continuous time, with its smoothers.

    It keeps the energy of the error in `target`·x below γ² times that of the disturbances. Samples
    are held as by `Continuous`. Estimates are of x. Their `variance` is the Riccati solution, which
    is the error variance only at γ = ∞ and on short steps. `expected_mse` gives the true error.

    It is the suboptimal estimator of Nakamori (1998), Theorems 4 and 6. Giving a method
    `artificial=`, an artificial observation of `target`·x, makes it that of Theorems 1, 2, 3 and 5.

    Args:
        model: a `Model` whose white noise is positive.
        gamma: γ. Infinity gives `Continuous`. A value below `smallest_gamma` raises an error.
        target: the L whose L·x the bound is on: a number, or a matrix of shape `(k, n)`.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
        dropout_noise: whether U, drawn once per sample, counts as white noise of intensity
            p(1-p)·E[x²]·Δ. The papers take the limit Δ → 0, where it vanishes.
        solver: a diffrax solver, for each step of the record with its time scaled to [0, 1]. By
            default it is `Tsit5`.
        stepsize_controller: a diffrax controller. By default the steps are adaptive.
        adjoint: a diffrax adjoint. The default allows every kind of derivative. With many states,
            `RecursiveCheckpointAdjoint` gives gradients faster.
    """

    gamma: Scalar = parameter("level")
    target: Values = parameter("real", "setting", scalar=False, default=1.0)

    filter = _with_artificial(ContinuousTime.filter)
    smooth = _with_artificial(ContinuousTime.smooth)
    fixed_lag = _with_artificial(ContinuousTime.fixed_lag)
    fixed_point = _with_artificial(ContinuousTime.fixed_point)
    predict = _with_artificial(ContinuousTime.predict)
    components = _with_artificial(ContinuousTime.components)

    def validate(self) -> None:
        super().validate()
        check_target(self.target, self.model.outputs)

    @property
    def _gamma(self) -> Scalar:
        return self.gamma

    @property
    def _artificial_size(self) -> int:
        return (self.model.outputs, 1, *self.target.shape[:1])[self.target.ndim]

    def _record(self, y: Samples, t: Times, artificial: Numbers | None) -> Record:
        record = as_record(self.model, y, t)
        if artificial is None:
            return record
        values, size = as_floats(artificial, "artificial"), self._artificial_size
        samples = record.y.shape[: record.y.ndim - len(self.model.sample_shape)]
        if values.shape != (*samples, size) and (size > 1 or values.shape != samples):
            wanted = samples if size == 1 else (*samples, size)
            raise ValueError(f"artificial must have shape {wanted}, got {values.shape}.")
        return record.replace(same_gaps=None, extra=values.reshape(*samples, size))

    def _equations(
        self, rates: Block, sampling: Sampling, observed: Bool[Array, " inputs"], of_samples: bool
    ) -> Equations:
        plain = self._least_squares(rates, sampling, observed, of_samples)
        signal = self._least_squares(rates, sampling._replace(readout=None), observed, False)
        artificial = observed[self.model.channels :]
        weight = -(jnp.asarray(self.gamma) ** -2)
        target = target_matrix(self.target, self.model.outputs)
        return with_bound(plain, signal, target, weight, artificial if len(artificial) else None)


def smallest_gamma(
    model: Model,
    t: Times,
    target: Numbers = 1.0,
    *,
    dropout_noise: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
    discrete: bool = False,
    inputs: Numbers | None = None,
) -> float:
    """Find the smallest γ for which an H-infinity filter exists over a horizon.

    Args:
        model: the filter's `Model`.
        t: the times of the samples. For `HInfinity` it may also be the length of a horizon from
            time 0.
        target: the L whose L·x the bound is on: a number, or a matrix of shape `(k, n)`.
        dropout_noise: as for `HInfinity`. A horizon has no samples, so there it is off by default.
        solver: as for `HInfinity`.
        stepsize_controller: as for `HInfinity`.
        adjoint: as for `HInfinity`.
        throw: whether a bad model raises an error, or gives NaN.
        discrete: whether the filter is `DiscreteHInfinity`, in place of `HInfinity`.
        inputs: the known inputs of a `LinearSystem`, which matter only if p < 1.

    Returns:
        γ, to a part in a million.
    """
    is_horizon = not isinstance(t, Grid) and np.ndim(t) == 0  # type: ignore[arg-type]
    options = {"solver": solver, "stepsize_controller": stepsize_controller, "adjoint": adjoint}
    if discrete and (is_horizon or dropout_noise is False or any(options.values())):
        raise ValueError(
            "With discrete=True, t must be the sample times, and no solver's options apply."
        )
    if is_horizon:
        if model.noise.intensity is None:
            raise ValueError(
                "Noise given as a variance needs the sample times, not just a horizon."
            )
        t = Grid(as_floats(t, "t") / 64, 64)
    estimator: DiscreteHInfinity | HInfinity
    with jax.enable_x64(True):
        if discrete:
            estimator = DiscreteHInfinity(model, np.inf, target)
        else:
            counted = not is_horizon if dropout_noise is None else dropout_noise
            estimator = HInfinity(model, np.inf, target, dropout_noise=counted, **options)  # type: ignore[arg-type]
        timeline = model.timeline(t)
        if inputs is None and model.input_count and np.all(model.p == 1):
            inputs = np.zeros((len(timeline), model.input_count))
        y = as_record(model, np.zeros((len(timeline), *model.sample_shape)), timeline, inputs)
        unbounded = estimator.filter(y, timeline, throw=throw)
        if unbounded.status != Status.OK:
            return np.nan
        variance = np.asarray(unbounded.variance)

        def feasible(gamma: float) -> bool:
            trial = dataclasses.replace(estimator, gamma=gamma)
            return bool(trial.filter(y, timeline, throw=False).status == Status.OK)

        step = 1.0 if discrete else float(np.mean(timeline.steps))
        high = float(np.abs(estimator.target).max() * np.sqrt(variance.max() * step))
        if high == 0:
            return 0.0
        low = high
        while not feasible(high):
            low, high = high, 4 * high
        while feasible(low) and low > 1e-150:
            low, high = low / 4, low
        while high > low * (1 + 1e-6):
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if feasible(middle) else (middle, high)
    return high
