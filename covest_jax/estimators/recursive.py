"""The estimator of a user's own update."""

from typing import ClassVar

from covest_jax.core.errors import Check
from covest_jax.estimators.nonlinear import NonlinearEstimator
from covest_jax.estimators.verbs import Verb
from covest_jax.kalman.checked import Checked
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

    update: Update

    # An update may change its memory at a missing sample.
    ignores_padding: ClassVar[bool] = False

    def validate(self) -> None:
        super().validate()
        if not isinstance(self.update, Update):
            remedy = (
                f" Call it, as in {self.update.__name__}()."
                if isinstance(self.update, type)
                else ""
            )
            raise TypeError(
                f"update must be an instance of a subclass of Update, got {self.update!r:.60}.{remedy}"
            )

    @property
    def _reads_inputs(self) -> bool:
        return True

    def _update(self, schedule: Schedule) -> tuple[Update, Matrix]:
        return Checked(
            Fixed(self.update)
        ), schedule.sampling.nominal_noise or schedule.sampling.noise

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        system, checks = super()._system(schedule, verb)
        if system.traits.appended:
            raise ValueError(
                "Recursive needs a state with a covariance, but this model has a kernel that is "
                "known by its covariance alone. Write it as a StateSpace, or with kernels.realize; "
                "or use Extended or Detector."
            )
        return system._replace(care=system.care._replace(factored=True)), checks
