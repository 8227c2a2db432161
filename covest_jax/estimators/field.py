"""Estimates of a field at any points (Nakamori and others 2001)."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covest_jax.core.arrays import Values, is_traced
from covest_jax.core.errors import Check
from covest_jax.core.parameters import parameter
from covest_jax.estimators.base import Estimator, LinearEstimator
from covest_jax.estimators.split_field import SplitField, couples_modes
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import LogLikelihood, Result, Verb
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.system import System
from covest_jax.kernels import Kernel, Product, Scaled, Separable, Sum
from covest_jax.linalg import Dense
from covest_jax.model.record import Record
from covest_jax.model.schedule import Schedule, mean_at
from covest_jax.model.system import discrete_system

# Up to this many points, work that grows with their square is cheap.
_FEW_POINTS = 64


def _with_points(kernel: Kernel, targets: Values) -> Kernel:
    if isinstance(kernel, Separable):
        if targets.shape[1:] != kernel.points.shape[1:] or not targets.ndim:
            raise ValueError(
                f"The points have shape {kernel.points.shape}, but targets {targets.shape}."
            )
        return dataclasses.replace(kernel, points=jnp.concatenate([kernel.points, targets]))
    if isinstance(kernel, Sum | Product):
        return type(kernel)(tuple(_with_points(part, targets) for part in kernel.parts))
    if isinstance(kernel, Scaled):
        return Scaled(_with_points(kernel.kernel, targets), kernel.factor)
    if kernel.shape:
        raise ValueError("With targets, the signal must be made of kernels.Separable.")
    return kernel


class Field(LinearEstimator):
    """The best linear estimate of a field whose signal is made of `kernels.Separable`.

    `y` has one channel for each point, or for each row of the model's H.

    Args:
        model: a `Model` whose signal is one `Separable`, or a sum of them.
        targets: the points at which to estimate; by default, those observed.
        split: whether to solve one scalar problem for each spatial eigenvector, in place of
            a joint one. By default it does so whenever that is exact.
        full_covariance: whether estimates have `.covariance`; by default, up to 64 targets.
        throw: whether a bad value raises an error, or gives NaN and a `status`.

    Examples:
        >>> in_time, in_space = cj.kernels.Exponential(scale=5.0), cj.kernels.Matern32(scale=3.0)
        >>> signal = cj.kernels.Separable(in_time, in_space, points=np.arange(10.0))
        >>> field = cj.Field(cj.Model(signal, cj.White(0.1)), targets=[2.5, 11.0])
        >>> field.smooth(np.ones((30, 10))).mean.shape
        (30, 2)
    """

    targets: Values | None = parameter("real", "setting", scalar=False, default=None)
    split: bool | None = eqx.field(static=True, default=None, kw_only=True)
    full_covariance: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def validate(self) -> None:
        super().validate()
        if not self.model.signal.shape:
            raise ValueError("Field needs a signal at several points: use kernels.Separable.")
        if self.targets is not None:
            _with_points(self.model.signal, self.targets)
            mean = self.model.mean
            if np.ndim(mean(0.0) if callable(mean) else mean):
                raise ValueError("With targets, the mean must be one number.")
        if self.split and not self._separates:
            raise ValueError(
                "split=True needs one Separable with a scalar temporal kernel, one number for "
                "the noise and the mean, and no H, colored noise, persistence or U for each "
                "channel."
            )

    @property
    def output_shape(self) -> tuple[int, ...]:
        if self.targets is None:
            return self.model.signal.shape
        return (_with_points(self.model.signal, self.targets).shape[0] - self.model.outputs,)

    @property
    def _separates(self) -> bool:
        model, signal = self.model, self.model.signal
        plain = model.observation is None and model.colored is None
        plain = plain and model.persistence is None and model.dropout != "channel"
        noise, is_level = model.noise, not (callable(model.mean) or model.mean.ndim)
        uniform = is_level and not (noise.shape or callable(noise.level)) and noise.errors is None
        uniform = uniform and not (model.outliers and model.outliers.variance.ndim)
        return isinstance(signal, Separable) and not signal.temporal.shape and plain and uniform

    @property
    def _keeps_covariance(self) -> bool:
        few = self.output_shape[0] <= _FEW_POINTS
        return few if self.full_covariance is None else self.full_covariance

    def _splits(self, record: Record) -> bool:
        if self.split is not None or not self._separates:
            return bool(self.split)
        if is_traced((record.y, self.model.mean, self.model.p)):
            # It cannot be known yet. A large field is split, and that is checked when it runs.
            return self.model.outputs > _FEW_POINTS
        return not couples_modes(self.model, np.isnan(np.asarray(record.y)))

    def _delegate(self, verb: Verb, record: Record) -> Stages:
        splittable = verb.estimates or isinstance(verb, LogLikelihood)
        if not (splittable and verb.estimand == "signal" and self._splits(record)):
            return self
        return SplitField(self.model, self.targets, self._keeps_covariance)

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        model = self.model
        if self.targets is None or verb.of_samples:
            return discrete_system(model, schedule, of_samples=verb.of_samples), []
        if verb.estimand != "signal":
            raise ValueError("A Field gives components and slopes at its own points: omit targets.")
        # The targets join the state as points that H does not see.
        size, count = model.outputs, self.output_shape[0]
        H = schedule.sampling.observation @ Dense(jnp.eye(size, size + count))
        signal = _with_points(model.signal, self.targets)
        wider = dataclasses.replace(model, signal=signal, observation=np.zeros(H.shape))
        sampling = schedule.sampling._replace(
            observation=H, mean=mean_at(wider, schedule.clock), readout=None
        )
        system = discrete_system(wider, schedule._replace(sampling=sampling))
        pick = system.form(Dense(jnp.eye(count, size + count, size)))
        return system._replace(output=pick @ system.output, mean=pick @ system.mean), []

    def _read(self, filtered: Filtered, verb: Verb) -> Result:
        result = super()._read(filtered, verb)
        if not self._keeps_covariance and verb.estimand != "components":
            result.shared.pop("covariance", None)
        return result


def joint_if_needed(estimator: Estimator, records: Iterable[Record]) -> Estimator:
    """Keep a `Field` from splitting if any record forbids it, before the records are traced."""
    if isinstance(estimator, Field) and not all(map(estimator._splits, records)):
        return dataclasses.replace(estimator, split=False)
    return estimator
