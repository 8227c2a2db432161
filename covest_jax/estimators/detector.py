"""The estimator that detects dropouts and outliers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import is_traced, readable
from covest_jax.core.errors import Check
from covest_jax.detection import sweeps, two_sided
from covest_jax.detection.hypotheses import Hypotheses, Presence
from covest_jax.detection.mixture import Mixture
from covest_jax.estimators.linearization import Tangents
from covest_jax.estimators.nonlinear import NonlinearEstimator
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Estimation, Result, Smooth, Verb
from covest_jax.kalman.forward import Filtered, masked_samples
from covest_jax.kalman.step import Update
from covest_jax.kalman.system import Care, System
from covest_jax.linalg import Matrix, take
from covest_jax.model.dropouts import memory_of
from covest_jax.model.record import Record
from covest_jax.model.schedule import Schedule, channel_variance, probabilities

# Each channel with a U of its own doubles the number of hypotheses.
_MOST_CHAINS = 10


class Detector(NonlinearEstimator):
    """Weighs each sample by its posterior probability of being a dropout or an outlier.

    The linear estimators treat both as more noise. This one is far better where they can be told
    from the signal, and equals `Discrete` where there are none. Its `log_likelihood` is the
    mixture's, which identifies p and the outliers without the truth. An observation function is
    linearized as by `Extended`.

    Its estimates have `.dropout_probability` and `.outlier_probability`, given the samples that
    the verb uses. They also have `.presence`, the probability that each sample holds the signal,
    given the samples up to it.

    With outliers, persistence or a U for each channel, `smooth` and `predict` pass over the
    record several times, and weigh each sample again by all the others.

    Args:
        model: the `Model` of the signal and the noise.
        throw: whether a bad value raises an error, or gives NaN and a `status`.

    Examples:
        >>> model = cj.Model(cj.kernels.Matern32(scale=20.0), cj.White(0.01), mean=5.0, p=0.9)
        >>> found = cj.Detector(model).smooth([5.1, 5.0, 0.1, 5.2])
        >>> print(found.dropout_probability.round(2))
        [0. 0. 1. 0.]
    """

    def validate(self) -> None:
        super().validate()
        if self.model.dropout == "point" and self.model.outputs > 1:
            raise ValueError(
                "Detector takes one U for each sample or each channel. For one per point, use "
                "Field."
            )
        if self._chains > _MOST_CHAINS:
            raise ValueError(
                f"Detector weighs every set of channels that may drop out, which limits it to "
                f"{_MOST_CHAINS} channels with dropout='channel'. For {self._chains}, use Discrete."
            )

    @property
    def _chains(self) -> int:
        return self.model.channels if self.model.dropout == "channel" else 1

    def _delegate(self, verb: Verb, record: Record) -> Stages:
        """A feature that is known to be switched off gives what a model without it gives."""
        model = self.model
        chance = model.outliers and model.outliers.probability
        sizes = {"persistence": model.persistence, "outliers": chance}
        off = [n for n, own in sizes.items() if not is_traced(own) and np.all(readable(own) == 0)]
        if not off:
            return self
        return dataclasses.replace(self, model=dataclasses.replace(model, **dict.fromkeys(off)))  # type: ignore[arg-type]

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[System, list[Check]]:
        system, checks = super()._system(schedule, verb)
        # Merging factors takes work that grows with the square of their number.
        is_many = self._chains + bool(self.model.outliers) > 2
        return system._replace(care=Care(factored=False)) if is_many else system, checks

    def _update(self, schedule: Schedule) -> tuple[Update, Matrix]:
        model, sampling = self.model, schedule.sampling
        p = None if model.is_certain else probabilities(sampling.p)
        memory = None if p is None or model.persistence is None else memory_of(model, schedule)
        outliers = None
        if model.outliers:
            outliers = model.outliers.probability, channel_variance(model, model.outliers.variance)
        hypotheses = Hypotheses(p, memory, outliers, self._chains)
        return Mixture(hypotheses), sampling.nominal_noise or sampling.noise

    def _estimate(
        self,
        system: System,
        y: Float[Array, "N m"],
        filtered: Filtered,
        tangents: Tangents,
        verb: Estimation,
        presence: Presence | None = None,
    ) -> Result:
        hypotheses, length = system.update.hypotheses, len(y)  # type: ignore[attr-defined]
        offset, samples = tangents.centre[: y.shape[1]], masked_samples(system, y)
        seen = two_sided.Seen(hypotheses, tangents.rows, offset, system.noise, *samples)
        reader, weights = verb.smoother, filtered.outputs.correction.details.weights
        so_far = hypotheses.presence(weights)
        is_plain = hypotheses.outliers is None and hypotheses.memory is None and self._chains == 1
        samples, entries = verb.sample_rows, slice(None) if reader is verb else verb.rows(length)
        if isinstance(reader, Smooth) and not is_plain:
            of_z = {"output": tangents.rows, "mean": tangents.centre, "has_colored_noise": None}
            read = system._replace(**of_z) if verb.of_samples else system  # type: ignore[arg-type]
            moments, weights = sweeps.refined(read, seen, filtered, verb.arrays)
            presence = hypotheses.presence(take(weights, entries))
            mean, covariance, lost = moments
            if verb.of_samples:
                mean, covariance = self._as_samples(mean, covariance, presence)
            result = verb.result(mean, covariance, lost, self.model, filtered.checks)
        else:
            if verb.smooths:
                rows = reader.rows(length)
                weights = two_sided.weights_given(seen, filtered, reader.moments, rows)
            presence = hypotheses.presence(take(weights, entries))
            result = super()._estimate(system, y, filtered, tangents, verb, presence)
        weights = take(weights, samples)
        count = len(jax.tree.leaves(weights)[0])
        shape = self.model.sample_shape if self.model.dropout == "channel" else ()

        def per_sample(column: Matrix, shape: tuple[int, ...]) -> Array:
            chances = jnp.minimum(column.array(), 1)
            return jnp.broadcast_to(chances, (count, *column.shape)).reshape(-1, *shape)

        found = {
            "presence": jnp.minimum(take(so_far, samples).array(), 1).reshape(-1, *shape),
            "dropout_probability": per_sample(hypotheses.dropout_probability(weights), shape),
            "outlier_probability": per_sample(hypotheses.outlier_probability(weights), ()),
        }
        return result._replace(own=result.own | found)
