"""Learn the priors of `auto_fit` from the odd-numbered M3 series, and print their table.

Each series is forecast from its usual end, and from some earlier ones. The loss mixes the
absolute error, the score of the 95% interval, and the evidence for the past. Its gradient in the
priors comes through the fitted parameters, by the implicit function theorem.
"""

import argparse
import dataclasses

import jax.numpy as jnp
import numpy as np
import optax

from covest_jax.automatic import priors
from covest_jax.automatic.posterior import Posterior, candidates
from covest_jax.automatic.series import prepare
from covest_jax.batching.chunks import Layout
from covest_jax.core.jit import plain_tree
from covest_jax.fitting.batch import Batch, minimize_each, same_shaped
from experiments import m3
from experiments.common import print_table

#: These are the medians and spreads that the search starts from, and is drawn back to.
GUESSES = {
    "intensity": (-2.0, 1.5),
    "slope_variance": (1.0, 1.2),
    "slope_scale": (0.0, 1.0),
    "season_variance": (-1.0, 1.8),
    "season_scale": (3.5, 1.0),
    "smoothness": (0.0, 0.7),
    "swing_variance": (-2.0, 1.5),
    "swing_scale": (0.3, 0.7),
    "short_variance": (-1.5, 1.2),
    "short_scale": (1.0, 0.6),
    "noise": (-1.5, 1.2),
    "weekday_variance": (-4, 1.5),
}
#: A forecast cannot tell noise from very short correlation, but a smoother must, so these are held.
HELD = "short_scale", "noise"
SHARES = {"with": {"monthly": 0.8, "quarterly": 0.2}, "without": {"yearly": 0.8, "other": 0.2}}
#: Each series is forecast from this many samples before its usual end.
EARLIER = {
    "monthly": (0, 18),
    "quarterly": (0, 8),
    "yearly": (0, 1, 2, 4, 6),
    "other": (0, 4, 8, 12, 16),
}
INTERVAL_WEIGHT, EVIDENCE_WEIGHT, PULL = 0.05, 0.002, 0.0004
#: Narrower priors would forecast M3 a little better, and overrule other data.
SPREADS = {"with": (0.6, 3.0), "without": (0.3, 3.0)}


@plain_tree
class Score:
    """The mix of a forecast's MASE and its interval score. `weights` is 0 off the horizon."""

    posterior: Posterior
    future: np.ndarray
    weights: np.ndarray
    scale: np.ndarray  # It holds the centre, the unit, and 1 for a logarithm.
    mix: np.ndarray

    def __call__(self, point):
        estimator, (centre, unit, logged) = self.posterior.estimator(point), self.scale
        found = estimator.filter(jnp.pad(self.posterior.y, (0, 18), constant_values=np.nan))
        std = jnp.sqrt(found.variance + estimator.model.noise.level)
        moves = jnp.stack([logged * unit * std**2 / 2, -1.96 * std, 1.96 * std])
        values = centre + unit * (found.mean + jnp.where(self.weights > 0, moves, 0))
        mean, lower, upper = jnp.where(logged, jnp.exp(logged * values), values)
        miss = jnp.maximum(jnp.maximum(lower - self.future, self.future - upper), 0)
        terms = abs(mean - self.future), upper - lower + 40 * miss, miss == 0
        return self.mix @ jnp.stack(terms) @ self.weights


def with_earlier_ends(cases):
    def ended(case, back):
        whole, end = np.append(case.past, case.future), len(case.past) - back
        return case._replace(past=whole[:end], future=whole[end : end + len(case.future)])

    return [
        ended(case, back)
        for case in cases
        for back in EARLIER[case.kind]
        if len(case.past) - back >= max(3 * case.period, 12)
    ]


class Group:
    """Cases of one structure. Each is fitted on both scales, which alternate in the lists."""

    def __init__(self, cases, candidates):
        self.cases, self.candidates = cases, candidates
        self.rows = candidates[0].priors.rows
        self.features = np.array([c.priors.features for c in candidates])
        used = priors.WITH_SEASONS if cases[0].period > 1 else priors.WITHOUT_SEASONS
        weights = np.array([used.get(row, (0,) * 6)[:-1] for row in self.rows], float)
        self.sizes = np.array([c.priors.centres for c in candidates])
        self.sizes -= self.features @ weights.T
        self.points = np.zeros_like(self.sizes)
        self.inverse = np.tile(0.2 * np.eye(len(self.rows)), (len(candidates), 1, 1))
        self.offsets = np.array([c.jacobian + c.handicap for c in candidates])
        self.kinds = np.array([case.kind for case in cases[::2]])

    def fit(self, table, refresh):
        own = np.array([table.get(row, np.zeros(6)) for row in self.rows])
        self.spreads, centres = own[:, -1], self.sizes + self.features @ own[:, :-1].T
        self.posteriors = [
            dataclasses.replace(c.posterior, centres=centre, spreads=self.spreads)
            for c, centre in zip(self.candidates, centres, strict=True)
        ]
        batch = Batch(self.posteriors, Layout.IN_TURN)
        minima = minimize_each(batch, self.points, self.inverse, 0.003, 100)
        self.points = np.array([minimum.points[-1] for minimum in minima])
        losses = np.array([minimum.values[-1] for minimum in minima]) + self.offsets
        self.log_gain = losses[::2] - losses[1::2]
        if refresh:
            strengths, directions = np.linalg.eigh(batch.curvatures(self.points))
            self.inverse = directions / np.maximum(strengths, 0.5)[:, None] @ directions.mT

    def scores(self, mix):
        self.chosen = 2 * np.arange(len(self.kinds)) + (self.log_gain > 0)
        found = []
        for number in self.chosen:
            case, own = self.cases[number], self.candidates[number]
            future, weights = np.zeros((2, len(own.posterior.y) + 18))
            ahead = slice(len(case.past), len(case.past) + len(case.future))
            future[ahead], weights[ahead] = case.future, 1 / len(case.future)
            scale = np.array([own.centre, own.unit, bool(own.transform)])
            units = np.array([case.naive_error, case.naive_error, 1])
            found.append(Score(self.posteriors[number], future, weights, scale, mix / units))
        return Batch(found, Layout.IN_TURN)(np.arange(len(found)), self.points[self.chosen])

    def gradient(self, weights):
        """Return the gradient in each row of the table, with its spread as a logarithm."""
        weights = np.array([weights[kind] for kind in self.kinds])
        slopes = weights[:, :1] * np.nan_to_num(self.scores(np.array([1, INTERVAL_WEIGHT, 0]))[1])
        points, inverse = self.points[self.chosen], self.inverse[self.chosen]
        pulled = (inverse @ slopes[..., None])[..., 0]
        evidence, doubt = EVIDENCE_WEIGHT * weights[:, 1:], np.einsum("nkk->nk", inverse)
        by_centre = (pulled - evidence * points) / np.where(self.spreads, self.spreads, 1)
        by_spread = 2 * pulled * points + evidence * (1 - points**2 - doubt)
        rows = np.column_stack([by_centre.T @ self.features[self.chosen], by_spread.sum(0)])
        return dict(zip(self.rows, rows, strict=True))


def by_kind(groups, mix):
    values = np.concatenate([group.scores(np.array(mix))[0] for group in groups])
    kinds = np.concatenate([group.kinds for group in groups])
    return {kind: values[kinds == kind].mean() for kind in m3.KINDS if kind in kinds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=32)
    parser.add_argument("seasons", choices=SHARES)
    options = parser.parse_args()
    rounds, shares = options.rounds, SHARES[options.seasons]
    usual = [case for case in m3.cases((1,)) if case.kind in shares]
    cases = [c for c in with_earlier_ends(usual) if min(c.past) > 0 for _ in range(2)]
    every = [
        next(candidates(prepare(case.past, None, [case.period], None, None), transform))
        for case in cases[::2]
        for transform in (None, "log")
    ]
    groups = [
        Group([cases[i] for i in numbers], [every[i] for i in numbers])
        for numbers in same_shaped([c.posterior for c in every])
    ]
    start = np.array([[centre, 0, 0, 0, 0, np.log(spread)] for centre, spread in GUESSES.values()])
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, rounds, 0.1), b1=0.6, b2=0.9)
    free, state = start, optimizer.init(start)
    counts = {kind: sum(np.sum(group.kinds == kind) for group in groups) for kind in shares}
    for number in range(rounds + 1):
        table = dict(zip(GUESSES, np.c_[free[:, :-1], np.exp(free[:, -1])], strict=True))
        for group in groups:
            group.fit(table, refresh=number % 4 == 0)
        if number % 8 == 0:
            errors = by_kind(groups, [1, 0, 0])
            print(
                number,
                {kind: np.round(e, 4).tolist() for kind, e in errors.items()},
                flush=True,
            )
        if number == rounds:
            break
        weights = {k: np.array([1 / errors[k], 1]) * shares[k] / counts[k] for k in shares}
        found = [group.gradient(weights) for group in groups]
        gradient = np.array([sum(own.get(row, np.zeros(6)) for own in found) for row in GUESSES])
        gradient = (gradient + PULL * (free - start)) * [[row not in HELD] for row in GUESSES]
        update, state = optimizer.update(gradient, state)
        free = free + np.asarray(update)
        free[:, -1] = np.clip(free[:, -1], *np.log(SPREADS[options.seasons]))
    for row in filter(None, dict.fromkeys(row for group in groups[::-1] for row in group.rows)):
        values = table[row]
        print(f'    "{row}": {tuple(np.round(values, 2).tolist())},')
    measures = {"MASE": [1, 0, 0], "95% intervals hold": [0, 0, 1]}
    rows = [
        [name, *(f"{e:.3f}" for e in by_kind(groups, mix).values())]
        for name, mix in measures.items()
    ]
    print_table(["", *errors], rows)


main()
