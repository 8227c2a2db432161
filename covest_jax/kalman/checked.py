"""What stands between a user's update and the step: it checks what the update returns."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from covest_jax.core.arrays import float_type
from covest_jax.kalman.beliefs import Backward
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kalman.sample import Sample, Transition
from covest_jax.kalman.step import Update
from covest_jax.linalg import Fixed, where


def _as_arrays(tree: PyTree, name: str) -> PyTree:
    def array(leaf: Any) -> Array:
        if not isinstance(leaf, bool | int | float) and not hasattr(leaf, "dtype"):
            raise TypeError(f"{name} must hold arrays alone, but it holds {leaf!r:.60}.")
        found = jnp.asarray(leaf)
        return found.astype(float_type()) if jnp.issubdtype(found.dtype, jnp.floating) else found

    return jax.tree.map(array, tree)


def _like(memory: PyTree, before: PyTree, name: str) -> PyTree:
    """A loop's memory must keep its structure, its shapes and its kinds of number."""
    memory = _as_arrays(memory, f"The memory that {name} returns")
    found, wanted = (jax.tree.map(lambda a: str(a.shape), own) for own in (memory, before))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise ValueError(
            f"{name} returns a memory of shape {found}, but it was given one of shape {wanted}. "
            "Make `init` return a memory of the shape that every step does."
        )

    def cast(new: Array, old: Array) -> Array:
        if new.dtype != old.dtype and jnp.result_type(new, old) != old.dtype:
            raise TypeError(
                f"{name} returns a memory of type {new.dtype}, but `init` gave {old.dtype}. Start "
                "it as a float, such as 0.0."
            )
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree.map(cast, memory, before)


def _check_belief(belief: object, size: int, name: str) -> None:
    if not isinstance(belief, Gaussian):
        raise TypeError(
            f"{name} must be a Gaussian, got {belief!r:.60}. `prior.condition` returns a pair, "
            "whose first entry is one."
        )
    shapes = belief.mean.shape, jax.eval_shape(lambda: belief.covariance).shape
    if shapes != ((size,), (size, size)):
        raise ValueError(
            f"{name} must have a mean of shape {(size,)} and a covariance of shape "
            f"{(size, size)}, got {shapes[0]} and {shapes[1]}."
        )


class Checked(Update):
    """Run a user's update. The times that `predict` or padding adds pass it by."""

    own: Fixed

    @property
    def _name(self) -> str:
        return type(self.own.tree).__name__

    def init(self, prior: Gaussian) -> PyTree:
        return _as_arrays(self.own.tree.init(prior), f"The memory from {self._name}.init")

    def predict(
        self, posterior: Gaussian, step: Transition, memory: PyTree
    ) -> tuple[Gaussian, Backward]:
        system, name = step._system, f"{self._name}.predict"
        if type(self.own.tree).predict is Update.predict:
            return posterior.predict(step)

        def restarted(belief: Gaussian) -> Gaussian:
            """Before the first sample there is nothing to move, and the prior is given."""
            held, start = belief._belief(form=system.form), system.form.zeros(system.size, 1)
            mean = where(system.context.is_first, system.drive or start, held.mean)
            return Gaussian._of(held._replace(mean=mean, trace=Backward()), None)

        found = self.own.tree.predict(posterior := restarted(posterior), step, memory)
        if not isinstance(found, tuple) or len(found) != 2 or not isinstance(found[1], Backward):
            raise TypeError(f"{name} must return the pair that `posterior.predict(step)` does.")
        _check_belief(found[0], system.size, f"The prior from {name}")
        if system.traits.smooths and step._made != (posterior, found[0]):
            raise ValueError(
                f"To be smoothed, {name} must move the posterior that it is given, and return the "
                "result unchanged. Pass the changes to posterior.predict as matrix, noise or mean."
            )
        return restarted(found[0]), found[1]

    def __call__(
        self, prior: Gaussian, sample: Sample, memory: PyTree
    ) -> tuple[Gaussian, Float[Array, ""], PyTree]:
        system, name, found = sample._system, self._name, self.own.tree(prior, sample, memory)
        if not isinstance(found, tuple | list) or len(found) != 3:
            raise TypeError(f"{name} must return three things: posterior, log_density, memory.")
        _check_belief(posterior := found[0], system.size, f"The posterior that {name} returns")
        if not isinstance(found[1], int | float) and getattr(found[1], "shape", None) != ():
            got = getattr(found[1], "shape", type(found[1]).__name__)
            raise ValueError(f"The log-density that {name} returns must be one number, got {got}.")
        # The innovations are those of the density, if that came from conditioning on the sample.
        whole = (own for key, own in prior._log or () if key is found[1])
        correction = next((own for own in whole if own.residual.shape == sample._mask.shape), None)
        correction = correction or prior._belief().conditioned(sample._linearized(prior))[1]
        # `Recursive` checks p and the times by whether the update has read the model and the time.
        correction = correction._replace(details=dict.fromkeys(sample._read))
        density = jnp.where(sample.observed.any(), jnp.asarray(found[1], float_type()), 0)
        posterior = posterior._descending_from(prior) if system.traits.smooths else posterior
        after, later = posterior._belief(form=system.form), _like(found[2], memory, name)
        if (is_sample := system.context.is_sample) is not None:
            still = Backward(system.form.identity(system.size), system.form.zeros(system.size, 1))
            moved = after._replace(trace=still.then(after.trace)), later
            after, later = where(is_sample, moved, (prior._belief()._replace(trace=still), memory))
        return *prior._after(after, correction, density), later

    def report(self, memory: PyTree) -> dict[str, Array]:
        found = self.own.tree.report(memory)
        if not isinstance(found, dict) or not jax.tree_util.all_leaves(found.values()):
            raise TypeError(f"{self._name}.report must return a flat dictionary of arrays.")
        return _as_arrays(found, f"The result of {self._name}.report")
