"""What an update is told of one time: the `Transition` that leads to it, and its `Sample`."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covest_jax.kalman.beliefs import Linearized
from covest_jax.kalman.gaussian import Gaussian, shaped
from covest_jax.linalg import Dense, Matrix, plus

if TYPE_CHECKING:
    from covest_jax.kalman.system import System


def _vector(column: Matrix | None) -> Any:
    return None if column is None else column.array()[:, 0]


class _AtOneTime:
    def __init__(self, system: "System") -> None:
        self._system, self._read = system, set[str]()

    @property
    def time(self) -> Float[Array, ""]:
        """The time of the sample. Dates count in days from 1970."""
        self._read.add("time")
        return self._system.context.time

    @property
    def model(self) -> Any:
        """The estimator's `Model`."""
        self._read.add("model")
        return self._system.context.model.tree


class Transition(_AtOneTime):
    """The model's move from one time to the next: x ← `matrix` x + `drive` + noise."""

    #: The belief that `Gaussian.predict` last moved, and its result.
    _made: tuple[Gaussian, Gaussian] | None = None

    @property
    def _is_idle(self) -> Any:
        context = self._system.context
        return context.is_sample is not None and ~context.is_sample & (context.duration == 0)

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """The transition matrix, of shape `(n, n)`."""
        return self._system.transition.array()

    @property
    def noise(self) -> Float[Array, "n n"]:
        """The covariance of the process noise over this step, of shape `(n, n)`."""
        return self._system.process_noise.matrix().array()

    @property
    def drive(self) -> Float[Array, " n"]:
        """What the known inputs add to the state, of shape `(n,)`."""
        return _vector(self._system.drive or self._system.form.zeros(self._system.size, 1))

    @property
    def duration(self) -> Float[Array, ""]:
        """The time since the sample before."""
        return self._system.context.duration

    @property
    def inputs(self) -> Float[Array, " k"] | None:
        """The row of `inputs` of the sample before, which drives this step, or `None`."""
        context = self._system.context
        return context.model.tree.as_given(_vector(context.earlier_inputs))


class Sample(_AtOneTime):
    """One time's sample, and what the model says of it. It has m channels, even if m is 1."""

    def __init__(self, system: "System", prior: Gaussian, values: Matrix, mask: Matrix) -> None:
        super().__init__(system)
        self._prior, self._values, self._mask = prior, values, mask

    @property
    def y(self) -> Float[Array, " m"]:
        """The sample, with 0 in each channel that is missing."""
        return _vector(self._values)

    @property
    def observed(self) -> Bool[Array, " m"]:
        """Whether each channel has a value."""
        return _vector(self._mask) > 0

    @property
    def noise(self) -> Float[Array, "m m"]:
        """The covariance of the white noise at this time, without that of the model's outliers."""
        return self._system.noise.array()

    @property
    def inputs(self) -> Float[Array, " k"] | None:
        """This sample's row of `inputs`, or `None`."""
        return self._system.context.model.tree.as_given(_vector(self._system.context.inputs))

    def predict(self, state: Float[Array, " n"]) -> Float[Array, " m"]:
        """Give the sample that a state would cause without white noise, of shape `(m,)`."""
        system = self._system
        column = shaped(state, (system.size,), "The state", system.form)
        signal = _vector(system.observation @ column + system.offset)
        signal = self._observed(signal) if system.traits.has_function else signal
        return signal + _vector(system.colored @ column) if system.colored else signal

    def linearize(self, around: Gaussian) -> Linearized:
        """Linearize the model's observation at the mean of a belief, which is usually the prior.

        The innovation is y - h(a) - H·(prior.mean - a), where a is `around.mean`.
        """
        if not isinstance(around, Gaussian):
            raise TypeError(f"linearize takes a Gaussian, such as the prior; got {around!r:.60}.")
        innovation, matrix, noise, _ = self._linearized(around)
        innovation = jnp.where(self.observed, _vector(innovation), 0)
        return Linearized(innovation, matrix.array(), noise.array(), self.observed)

    def _observed(self, signal: Float[Array, " outputs"]) -> Float[Array, " m"]:
        return self._system.context.model.tree.observed(signal, self.inputs, self.time)

    def _signal_part(self, around: Gaussian) -> Linearized:
        """Linearize as if there were no colored noise, and give matrices in place of arrays."""
        system, mean = self._system, self._prior._held.mean
        H, form = system.observation, system.form
        if not system.traits.has_function:
            innovation = self._values - system.offset - H @ mean
            return Linearized(innovation, H, system.noise, self._mask)
        point = mean if around is self._prior else form(Dense(around.mean[:, None]))

        def twice(signal: Array) -> tuple[Array, Array]:
            """The function may fail where its channel is missing."""
            return (jnp.where(self.observed, self._observed(signal), 0),) * 2

        slopes, value = jax.jacfwd(twice, has_aux=True)(_vector(H @ point + system.offset))
        H, innovation = form(form(Dense(slopes)) @ H), self._values - form(Dense(value[:, None]))
        innovation = innovation if point is mean else innovation - H @ (mean - point)
        return Linearized(innovation, H, system.noise, self._mask)

    def _linearized(self, around: Gaussian) -> Linearized:
        """Act as `linearize` does, but give matrices, whose zeros and ones cost nothing."""
        linear, colored = self._signal_part(around), self._system.colored
        if colored is None:
            return linear
        innovation = linear.innovation - colored @ self._prior._held.mean
        return linear._replace(innovation=innovation, matrix=plus(linear.matrix, colored))
