"""The estimator of a user's own update."""

import jax.numpy as jnp

from covest_jax.core.errors import Check, Status
from covest_jax.core.times import rounded_times_check
from covest_jax.estimators.nonlinear import NonlinearEstimator
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.checked import Checked
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.step import Update
from covest_jax.kalman.system import System
from covest_jax.linalg import Fixed, Matrix
from covest_jax.model.schedule import Schedule


class Recursive(NonlinearEstimator):
    """The filter that runs your own `Update`, with its smoothers and its likelihood.

    The smoothers go back over the filter's beliefs, as the Rauch-Tung-Striebel smoother does. Its
    estimates carry what the update reports, as `estimate.report`.

    Args:
        model: the `Model`. Its kernels need a state and a proper prior, so a `SemiDegenerate` and a
            diffuse start are refused.
        update: the rule that takes in each sample.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
    """

    update: Update  # type: ignore[misc]

    def validate(self) -> None:
        super().validate()
        if not isinstance(self.update, Update):
            raise TypeError(
                f"update must be an instance of a subclass of Update, as Huber() is of a class "
                f"Huber(cj.Update); got {self.update!r:.60}."
            )

    @property
    def _reads_inputs(self) -> bool:
        return True

    def _update(self, schedule: Schedule) -> tuple[Update, Matrix]:
        noise = schedule.sampling.nominal_noise or schedule.sampling.noise
        return Checked(Fixed(self.update)), noise

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        system, checks = super()._system(schedule, verb)
        if system.traits.appended:
            raise ValueError(
                "Recursive needs a state with a covariance, but this model has a kernel that is "
                "known by its covariance alone. Write it as a StateSpace, or with kernels.realize; "
                "or use Extended or Detector."
            )
        return system._replace(care=system.care._replace(factored=True)), checks

    def _update_checks(self, system: System, filtered: Filtered, verb: Verb) -> list[Check]:
        name, outputs = type(self.update).__name__, filtered.outputs
        sizes = outputs.posterior.covariance.weights.diagonal().array()
        is_sound = jnp.isfinite(outputs.posterior.mean.array() + sizes).all((1, 2))
        faults = {
            "a posterior that is not finite": ~is_sound,
            "a covariance that is not positive semidefinite": (sizes < 0).any((1, 2)),
        }
        if verb.scores:
            faults["a log-density of NaN"] = jnp.isnan(outputs.log_density)
        times, text = system.context.time, f"{name} gave %s, at t = {{}}."
        found = ((own.any(), text % what, times[own.argmax()]) for what, own in faults.items())
        checks = [Check(failed, Status.BREAKDOWN, *rest) for failed, *rest in found]
        message = (
            f"The model has p < 1, but {name} never reads sample.model, and `linearize` takes "
            "every sample to hold the signal. Give Recursive a model with p=1, or use Detector."
        )
        ignores_p = jnp.any(self.model.p != 1) & ("model" not in outputs.correction.details)
        if "time" in outputs.correction.details:
            checks.insert(0, rounded_times_check(times, system.context.duration, name))
        return [Check(ignores_p, Status.BAD_PARAMETER, message), *checks]
