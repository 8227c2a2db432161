"""The extended Kalman filter."""

import numpy as np

from covest_jax.core.arrays import is_traced
from covest_jax.core.errors import Check, Status, raise_known
from covest_jax.core.parameters import count_field
from covest_jax.estimators.nonlinear import NonlinearEstimator
from covest_jax.kalman.iterated import Iterated
from covest_jax.kalman.step import Update
from covest_jax.linalg import Matrix
from covest_jax.model.schedule import Schedule


class Extended(NonlinearEstimator):
    """The extended Kalman filter and its smoothers, for `Model(observation=h)`.

    h is linearized at each prediction. With more `iterations` it is linearized again at the
    updated estimate, which is the iterated filter. The smoothers use the filter's linearizations.
    Outliers count as more noise; `Detector` takes the same h and finds them, and dropouts too.

    Args:
        model: a `Model` whose `observation` is a JAX function h of the signal.
        iterations: how many times h is linearized at each sample.
        throw: whether a bad value raises an error, or gives NaN and a `status`.
    """

    iterations: int = count_field("iterations", default=1)

    def validate(self) -> None:
        super().validate()
        if not is_traced(self.model.p):
            raise_known(self.checks())

    def checks(self) -> list[Check]:
        message = "Extended takes every sample to hold the signal. For p < 1, use Detector."
        return [Check(np.any(self.model.p != 1), Status.BAD_PARAMETER, message)]

    def _update(self, schedule: Schedule) -> tuple[Update, Matrix]:
        return Iterated(self.iterations), schedule.sampling.noise
