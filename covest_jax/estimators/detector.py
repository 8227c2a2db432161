"""The estimator that detects dropouts."""

from typing import Any, ClassVar

import jax.numpy as jnp

from covest_jax.core.faults import Check
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.trials import Plan, Presences, Samples
from covest_jax.kernels.block import Block
from covest_jax.model.record import Record
from covest_jax.model.system import Schedule, joint_block, system_of
from covest_jax.recursions.forward import Filtered
from covest_jax.recursions.mixture import Detection, detect


class Detector(Estimator):
    """Weighs each sample by its posterior probability of holding the signal.

    The linear estimators treat a dropout as more noise. This one is far better where a
    dropout can be told from the signal, and equals `Discrete` at p = 1. Its estimates have
    `.presence`, that probability given the samples so far. Its `log_likelihood` is the
    mixture's, which identifies p without the truth.
    """

    linear: ClassVar[bool] = False
    scale_free: ClassVar[bool] = False

    def validate(self) -> None:
        super().validate()
        if self.model.dropout == "point" and self.model.outputs > 1:
            raise ValueError("Detector takes one U for each sample. For one per point, use Field.")

    def _suited_to(self, record: Record) -> tuple[Estimator, Record]:
        # Its gains depend on the samples, so trials have nothing to share.
        return self, Record(record.y, record.timeline, False)

    def _coefficients(self, schedule: Schedule, verb: verbs.Verb, present: Presences) -> Block:
        return self._joint(schedule)

    def _joint(self, schedule: Schedule) -> Block:
        return schedule.coefficients or joint_block(self.model, schedule.clock, schedule.steps)

    def _detect(
        self, schedule: Schedule, y: Samples, of_samples: bool
    ) -> tuple[Detection, list[Check]]:
        model, sampling, joint = self.model, schedule.sampling, self._joint(schedule)
        expected, yes, no = (
            system_of(
                model, joint, sampling._replace(p=p), of_samples=of_samples, dropout_noise=False
            )
            for p in (sampling.p, 1.0, 0.0)
        )
        yes = yes._replace(
            output=expected.output, output_cross=expected.output_cross, mean=expected.mean
        )
        return detect(yes, no, sampling.p, y, schedule.resumption)

    def _forward(
        self, schedule: Schedule, y: Samples
    ) -> tuple[Filtered, dict[str, Any], list[Check]]:
        detection, checks = self._detect(schedule, y, False)
        return detection.filtered, {"presence": detection.presence}, checks

    def _plan(self, schedule: Schedule, verb: verbs.Verb, entries: int) -> Plan:
        def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
            detection, checks = self._detect(schedule, y, verb.of_samples)
            own, errors = self._moments(verb, verb(detection.filtered), entries)
            presence = jnp.broadcast_to(detection.presence, (len(y),))
            if isinstance(verb, verbs.Predict):
                presence = presence[verb.places[: len(y) - verb.count]]
            return own | {"presence": presence}, errors, checks

        return lambda _: finish

    def _likelihood_plan(self, schedule: Schedule, record: Record) -> Plan:
        schedule = schedule._replace(coefficients=self._joint(schedule))

        def finish(y: Samples) -> tuple[Any, Any, list[Check]]:
            detection, checks = self._detect(schedule, y, False)
            return detection.log_likelihood, None, checks

        return lambda _: finish
