"""The verbs that all estimators share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.algebra import Matrix
from covest_jax.core.arrays import Values
from covest_jax.core.faults import Check, raise_faults, void
from covest_jax.core.parameters import Parameterized, unnamed_field
from covest_jax.core.times import Timeline, as_numbers, as_timeline, interleave, query_rounding
from covest_jax.estimators import execution, verbs
from covest_jax.estimators.results import Estimate
from covest_jax.estimators.trials import Finish, Plan, Presence, Presences, Samples, Sweeping
from covest_jax.model.model import Model
from covest_jax.model.record import Record, as_record, is_batch
from covest_jax.model.system import (
    Schedule,
    discrete_system,
    has_few_states,
)
from covest_jax.recursions import likelihood
from covest_jax.recursions.forward import Filtered, Gains, run_forward, sample_check
from covest_jax.recursions.layout import on_cpu
from covest_jax.recursions.links import KalmanLink
from covest_jax.recursions.riccati import kalman_gains
from covest_jax.recursions.smoothing import Moments
from covest_jax.recursions.sweep import sweep, worth_sweeping

_PLAIN_VERBS = {"filter": verbs.Filter(), "smooth": verbs.Smooth()}


class Estimator(Parameterized):
    """An estimator of a model's signal.

    `y` has shape (..., N), or (..., N, m) when the signal is a vector or H is given;
    leading axes are trials, and NaN marks a missing sample. `t` is a `Grid`, an array of
    non-decreasing times, or `None` for steps of 1.

    With `throw=False`, set here or in a call, bad values raise nothing and no callback is
    made: the estimate's `status` tells which trials failed.
    """

    model: Model = unnamed_field()
    throw: bool = eqx.field(static=True, default=True, kw_only=True)

    #: Whether the estimates are linear in y, with gains from second moments alone.
    linear: ClassVar[bool] = True
    #: Whether the estimates stay the same when every variance is scaled together.
    scale_free: ClassVar[bool] = True

    def filter(self, y: Any, t: Any = None, **options: Any) -> Estimate:
        """Entry k is x(t_k) from samples 0 to k."""
        return self._estimate("filter", y, t, {}, **options)

    def smooth(self, y: Any, t: Any = None, **options: Any) -> Estimate:
        """Entry k is x(t_k) from all samples."""
        return self._estimate("smooth", y, t, {}, **options)

    def fixed_lag(self, y: Any, t: Any = None, *, lag: Any, **options: Any) -> Estimate:
        """Entry k is x(t_k) from samples 0 to k + lag. Its cost does not grow with `lag`."""
        return self._estimate("fixed_lag", y, t, {"lag": lag}, **options)

    def fixed_point(
        self, y: Any, t: Any = None, *, index: Any, length: int | None = None, **options: Any
    ) -> Estimate:
        """Entry j is x(t_index) from samples 0 to index + j.

        With `length` there are that many entries, those past the last sample repeat it,
        and `index` may be traced.
        """
        return self._estimate("fixed_point", y, t, {"index": index, "length": length}, **options)

    def predict(self, y: Any, t: Any = None, *, at: Any, **options: Any) -> Estimate:
        """x at the times `at`, in any order, from all samples."""
        return self._estimate("predict", y, t, {"at": at}, **options)

    def log_likelihood(
        self, y: Any, t: Any = None, *, throw: bool | None = None
    ) -> Float[Array, "*trials"]:
        """The Gaussian log-density of each trial's samples, with the model's second moments.

        With `throw=False`, it is -inf for a trial that fails.
        """
        throw = self.throw if throw is None else throw
        record = as_record(self.model, y, t)
        value, faults = execution.log_likelihood(*self._suited_to(record), throw)
        return raise_faults(value, faults) if throw else value

    def innovations(self, y: Any, t: Any = None) -> Float[Array, "..."]:
        """The errors in predicting each sample from those before, standardized; shaped like `y`.

        If the model is right they are white, with variance 1. Missing samples give NaN.
        """
        if not self.linear:
            raise TypeError(f"{type(self).__name__} predicts a mixture, which has no one error.")
        values, faults = execution.innovations(self, as_record(self.model, y, t))
        return raise_faults(values, faults) if self.throw else void(values, faults.index > 0)

    def impulse_response(self, t: Any, *, index: Any, last: Any = None) -> Float[Array, "N ..."]:
        """Entry s is h(t_index, t_s, t_last): the weight of sample s in the smoothed x(t_index).

        The shape is (N,), then (n,) for a vector signal and (m,) with channels. `last` is
        the last sample used; by default, all are. For a continuous estimator, the weight
        is per unit time.
        """
        return self._at_two_times(execution.impulse_response, t, index, last)

    def error_covariance(self, t: Any, *, index: Any, last: Any = None) -> Float[Array, "N ..."]:
        """Entry s is P(t_index, t_s, t_last): the covariance of the smoother's errors there.

        The shape is (N,), or (N, n, n) for a vector signal.
        """
        return self._at_two_times(execution.error_covariance, t, index, last)

    def _at_two_times(self, compute: Callable[..., Any], t: Any, index: Any, last: Any) -> Array:
        if not self.linear:
            raise TypeError(f"{type(self).__name__} is not linear: its weights depend on y.")
        timeline = self.model.timeline(t)
        points = [
            verbs.FixedPoint.of(i, 1, len(timeline)) for i in (index, -1 if last is None else last)
        ]
        result, faults = compute(self, timeline, *points)
        return raise_faults(result, faults) if self.throw else void(result, faults.index > 0)

    def validate(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(
                f"{type(self).__name__} takes a Model(signal=..., noise=...), "
                f"got {type(self.model).__name__}."
            )

    def apply(self, verb: verbs.Verb, record: Record, *, throw: bool | None = None) -> Estimate:
        """Run a verb that is given as data, as `fit` and the studies do."""
        throw = self.throw if throw is None else throw
        estimate, faults = execution.estimate(*self._suited_to(record), verb, throw)
        return raise_faults(estimate, faults) if throw else estimate

    def verb(self, name: str, timeline: Timeline, **arguments: Any) -> verbs.Verb:
        """A verb with its arguments, as data for `apply`."""
        needed = {"fixed_lag": {"lag"}, "fixed_point": {"index"}, "predict": {"at"}}.get(
            name, set()
        )
        if name not in _PLAIN_VERBS and not needed:
            raise ValueError(
                f"verb must be filter, smooth, fixed_lag, fixed_point or predict, got {name!r}."
            )
        if set(arguments) - ({"length"} if name == "fixed_point" else set()) != needed:
            wanted = f"needs `{needed.pop()}`" if needed else "takes no options"
            raise ValueError(f"The verb {name} {wanted}, got {sorted(arguments) or 'none'}.")
        if name == "predict":
            queries = as_numbers(arguments["at"], "at")
            if queries.ndim > 1:
                raise ValueError(f"at must be a 1-D array of times, got shape {queries.shape}.")
            joint = interleave(timeline, self._extra_times(timeline, queries.reshape(-1)))
            return verbs.Predict(*joint, queries.size, query_rounding(timeline, arguments["at"]))
        if name == "fixed_point":
            return verbs.FixedPoint.of(arguments["index"], arguments.get("length"), len(timeline))
        return verbs.FixedLag(**arguments) if needed else _PLAIN_VERBS[name]

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the estimate at one time."""
        return self.model.signal.shape

    @property
    def state_size(self) -> int:
        """The number of states in its recursion."""
        lengths = [len(value) for value in self.model.per_sample().values()]

        def last(estimator: Estimator) -> Matrix:
            schedule = estimator._schedule(as_timeline(None, [*lengths, 1][0]))[0]
            y = jnp.zeros((schedule.length, self.model.channels))
            return estimator._forward(schedule, y)[0].last.dense()

        return eqx.filter_eval_shape(last, self).shape[0]

    @property
    def estimates_received(self) -> bool:
        """Whether the estimates are of U·x, in place of x."""
        return False

    def _estimate(
        self,
        verb: str,
        y: Any,
        t: Any,
        arguments: dict[str, Any],
        *,
        throw: bool | None = None,
        **inputs: Any,
    ) -> Estimate:
        record = self._record(y, t, **inputs)
        return self.apply(self.verb(verb, record.timeline, **arguments), record, throw=throw)

    def _record(self, y: Any, t: Any) -> Record:
        return as_record(self.model, y, t)

    def _response_unit(self, timeline: Timeline) -> Values:
        """What a sample's weight is divided by, to give the impulse response."""
        return jnp.ones(())

    def _suited_to(self, record: Record) -> tuple["Estimator", Record]:
        """Settle what can be settled on the host, before compiling."""
        return self, record

    def _suited_to_all(self, records: list[Record]) -> "Estimator":
        """The same, for records that will be traced."""
        return self

    @property
    def _parallel(self) -> bool:
        return False

    @property
    def _keeps_covariance(self) -> bool:
        return True

    def _runs_abreast(self, schedule: Schedule) -> bool:
        """Whether trials with gains of their own are faster side by side than in turn."""
        return has_few_states(self.model, schedule)

    def _coefficients(self, schedule: Schedule, verb: verbs.Verb, present: Presences) -> Any:
        """What the gains of all trials need, which `_gains` takes from the schedule if it can.

        `present` covers every trial. It is `None` where no derivative will be taken.
        """
        return discrete_system(self.model, schedule, of_samples=verb.of_samples)

    def _gains(
        self, schedule: Schedule, present: Presence, verb: verbs.Verb
    ) -> tuple[Gains, list[Check]]:
        system = schedule.coefficients or self._coefficients(schedule, verb, present)
        return kalman_gains(system, present, schedule.resumption, self._parallel)

    def _forward(
        self, schedule: Schedule, y: Samples
    ) -> tuple[Filtered, dict[str, Any], list[Check]]:
        """One trial's forward pass, with any further fields of its estimate."""
        gains, checks = self._gains(schedule, ~jnp.isnan(y), verbs.Filter())
        filtered, more = run_forward(gains, y, schedule.resumption)
        return filtered, {}, checks + more

    def _schedule(self, timeline: Timeline) -> tuple[Schedule, list[Check]]:
        return execution.sample_schedule(self, timeline)

    def _extra_times(self, timeline: Timeline, queries: Values) -> Values:
        """The times that `predict` adds to the record's. They end with the queries."""
        return queries

    def _with_queries(self, schedule: Schedule, verb: verbs.Predict) -> tuple[Schedule, Array]:
        """The schedule of the joint timeline, and the sample that each of its times uses."""
        return verb.schedule(schedule)

    def _plan(self, schedule: Schedule, verb: verbs.Verb, entries: int) -> Plan:
        def plan(present: Presence) -> Finish:
            gains, checks = self._gains(schedule, present, verb)

            def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
                filtered, sample_checks = run_forward(gains, y)
                return *self._moments(verb, verb(filtered), entries), checks + sample_checks

            def many(y: Array) -> tuple[Any, list[Check]]:
                means, last = sweep(gains, y, present)
                means = means if self._is_vector(verb) else means[..., 0]
                return {"mean": means}, [*checks, sample_check(last)]

            sweeps = isinstance(verb, verbs.Filter) and not self._parallel and on_cpu()
            return (
                Sweeping(finish, many, functools.partial(worth_sweeping, gains))
                if sweeps
                else finish
            )

        return plan

    def _lone_finish(self, schedule: Schedule, verb: verbs.Verb) -> Finish | None:
        """A shorter way than `_plan`, if there is one, for a trial that shares no gains."""
        return None

    def _likelihood_plan(self, schedule: Schedule, record: Record) -> Plan:
        def total(links: KalmanLink, innovations: Matrix) -> Array:
            return likelihood.log_density(links.precision, innovations).sum()

        if is_batch(self.model, record) or self._parallel:
            return self._innovation_plan(schedule, total)
        system = discrete_system(self.model, schedule)

        def for_one(present: Presence) -> Finish:
            def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
                # A mask of its own costs time, but lets trials under `vmap` share their gains.
                mask = present if record.same_gaps is None else None
                value, checks = likelihood.log_likelihood(system, y, mask)
                return value, None, checks

            return finish

        return for_one

    def _innovation_plan(
        self, schedule: Schedule, read: Callable[[KalmanLink, Matrix], Array]
    ) -> Plan:
        system = discrete_system(self.model, schedule)

        def plan(present: Presence) -> Finish:
            gains, checks = kalman_gains(system, present, None, self._parallel)

            def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
                filtered, sample_checks = run_forward(gains, y)
                return read(gains.links, filtered.residuals), None, checks + sample_checks

            return finish

        return plan

    def _is_vector(self, verb: verbs.Verb) -> bool:
        return bool(self.model.sample_shape if verb.of_samples else self.model.signal.shape)

    def _moments(self, verb: verbs.Verb, moments: Moments, entries: int) -> tuple[Any, Any]:
        """The mean, and the variance with the covariance, shaped as users get them."""
        mean, covariance = (
            jnp.broadcast_to(matrix.array(), (entries, *matrix.shape)) for matrix in moments
        )
        # Rounding can leave the variance of a perfectly known value just below zero.
        on_diagonal = np.eye(mean.shape[-2], dtype=bool)
        covariance = jnp.where(on_diagonal & (covariance < 0), 0, covariance)
        if self._is_vector(verb):
            variance = jnp.diagonal(covariance, axis1=-2, axis2=-1)
            kept = covariance if self._keeps_covariance else None
            return {"mean": mean[..., 0]}, {"variance": variance, "covariance": kept}
        return {"mean": mean[..., 0, 0]}, {"variance": covariance[..., 0, 0], "covariance": None}
