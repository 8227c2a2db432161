"""What a study compares: estimators or plain functions, on a model's draws or a simulator's."""

import dataclasses
import random
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from covest_jax.core.arrays import (
    Indices,
    Numbers,
    Values,
    as_floats,
    epsilon,
    float_type,
    is_traced,
    namespace,
    traceable,
)
from covest_jax.core.errors import Faults
from covest_jax.core.times import Grid, Timeline, Times, as_timeline
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.discrete import Discrete
from covest_jax.estimators.estimate import Estimate
from covest_jax.estimators.paths import Outcome
from covest_jax.estimators.recursive import Recursive
from covest_jax.kernels import Constant
from covest_jax.model.given import layout_of
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.record import as_record
from covest_jax.studies import checkpoints
from covest_jax.studies.simulation import (
    Trial,
    bound_to_times,
    check_key,
    draw_trials,
    study_inputs,
    study_timeline,
    trial_keys,
)
from covest_jax.studies.targets import as_target

#: It takes a key, and gives a `Trial`, `(signal, observed)` or `(signal, observed, inputs)`.
Simulator = Callable[[PRNGKeyArray], Sequence[Numbers]]
#: It takes one trial's samples and the times, and gives the means or an `Estimate`.
Baseline = Callable[[Values, Any], Numbers | Estimate]

_NEEDS_CONCRETE = jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, ValueError
# A function that draws only rare events may give one result a few times in a row.
_REPEATS = 8


class Drawn(NamedTuple):
    """Each array has a leading axis of trials."""

    y: Values
    signal: Values  # It is the signal at each entry of the verb.
    received: Values | None
    inputs: Values | None


def _has_state(call: Callable[[], PyTree], repeats: int) -> bool:
    """Whether the same call gives different results, or draws from a global generator."""

    def outcome() -> list[np.ndarray]:
        found = jax.tree.leaves(call())
        return [*map(np.asarray, (*found, *np.random.get_state()[1:3], hash(random.getstate())))]  # type: ignore[index]

    def differs(a: np.ndarray, b: np.ndarray) -> bool:
        return not np.array_equal(a, b, equal_nan=True)

    first = outcome()
    return any(any(map(differs, first, outcome())) for _ in range(repeats))


def _warn_of_shared_noise(drawn: Drawn) -> None:
    y, signal = np.asarray(drawn.y), np.asarray(drawn.signal)
    if y.shape != signal.shape or len(y) < 2 or not np.isfinite(y - signal).all():
        return
    noise, rounding = y - signal, 4 * epsilon() * max(abs(y).max(), abs(signal).max())
    if np.ptp(noise, axis=0).max() <= rounding < np.ptp(noise, axis=1).max() / 100:
        message = (
            "The simulator adds the same noise in every trial, so the errors and their standard "
            "errors hold for that one draw alone. Draw the noise from the key that it is given."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _is_known_by_results(part: object) -> bool:
    """Whether it holds code that a checkpoint can tell from other code only by running it."""
    model = part.model if isinstance(part, Estimator) else part
    if isinstance(part, Recursive) or not isinstance(model, Model):
        return True
    return model.reads_inputs or callable(model.noise.level)


class Design(eqx.Module):
    estimators: tuple[Estimator | Baseline, ...]
    verbs: tuple[verbs.Estimation, ...]
    truth: Model | Simulator
    timeline: Timeline
    key: Indices  # This is its raw data, which any process can pass in.
    inputs: Values | None
    target: Values | None
    times: Any  # They are as a baseline takes them.
    generator: str = eqx.field(static=True)
    #: The float type of the random numbers, which stays when a chunk is run again in float64.
    drawn_as: str = eqx.field(static=True, default_factory=lambda: float_type().name)
    #: Whether a user's function needs concrete values, as NumPy code does.
    needs_numpy: bool = eqx.field(static=True, default=False)
    #: Whether one has a state or a generator of its own, which tracing it would freeze.
    has_state: bool = eqx.field(static=True, default=False)

    @property
    def on_host(self) -> bool:
        """Whether the user's functions are called for one trial at a time."""
        return self.needs_numpy or self.has_state

    @staticmethod
    def of(
        estimators: Sequence[Estimator | Baseline],
        truth: Model | Simulator,
        t: Times,
        key: PRNGKeyArray,
        verb: str,
        arguments: PyTree,
        inputs: Numbers | None,
        target: Numbers | None,
    ) -> "Design":
        runnable = (
            isinstance(e, Estimator) or (callable(e) and not isinstance(e, type))
            for e in estimators
        )
        if not estimators or not all(runnable):
            raise TypeError(
                "monte_carlo takes an estimator or a function of (y, t), or a list or dictionary "
                "of them. An estimator needs its model, as in Discrete(model)."
            )
        if not (isinstance(truth, Model) or callable(truth)):
            raise TypeError(
                "The true model must be a Model or a function of a key, got "
                f"{type(truth).__name__}."
            )
        check_key(key)
        if is_traced((estimators, truth, t, key, inputs)):
            raise TypeError(
                "monte_carlo runs a loop on the host. Under jit or grad, use expected_mse."
            )
        truth, *estimators = (bound_to_times(part, inputs, t) for part in (truth, *estimators))  # type: ignore[assignment]
        own = [e for e in estimators if isinstance(e, Estimator)]
        # A baseline has no model, so another one reads the verb's arguments for it.
        plain = own[0] if own else Discrete(Model(Constant(), White(1.0)))
        timeline = as_timeline(plain.model.counted(t))
        for estimator in own:
            if isinstance(truth, Model):
                timeline = study_timeline(estimator, truth, timeline)
            else:
                timeline = estimator.model.timeline(timeline)
        models = [m for m in (truth, *(e.model for e in own)) if isinstance(m, Model)]
        if inputs is not None or isinstance(truth, Model):  # A simulator may give its own.
            inputs = study_inputs(models or [plain.model], inputs, timeline, verb)
        readers = [e if isinstance(e, Estimator) else plain for e in estimators]
        chosen = tuple(e.verb(verb, timeline, inputs=inputs, **arguments) for e in readers)
        times = t if isinstance(t, Grid) else timeline.times
        raw, generator = jax.random.key_data(key), str(jax.random.key_impl(key))
        target = None if target is None else as_target(target, own[0].output_shape if own else None)
        design = Design(
            tuple(estimators), chosen, truth, timeline, raw, inputs, target, times, generator
        )
        design = jax.device_get(traceable(design))
        return design._placed() if len(own) < len(estimators) or callable(truth) else design

    def _placed(self) -> "Design":
        """Find whether the user's functions give the right trials when they are traced once."""
        try:
            jax.eval_shape(lambda numbers: self.guesses(self.draw(numbers)[0]), np.arange(1))
        except _NEEDS_CONCRETE:  # A fault of another kind shows again when the host runs it.
            return dataclasses.replace(self, needs_numpy=True)
        try:
            if self._functions_have_state(_REPEATS):
                return dataclasses.replace(self, has_state=True)
        except jax.errors.UnexpectedTracerError:
            raise TypeError(
                "A simulator or a baseline keeps an array from one call for the next, so its "
                "trials would depend on each other. Make it a function of its arguments alone."
            ) from None
        if callable(self.truth):
            self._check_simulator(self.draw(np.arange(2))[0])
        return self

    def _functions_have_state(self, repeats: int) -> bool:
        def call() -> PyTree:
            drawn = self.draw(np.arange(2), checks=False)[0]
            return drawn, self.guesses(drawn)

        return _has_state(call, repeats)

    def _check_simulator(self, drawn: Drawn) -> None:
        if (drawn.y != drawn.y[0])[~np.isnan(drawn.y)].any():
            return _warn_of_shared_noise(drawn)
        keys = trial_keys(jax.random.wrap_key_data(self.key, impl=self.generator), jnp.arange(2))
        try:  # Trials may be alike by chance, but `vmap` knows whether they depend on the key.
            jax.eval_shape(jax.vmap(lambda key: self._simulated(key)[:2], out_axes=None), keys)
        except _NEEDS_CONCRETE:
            return None
        if not _has_state(lambda: self._simulated(keys[0]), _REPEATS):
            raise ValueError(
                "The simulator ignores its key, so every trial would be the same. Draw from the "
                "key that it is given: with jax.random, or with "
                "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
            )

    def specialized(self) -> "Design":
        def own(part: PyTree) -> PyTree:
            return part.specialized() if isinstance(part, Estimator | Model) else part

        return dataclasses.replace(
            self, estimators=tuple(map(own, self.estimators)), truth=own(self.truth)
        )

    def _each(self, function: Callable[[PyTree], PyTree], arguments: PyTree) -> PyTree:
        if not self.on_host:
            return jax.vmap(function)(arguments)
        return jax.tree.map(lambda *own: np.stack(own), *map(function, arguments))

    def draw(self, numbers: Indices, checks: bool = True) -> tuple[Drawn, Faults]:
        """NumPy code is checked on its first chunk, since further calls might change its draws."""
        key = jax.random.wrap_key_data(self.key, impl=self.generator)
        received = any(getattr(e, "estimates_received", False) for e in self.estimators)
        if isinstance(self.truth, Model):
            study = self.truth, self.timeline, self.verbs[0], key, numbers
            record, signal, faults = draw_trials(*study, False, self.inputs, self.drawn_as)
            switched = (
                draw_trials(*study, True, self.inputs, self.drawn_as).targets if received else None
            )
            return Drawn(record.y, signal, switched, None), faults
        if received:
            raise ValueError("A study of estimand='received' needs a true Model, whose U it reads.")
        drawn = self._each(self._simulated, trial_keys(key, numbers))
        if self.needs_numpy and checks and numbers[0] == 0:
            self._check_simulator(drawn)
        return drawn, Faults.of([])

    def _simulated(self, key: PRNGKeyArray) -> Drawn:
        drawn, verb = self.truth(key), self.verbs[0]  # type: ignore[operator]
        parts = drawn[:2] if isinstance(drawn, Trial) else drawn
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError(
                "A simulator must return a Trial, (signal, observed) or (signal, observed, inputs)."
            )
        signal, y, *inputs = (as_floats(part, "What the simulator returns") for part in parts)
        length, is_predict = len(self.timeline), verb.smoother is not verb
        wanted = verb.entries(length) if is_predict else length, length
        if (*signal.shape[:1], *y.shape[:1]) != wanted:
            raise ValueError(
                f"The simulator must give a signal at {wanted[0]} times and samples at {length}, "
                f"but their shapes are {signal.shape} and {y.shape}."
            )
        if not is_predict:
            signal = namespace(signal).asarray(signal)[verb.rows(length)]
        return Drawn(y, signal, None, inputs[0] if inputs else None)

    def guesses(self, drawn: Drawn) -> dict[int, Estimate]:
        """Run the baselines. One that gives means alone claims no variance."""

        def guess(baseline: Baseline, y: Values) -> Estimate:
            found = baseline(y, self.times)
            if isinstance(found, Estimate):
                return found
            mean = as_floats(found, "What a baseline returns")
            return Estimate(mean, np.full(mean.shape, np.nan), None, np.int32(0))  # type: ignore[arg-type]

        y = np.asarray(drawn.y) if self.needs_numpy else jnp.asarray(drawn.y)
        return {
            number: self._each(lambda y, baseline=baseline: guess(baseline, y), y)  # type: ignore[misc]
            for number, baseline in enumerate(self.estimators)
            if not isinstance(baseline, Estimator)
        }

    def outcome(self, number: int, drawn: Drawn) -> Outcome:
        """Run one of the estimators. One that has no use for the inputs is left without them."""
        estimator: Any = self.estimators[number]
        estimator = estimator.bound(drawn.inputs, layout_of(drawn.y.shape))
        inputs = self.inputs if drawn.inputs is None else drawn.inputs
        inputs = inputs if estimator.model.input_count else None
        record = as_record(estimator.model, drawn.y, self.timeline, inputs, future=True)
        same_gaps = True if isinstance(self.truth, Model) else None
        return estimator._run(self.verbs[number], dataclasses.replace(record, same_gaps=same_gaps))

    def fingerprint(self, trials: int, verb: str) -> str:
        """Hash the study. A function is known by what it gives on the first trial."""

        def described(part: PyTree) -> PyTree:
            if not isinstance(part, Model) or not callable(part.observation):
                return part
            x = np.cos(1 + np.arange(part.outputs)).reshape(part.signal.shape)
            return eqx.tree_at(lambda model: model.observation, part, digits(part.observation(x)))

        def digits(values: Values) -> list[str]:
            return [f"{value:.4e}" for value in np.ravel(values)]

        estimators: list[PyTree] = list(self.estimators)
        truth: PyTree = self.truth
        if any(map(_is_known_by_results, (truth, *estimators))):
            drawn = self.draw(np.arange(1), checks=False)[0]
            truth = (
                digits(np.append(drawn.y, drawn.signal)) if _is_known_by_results(truth) else truth
            )
            for number, own in enumerate(estimators):
                if isinstance(own, Estimator) and _is_known_by_results(own):
                    arrays = jax.tree.leaves(eqx.filter(own, eqx.is_inexact_array))
                    estimators[number] = digits(self.outcome(number, drawn).own["mean"]), arrays
            for number, guess in self.guesses(drawn).items():
                estimators[number] = digits(guess.mean)
            if self.has_state or (self.needs_numpy and self._functions_have_state(1)):
                message = (
                    "A simulator or a baseline has a state or a random generator of its own, which "
                    "a checkpoint does not keep. Resuming would fail, or repeat earlier draws."
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        parts = jax.tree.map(
            described, (estimators, truth), is_leaf=lambda node: isinstance(node, Model)
        )
        times = np.asarray(self.timeline.times)
        arguments = jax.tree.leaves(self.verbs), self.verbs[0].entries(len(times))
        drawing = self.key, self.generator, trials, float_type().name
        study = (*parts, times, verb, arguments, drawing)
        if self.inputs is not None or self.target is not None:
            study += self.inputs, self.target
        return checkpoints.fingerprint(study, times[:: len(times) // 16 + 1])
