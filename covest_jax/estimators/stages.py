"""What an estimator must supply: three stages, each of which knows more of the data."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Numbers
from covest_jax.core.errors import Check
from covest_jax.core.parameters import Parameterized, unnamed_field
from covest_jax.estimators.verbs import Result, Verb
from covest_jax.kalman.forward import Filtered
from covest_jax.kalman.step import Kalman, Update
from covest_jax.model.given import Layout, bound
from covest_jax.model.model import Model
from covest_jax.model.schedule import Schedule


class Stages(Parameterized):
    """The part of an `Estimator` that computes. Each stage runs as seldom as the data allow.

    Each also returns the checks on what it computed, which become errors or a status.
    """

    model: Model = unnamed_field()
    throw: bool = eqx.field(static=True, default=True, kw_only=True)

    #: Whether the estimates are linear in y, with gains from second moments alone.
    linear: ClassVar[bool] = True
    #: Whether each sample holds over the step before it, and the filter solves an equation there.
    continuous: ClassVar[bool] = False

    @abc.abstractmethod
    def _system(self, schedule: Schedule, verb: Verb) -> tuple[PyTree, list[Check]]:
        """Compute what depends on the times alone, once for a batch. It has a `size`."""

    @abc.abstractmethod
    def _gains(self, system: PyTree, observed: Bool[Array, "N m"]) -> tuple[PyTree, list[Check]]:
        """Compute what also depends on which samples exist, once for trials with the same gaps."""

    @abc.abstractmethod
    def _result(self, gains: PyTree, y: Float[Array, "N m"], verb: Verb) -> Result:
        """Compute the verb's result for one trial."""

    def _read(self, filtered: Filtered, verb: Verb) -> Result:
        """Read the verb's result off a linear forward pass, by whichever route that was run."""
        return verb(filtered, self.model)

    @property
    def scale_free(self) -> bool:
        """Whether the estimates stay the same when every variance is scaled together."""
        return self.linear and not hasattr(self, "gamma")

    @property
    def _reads_inputs(self) -> bool:
        """Whether a function reads the inputs, so that they may have any shape."""
        return self.model.reads_inputs

    @property
    def _has_own_prediction(self) -> bool:
        return type(getattr(self, "update", Kalman())).predict is not Update.predict

    def bound(self, inputs: Numbers | None, layout: Layout) -> Self:
        """Return the estimator whose model knows the shape of a row of these inputs."""
        if inputs is None or not self._reads_inputs:
            return self
        return eqx.tree_at(lambda own: own.model, self, bound(self.model, inputs, layout))

    @property
    def transform(self) -> str | None:
        """The function of the samples that the model describes: "log", or `None`."""
        return None

    def untransformed(self) -> Self:
        """Return the estimator that takes and gives values on the model's own scale."""
        return dataclasses.replace(self, transform=None) if self.transform else self  # type: ignore[call-arg]

    def specialized(self) -> Self:
        """Return the estimator of `Model.specialized`."""
        model = self.model.specialized()
        return self if model is self.model else eqx.tree_at(lambda own: own.model, self, model)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the estimate at one time."""
        return self.model.signal.shape
