"""`Estimator`, with the public methods that all estimators share, and its two kinds."""

import dataclasses
import functools
import types
from typing import dataclass_transform

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Numbers, Values, is_traced, namespace, readable
from covest_jax.core.errors import Check, Status, raise_known, raise_or_fill
from covest_jax.core.times import Timeline, Times, as_timeline
from covest_jax.core.unstable import ModuleMeta
from covest_jax.estimators import verbs
from covest_jax.estimators.calls import run_call
from covest_jax.estimators.estimate import Estimate, split_estimate
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.predict import Predict
from covest_jax.estimators.responses import ErrorCovariance, ImpulseResponse, TwoTimes
from covest_jax.estimators.series import over_series
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.trials import prepare
from covest_jax.estimators.verbs import Count, Estimation, Result, Verb
from covest_jax.kalman.forward import Gains, filter_means
from covest_jax.kalman.gains import kalman_gains
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.system import System
from covest_jax.kernels.base import diffuse_names, parts_of
from covest_jax.model.estimands import Estimand
from covest_jax.model.model import Model
from covest_jax.model.record import Record, Samples, as_record

_FILTER, _SMOOTH, _LOG_LIKELIHOOD = verbs.Filter(), verbs.Smooth(), verbs.LogLikelihood()
_NEEDS = {"filter": "", "smooth": "", "fixed_lag": "lag", "fixed_point": "index", "predict": "at"}


@dataclass_transform(field_specifiers=(eqx.field,))
class _DiscreteByDefault(ModuleMeta):
    """Calling `Estimator`, or a subclass that supplies no stage, gives a discrete estimator."""

    #: `discrete.py` sets this, so that this module need not import it.
    default: type

    @functools.cache  # noqa: B019
    def concrete(cls) -> type:
        names = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
        bases = (cls.default,) if issubclass(cls.default, cls) else (cls, cls.default)
        return types.new_class(cls.__name__, bases, exec_body=lambda body: body.update(names))

    def __call__(cls, *arguments: object, **keywords: object) -> object:
        if cls.__abstractmethods__ == Stages.__abstractmethods__:
            return cls.concrete()(*arguments, **keywords)
        return super().__call__(*arguments, **keywords)


class Estimator(Stages, metaclass=_DiscreteByDefault):
    """The base of every estimator, which gives them all the same methods.

    Calling `Estimator(model)` itself gives a `Discrete`. The methods that take samples share five
    arguments.

    - `y` has the shape `(..., N)`, or `(..., N, m)` if the signal is a vector or the model has an
    `observation`. Leading axes are independent trials. NaN marks a missing value. For series of
    different lengths, pass a list of them and a list of their times. The result is then a list.
    - `t` is a `Grid`, an array of N numbers or dates that never decrease, or `None` for steps of 1.
    - `inputs` holds a row of known inputs for each sample, of shape `(N, k)` or `(..., N, k)`.
    A `LinearSystem`'s B, the model's functions and an `Update` read them.
    - `initial` is a `Gaussian` of the state at the first sample, before that sample is used. It
    takes the place of the start of a `LinearSystem` or a `StateSpace`, and may differ by trial.
    - `throw` overrides the estimator's own setting for one call.

    Args:
        model: the `Model` of the signal and the noise.
        throw: whether a bad value raises an error. If not, a trial that fails holds NaN, and the
            estimate's `status` tells why.

    Examples:
        >>> model = cj.Model(cj.kernels.Constant(variance=1.0), cj.White(variance=1.0))
        >>> print(cj.Discrete(model).filter([2.0, 4.0, np.nan]).mean.round(3))
        [1. 2. 2.]
    """

    @over_series
    def filter(
        self,
        y: Samples,
        t: Times = None,
        *,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Estimate:
        """Estimate the signal at each time, from the samples up to that time.

        Returns:
            An `Estimate` with N entries.
        """
        return self.apply(_FILTER, as_record(self.model, y, t, inputs, initial), throw=throw)

    @over_series
    def smooth(
        self,
        y: Samples,
        t: Times = None,
        *,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Estimate:
        """Estimate the signal at each time, from all the samples.

        Returns:
            An `Estimate` with N entries. It fills the gaps.
        """
        return self.apply(_SMOOTH, as_record(self.model, y, t, inputs, initial), throw=throw)

    @over_series
    def fixed_lag(
        self,
        y: Samples,
        t: Times = None,
        *,
        lag: Count,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Estimate:
        """Estimate the signal at each time k, from the samples up to k + `lag`.

        Args:
            lag: how many later samples each estimate uses. The cost does not grow with it.

        Returns:
            An `Estimate` with N entries.
        """
        record = as_record(self.model, y, t, inputs, initial)
        return self.apply(verbs.FixedLag(lag), record, throw=throw)

    @over_series
    def fixed_point(
        self,
        y: Samples,
        t: Times = None,
        *,
        index: Count,
        length: int | None = None,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Estimate:
        """Estimate the signal at one time, again and again as later samples arrive.

        Args:
            index: the number of the sample at whose time the signal is estimated.
            length: how many entries to give. Those past the last sample repeat it. With it, `index`
                may be traced.

        Returns:
            An `Estimate` whose entry j uses samples 0 to `index` + j.
        """
        record = as_record(self.model, y, t, inputs, initial)
        verb = verbs.FixedPoint.of(index, length, len(record.timeline))
        return self.apply(verb, record, throw=throw)

    @over_series
    def predict(
        self,
        y: Samples,
        t: Times = None,
        *,
        at: Times,
        noise: bool = False,
        derivative: int = 0,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Estimate:
        """Estimate the signal at any times, past or future, from all the samples.

        Rows of `inputs` past the last sample go on from it, one for each step.

        Args:
            at: the times, in any order.
            noise: whether to estimate a new sample there, whose variance includes the noise.
            derivative: 1 to estimate the signal's slope in place of its value.

        Returns:
            An `Estimate` with an entry for each time in `at`.
        """
        if derivative not in (0, 1) or (noise and derivative):
            raise ValueError(
                "derivative must be 0 or 1, and 0 with noise=True: noise has no slope."
            )
        record = as_record(self.model, y, t, inputs, initial, future=True)
        plain = self.verb("predict", record.timeline, at=at, inputs=record.inputs)
        estimand: Estimand = "slope" if derivative else "signal"
        verb = dataclasses.replace(plain, of_samples=noise, estimand=estimand)
        return self.apply(verb, record, throw=throw)

    @over_series
    def components(
        self,
        y: Samples,
        t: Times = None,
        at: Times = None,
        *,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> list[Estimate]:
        """Split the smoothed signal into the parts of its kernel's sum.

        Their means and the model's `mean` add up to the smoothed signal. With a transform they stay
        on the model's scale, which their `transform` names.

        Args:
            at: the times at which to estimate them. By default, those of the samples.

        Returns:
            A list with an `Estimate` for each part, in order.
        """
        record = as_record(self.model, y, t, inputs, initial, future=at is not None)
        name = "smooth" if at is None else "predict"
        verb = self.verb(name, record.timeline, at=at, inputs=record.inputs)
        joint = self.apply(dataclasses.replace(verb, estimand="components"), record, throw=throw)
        count = len(parts_of(self.model.signal))
        return split_estimate(joint, count, self.output_shape, self.transform)

    @over_series
    def log_likelihood(
        self,
        y: Samples,
        t: Times = None,
        *,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Float[Array, "*trials"]:
        """Compute the log-density of the samples under the model.

        It is the Gaussian density with the model's mean and covariance, or for a `Detector` that of
        the mixture. With a diffuse start it is the diffuse likelihood.

        Returns:
            One number for each trial. With `throw=False`, it is -inf for a trial that fails.
        """
        record = as_record(self.model, y, t, inputs, initial)
        return self._value(_LOG_LIKELIHOOD, record, throw, -np.inf)

    @over_series
    def innovations(
        self,
        y: Samples,
        t: Times = None,
        *,
        throw: bool | None = None,
        inputs: Numbers | None = None,
        initial: Gaussian | None = None,
    ) -> Float[Array, "..."]:
        """Compute the standardized errors in predicting each sample from those before it.

        If the model is right they are white, with variance 1. A `Detector` predicts a mixture, so
        it gives the normal score of each sample's quantile in that mixture.

        Returns:
            An array shaped like `y`, with NaN where a sample is missing.
        """
        return self._value(verbs.Innovations(), as_record(self.model, y, t, inputs, initial), throw)

    def impulse_response(
        self, t: Times, *, index: Count, last: Count | None = None, throw: bool | None = None
    ) -> Float[Array, "N ..."]:
        """Compute the weight of each sample in a linear smoother's estimate at one time.

        The papers call it h(t, s, T). For a continuous estimator, the weight is per unit time.

        Args:
            t: the times of the samples.
            index: the number of the time that is estimated.
            last: the number of the last sample that is used. By default, all are.

        Returns:
            An array of shape `(N,)`, followed by `(n,)` for a vector signal and `(m,)` with
                channels.
        """
        weights = self._at_two_times(ImpulseResponse, t, index, last, throw)
        if self.continuous:
            weights = weights / self.model.timeline(t).steps[..., None, None]
        return weights.reshape(-1, *self.output_shape, *self.model.sample_shape)

    def error_covariance(
        self, t: Times, *, index: Count, last: Count | None = None, throw: bool | None = None
    ) -> Float[Array, "N ..."]:
        """Compute the covariance of a linear smoother's error at one time with that at each time.

        The papers call it P(t, s, T).

        Args:
            t: the times of the samples.
            index: the number of the time that is estimated.
            last: the number of the last sample that is used. By default, all are.

        Returns:
            An array of shape `(N,)`, or `(N, n, n)` for a vector signal.
        """
        found = self._at_two_times(ErrorCovariance, t, index, last, throw)
        return found.reshape(-1, *2 * self.output_shape)

    def verb(
        self,
        name: str,
        timeline: Timeline,
        *,
        lag: Count | None = None,
        index: Count | None = None,
        length: int | None = None,
        at: Times = None,
        inputs: Values | None = None,
    ) -> Estimation:
        """Make a verb with its arguments, as data for `apply`."""
        if name not in _NEEDS:
            raise ValueError(
                f"verb must be filter, smooth, fixed_lag, fixed_point or predict, got {name!r}."
            )
        named = {"at": at, "index": index, "lag": lag, "length": length}
        given, needed = [key for key, value in named.items() if value is not None], _NEEDS[name]
        if given not in (needed.split(), ["index", "length"] if needed == "index" else None):
            wanted = f"needs `{needed}`" if needed else "takes no options"
            raise ValueError(f"The verb {name} {wanted}, got {given or 'none'}.")
        if at is not None:
            return Predict.of(self, timeline, self.model.counted(at), inputs)
        if index is not None:
            return verbs.FixedPoint.of(index, length, len(timeline))
        if lag is not None:
            return verbs.FixedLag(lag)
        return _FILTER if name == "filter" else _SMOOTH

    def apply(self, verb: Estimation, record: Record, *, throw: bool | None = None) -> Estimate:
        """Run a verb that is given as data, as `fit` and the studies do."""
        own, shared, faults, *_ = self._run(verb, record)
        estimate = Estimate.sharing(shared, **own, includes_noise=verb.of_samples)
        return raise_or_fill(estimate, faults, self._throws(throw))

    @property
    def state_size(self) -> int:
        """The number of states in its recursion."""
        return self._state_sizes()[0]

    def _state_sizes(self) -> tuple[int, int]:
        """Count the states, and the unknowns of a diffuse start."""
        length = max((len(value) for value in self.model.per_sample().values()), default=1)

        def sizes(estimator: Estimator) -> tuple[int, int]:
            y = jnp.zeros((length, self.model.channels))
            system = prepare(estimator, _FILTER, Record(y, as_timeline(None, length), True), y)[0]
            if not isinstance(system, System):
                return system.size, 0
            unknowns = system.unknowns.basis.shape[1] if system.unknowns else 0
            return system.size - system.traits.appended, unknowns

        plain = eqx.tree_at(lambda e: e.model, self, self.model.with_errors(None))
        return eqx.filter_eval_shape(sizes, plain)

    @property
    def estimates_received(self) -> bool:
        """Whether the estimates are of U·x, in place of x."""
        return False

    def validate(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(
                f"{type(self).__name__} takes a Model(signal=..., noise=...), "
                f"got {type(self.model).__name__}."
            )

    def _delegate(self, verb: Verb, record: Record) -> Stages:
        """Return the estimator that does this work. One may hand some of its work to another."""
        return self

    def _run(self, verb: Verb, record: Record) -> Outcome:
        return run_call(self._delegate(verb, record).specialized(), verb, record)

    def _throws(self, throw: bool | None) -> bool:
        return self.throw if throw is None else throw

    def _value(self, verb: Verb, record: Record, throw: bool | None, fill: float = np.nan) -> Array:
        own, _, faults, *_ = self._run(verb, record)
        return raise_or_fill(own["value"], faults, self._throws(throw), fill)

    def _at_two_times(
        self, kind: type[TwoTimes], t: Times, index: Count, last: Count | None, throw: bool | None
    ) -> Array:
        if not self.linear:
            raise TypeError(f"{type(self).__name__} is not linear: its weights depend on y.")
        if self.model.input_count and not self.model.specialized().is_certain:
            raise ValueError(
                "With p < 1 the weights depend on the inputs. Use jax.jacobian of `smooth`."
            )
        timeline, last = self.model.timeline(t), -1 if last is None else last
        verb = kind(*(verbs.FixedPoint.of(i, 1, len(timeline)) for i in (index, last)))
        used = np.arange(len(timeline)) <= verb.last.index % len(timeline)
        y = namespace(used).where(used, np.zeros((*self.model.sample_shape, 1)), np.nan).T
        return self._value(verb, Record(y, timeline, True), throw)


class LinearEstimator(Estimator):
    """An estimator whose gains do not depend on the samples' values. A subclass gives `_system`."""

    def validate(self) -> None:
        super().validate()
        if callable(self.model.observation):
            raise TypeError(
                f"{type(self).__name__} is linear, so observation must be a matrix. For a "
                "function, use Extended."
            )
        if not is_traced(self.model.p) and np.any(readable(self.model.p) != 1):
            raise_known(self.checks())

    def checks(self) -> list[Check]:
        if not (names := diffuse_names(self.model.signal)):
            return []
        message = (
            f"With p < 1, a linear estimator's noise grows with the signal's power, which is "
            f"infinite for {names}. Keep p at 1, or use a proper prior such as Constant + Wiener."
        )
        return [Check(np.any(self.model.p != 1), Status.BAD_PARAMETER, message)]

    def _gains(self, system: PyTree, observed: Bool[Array, "N m"]) -> tuple[Gains, list[Check]]:
        return kalman_gains(system, observed, getattr(self, "parallel", False))

    def _result(self, gains: Gains, y: Float[Array, "N m"], verb: Verb) -> Result:
        return self._read(filter_means(gains, y), verb)
