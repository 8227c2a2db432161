"""The search over starting points, which keeps a fit from settling for a poor minimum."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from covest_jax.core.parameters import Named
from covest_jax.core.periodogram import cycles
from covest_jax.core.seasons import find_seasons, in_steps
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.transform import logged
from covest_jax.fitting.coordinates import Point
from covest_jax.fitting.diagonal import Diagonal
from covest_jax.fitting.inference import MOST_COORDINATES, Diagnosis
from covest_jax.fitting.losses import Evaluation, Objective
from covest_jax.fitting.minibatches import steadied
from covest_jax.fitting.optimize import Descent, Optimizer, Report, descend
from covest_jax.fitting.plateaus import off_plateau
from covest_jax.fitting.starts import Sizes, from_data, with_drawn_roots
from covest_jax.fitting.verdict import judged
from covest_jax.model.record import Record

Found = tuple[Descent, Diagnosis]

_RESTART_SPREAD = 2.0
_MOST_RETREATS = 12
# Periods that differ by less than this in their logarithms count as the same.
_SAME_PERIOD = 0.05
# A difference in the loss of less than this part of its notable change is a tie.
_TIE = 0.01


def on_own_scale(estimator: Estimator, record: Record) -> Record:
    return logged(record) if estimator.transform else record


def _periods_in(record: Record, has_channels: bool, count: int) -> list[float]:
    """List the periods that stand out in the first trial and channel."""
    first_channel = np.asarray(record.y[..., 0] if has_channels else record.y)
    y = first_channel.reshape(-1, len(record.timeline))[0]
    t, y = record.timeline.host_elapsed()[np.isfinite(y)], y[np.isfinite(y)]
    if len(np.unique(t)) < 12:
        return []
    positions, step, on_lattice = in_steps(t - t[0])
    found = [step * season.period for season in find_seasons(positions, y, [], on_lattice, True)]
    lines = [cycle.period for cycle in cycles(t, y, count + 1) if cycle.significant]
    return found + [line for line in lines if not np.isclose(line, found, rtol=1e-3).any()]


def _lower(objective: Objective, best: Found, later: Found, lead: float) -> Found:
    so_far, (descent, diagnosis) = best[0], later
    if descent.best.value < so_far.best.value - lead * objective.notable(so_far.best):
        return descent._replace(path=so_far.path + descent.path), diagnosis
    return best


class Search(NamedTuple):
    learnt: dict[str, Named]
    optimizer: Optimizer | None
    steps: int
    restarts: int
    key: PRNGKeyArray | None
    report: Report
    #: With a loss that changes from step to step, this gives one that does not.
    yardstick: Callable[[Point], float] | None = None

    def run(
        self, objective: Objective, start: Evaluation, example: Record, first: Found | None = None
    ) -> Found:
        """Keep the best of all descents. `first` is the one from `start`, if it is known."""
        best = self._best(objective, start, example, first)
        if self.optimizer is None:
            return best
        return judged(objective, *best, self.yardstick), best[1]

    def _best(
        self, objective: Objective, start: Evaluation, example: Record, first: Found | None = None
    ) -> Found:
        best = self._off_plateaus(objective, first or self._descent(objective, start))
        template = objective.coordinates.template

        @functools.cache
        def sizes() -> Sizes:
            return Sizes.of(on_own_scale(template, example), bool(template.model.sample_shape))

        def suited(reach: float) -> Point:
            return objective.coordinates.point(from_data(template, self.learnt, sizes(), reach))

        if self.optimizer is None:
            if any(slot.is_period for slot in objective.coordinates.slots):
                point = suited(0.9)
                best = self._over_periods(objective, best, point, on_own_scale(template, example))
            for reach in (0.3, 0.7) if best[1].doubtful.any() and best[0].converged else ():
                if ((point := suited(reach)) != start.point).any():
                    best = self._better(objective, best, point)
        for point in self._random_starts(objective, start.point, sizes()) if self.restarts else ():
            best = self._better(objective, best, point)
        return self._over_diagonals(objective, best, example)

    def _descent(self, objective: Objective, start: Evaluation, hold: bool = False) -> Found:
        descent, diagnosis = descend(
            objective, start, self.optimizer, self.steps, self.report, hold
        )
        if self.yardstick is None:
            return descent, diagnosis
        # Losses on different trials cannot be compared, so both ends are measured again.
        full = objective.embedded if isinstance(objective, Diagonal) else np.asarray
        first, last = (
            e._replace(value=self.yardstick(full(e.point))) for e in (start, descent.best)
        )
        return descent._replace(path=[first, *descent.path[1:-1], last], best=last), diagnosis

    def _may_go_on(self, descent: Descent) -> bool:
        """Further starts must not do the work of an optimizer that stands still."""
        return self.optimizer is None or descent.has_moved

    def _off_plateaus(self, objective: Objective, best: Found) -> Found:
        """Start again for as long as a parameter that does nothing can be put to use."""
        for _ in range(2 * objective.coordinates.logarithms.sum()):
            descent, diagnosis = best
            has_stopped = descent.converged or self.optimizer is not None
            if not has_stopped or not self._may_go_on(descent):
                break
            point = off_plateau(steadied(objective), descent.best.point, diagnosis)
            if point is None:
                break
            found = self._descent(objective, objective.at(point))
            if (best := _lower(objective, best, found, _TIE))[0] is descent:
                break
        return best

    def _over_diagonals(self, objective: Objective, best: Found, example: Record) -> Found:
        """A matrix includes its diagonal form, so it must end no worse than a fit of that."""
        diagonal, descent = Diagonal.of(objective), best[0]
        if diagonal is None or not self._may_go_on(descent):
            return best
        start = diagonal.at(diagonal.coordinates.point(diagonal.coordinates.template))
        is_network = self.optimizer is not None and len(start.point) > MOST_COORDINATES
        if is_network or not np.isfinite(start.value):
            return best
        found = self._best(diagonal, start, example)[0].best
        if self.optimizer is not None and found.value >= descent.best.value:
            return best
        return self._better(objective, best, diagonal.embedded(found.point))

    def _better(
        self,
        objective: Objective,
        best: Found,
        point: Point,
        hold: bool = False,
        lead: float = _TIE,
    ) -> Found:
        """Descend from a point, and take that result if it leads the best so far by enough."""
        start = objective.at(point)
        if not np.isfinite(start.value):
            return best
        found = self._off_plateaus(objective, self._descent(objective, start, hold))
        return _lower(objective, best, found, lead)

    def _over_periods(
        self, objective: Objective, best: Found, suited: Point, record: Record
    ) -> Found:
        """A loss has a minimum near almost any period, so try those that the data show."""
        coordinates = objective.coordinates
        triples = zip(coordinates.slots, coordinates.spans, coordinates.units, strict=True)
        slots = [own for own in triples if own[0].is_period and own[0].size == 1]
        shown = _periods_in(record, bool(coordinates.template.model.sample_shape), len(slots))
        half_rate = 2 * Sizes.of(record, False).step

        def periods() -> list[float]:
            return [best[0].best.parameters[slot.name].item() for slot, *_ in slots]

        def is_among(period: float, others: list[float], tolerance: float) -> bool:
            return any(abs(np.log(period / other)) < tolerance for other in others)

        def placed(chosen: list[float]) -> Point:
            point = suited.copy()
            for (slot, span, unit), period in zip(slots, chosen, strict=True):
                point[span] = slot.free(period, unit)
            return point

        given = [unit.item() for *_, unit in slots]
        if not np.allclose(periods(), given, rtol=_SAME_PERIOD):
            best = self._better(objective, best, placed(given), hold=True)
        for period, number in itertools.product(shown, range(len(slots))):
            # A record that holds many cycles tells much closer periods apart.
            tolerance = min(_SAME_PERIOD, period / np.ptp(record.timeline.times) / 2)
            now = periods()
            if is_among(period, now, tolerance) and not best[1].doubtful.any():
                continue
            # An alias fits exactly as well as the true period, which must then win the tie.
            lead = -_TIE if now[number] < half_rate else _TIE
            now[number] = period
            best = self._better(objective, best, placed(now), hold=True, lead=lead)
        return best

    def _random_starts(self, objective: Objective, start: Point, sizes: Sizes) -> Iterator[Point]:
        """A draw at which the estimator fails is pulled back toward the start until it works."""
        key = jax.random.key(0) if self.key is None else self.key
        coordinates = objective.coordinates
        moves = _RESTART_SPREAD * np.asarray(jax.random.normal(key, (self.restarts, len(start))))
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        for move in moves:
            # Random moves of a polynomial's coefficients seldom give roots that suit the data.
            estimator = with_drawn_roots(coordinates.template, self.learnt, sizes, rng)
            drawn = coordinates.point(estimator)
            moved = (start + move / 2**k for k in range(_MOST_RETREATS))
            points = (np.where(drawn == start, point, drawn) for point in moved)
            yield next((point for point in points if np.isfinite(objective.at(point).value)), start)
