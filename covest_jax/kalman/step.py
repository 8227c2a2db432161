"""The one step of every discrete estimator: an `Update` predicts, and then takes a sample."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import Values
from covest_jax.core.parameters import Parameterized
from covest_jax.kalman.beliefs import Backward, Belief, Correction, Spread, belief_of
from covest_jax.kalman.extremes import spoilt_if_negative, watched
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample, Transition
from covest_jax.linalg import Matrix, where

if TYPE_CHECKING:
    from covest_jax.kalman.system import System


class Update(Parameterized):
    """The base of a rule that takes in one sample. `Recursive` makes an estimator of it.

    It is an Equinox module, so its fields are its parameters, and may be networks. A subclass
    writes `__call__`, and any of the other three methods.

    Examples:
        >>> class Gate(cj.Update):
        ...     def __call__(self, prior, sample, memory):
        ...         linear = sample.linearize(prior)
        ...         kept = linear._replace(observed=linear.observed & (abs(linear.innovation) < 9))
        ...         return prior.condition(kept)[0], prior.condition(linear)[1], memory
        >>> model = cj.Model(cj.kernels.Constant(variance=1.0), cj.White(variance=1.0))
        >>> print(cj.Recursive(model, Gate()).filter([2.0, 50.0, 4.0]).mean.round(3))
        [1. 1. 2.]
    """

    #: Whether the posterior's mean is the prior's plus a gain times the innovation, and neither
    #: that gain nor its covariance depends on the samples.
    _is_linear: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, prior: Gaussian, sample: Sample, memory: PyTree
    ) -> tuple[Gaussian, Float[Array, ""], PyTree]:
        """Take in one sample.

        Args:
            prior: the belief about the state before this sample.
            sample: the sample, and what the model says of it.
            memory: what the last call returned, or at first what `init` gave.

        Returns:
            The posterior, the sample's log-density, and the next memory. The density must
                integrate to 1 over the sample, so its noise may not depend on this innovation.
        """

    def init(self, prior: Gaussian) -> PyTree:
        """Give the first memory, from the prior at the first sample: any pytree of arrays."""
        return None

    def predict(
        self, posterior: Gaussian, step: Transition, memory: PyTree
    ) -> tuple[Gaussian, Backward]:
        """Take a `step`. To change how, as by the `memory`, give `posterior.predict` options."""
        return posterior.predict(step)

    def report(self, memory: PyTree) -> dict[str, Array]:
        """Give arrays by name, from the memory after each sample. The estimate carries them."""
        return {}


class Kalman(Update):
    _is_linear: ClassVar[bool] = True

    def __call__(
        self, prior: Gaussian, sample: Sample, memory: None
    ) -> tuple[Gaussian, Float[Array, ""], None]:
        return *prior.condition(sample._linearized(prior)), memory


class State(NamedTuple):
    """What a filter carries from one time to the next."""

    mean: Matrix
    covariance: Spread
    #: Whether the next time is the first, whose prior is given. `None` says that it never is.
    is_first: Values
    memory: PyTree = None
    extremes: Any = None  # The guard against lost digits reads these `Extremes`.


class Output(NamedTuple):
    """What one step gives. A loop stores only the parts that are used later."""

    prior: Belief
    posterior: Belief
    back: Backward  # It leads from the prior to the posterior before.
    correction: Correction
    log_density: Values
    report: PyTree
    sizes: tuple[Matrix, Matrix]  # These are for the guard.


def step(state: State, inputs: tuple["System", Matrix, Matrix]) -> tuple[State, Output]:
    """Predict, then update. `inputs` is the system at this time, the sample and its mask."""
    (system, values, mask), update = inputs, inputs[0].update
    posterior = Gaussian._of(belief_of(state.mean, state.covariance), None)
    predicted, back = update.predict(posterior, move := Transition(system), state.memory)
    before = predicted._belief()
    if state.is_first is not None:
        covariance = where(state.is_first, system.initial_variance, before.covariance)
        before = before._replace(covariance=covariance)

    log: list[tuple[Values, Correction]] = []
    prior = Gaussian._of(before, log)
    sample = Sample(system, prior, values, mask)
    sample._read = move._read
    posterior, density, memory = update(prior, sample, state.memory)

    after, correction = posterior._belief(), next(own for key, own in log if key is density)
    after = spoilt_if_negative(before, after, correction) if system.traits.appended else after
    sizes, extremes = watched(system, before, after, correction, values, state.extremes)
    is_first = None if state.is_first is None else jnp.asarray(False)
    output = Output(before, after, back, correction, density, update.report(memory), sizes)
    return State(after.mean, after.covariance, is_first, memory, extremes), output
