"""Time the product beside its peers: `python -m experiments.benchmarks [RACE ...]`."""

import argparse
import functools
import importlib.metadata
import itertools
import platform

import jax
import numpy as np

import experiments.common  # noqa: F401  (It turns on float64.)
from experiments.benchmarks import by_hand, filters, first_answers, likelihoods, timing, tuning

RACES = {
    "likelihood": likelihoods.likelihood,
    "gradient": likelihoods.gradient,
    "eight-states": likelihoods.eight_states,
    "48-states": filters.many_states,
    "fit": likelihoods.whole_fit,
    "new-lengths": first_answers.new_lengths,
    "filter": lambda: filters.trials("filter"),
    "smoother": lambda: filters.trials("smooth"),
    "filter-jit": lambda: tuning.transformed("filter", vmapped=False),
    "smoother-jit": lambda: tuning.transformed("smooth", vmapped=False),
    "filter-vmap": lambda: tuning.transformed("filter", vmapped=True),
    "mse-gradient": tuning.mse_gradient,
    "mse-in-fit": tuning.mse_fit,
    "detector": tuning.detector,
    "study": tuning.study,
    "autoregression": filters.autoregression,
    "continuous": filters.continuous,
    "command-cold": lambda: first_answers.command(keeps_cache=False),
    "command-warm": lambda: first_answers.command(keeps_cache=True),
}
RACES |= {
    name: functools.partial(by_hand.own_update, name) for name in ("gate", "huber", "network")
}
for kind, states, batch in itertools.product(("compile", "tracker"), (4, 9), ("", "-batch")):
    race = functools.partial(by_hand.gradient, states, bool(batch), kind == "compile")
    RACES[f"{kind}-{states}{batch}"] = race
PACKAGES = "jax", "celerite2", "tinygp", "dynamax", "statsmodels", "diffrax"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"some of {', '.join(RACES)}; by default all")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=float, default=8, help="after which a slow race stops")
    options = parser.parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"{jax.devices()[0].device_kind}, Python {platform.python_version()}, {versions}\n")
    columns = "Race", "covest_jax", "Fastest peer", "Speed-up", "Quartiles", "First call, peer's"
    print("|", " | ".join(columns), "|\n|" + " --- |" * len(columns))
    for name in options.races or RACES:
        times = timing.run(RACES[name](), options.rounds, options.seconds)
        ours = times.pop("covest_jax")
        peer = min(times, key=lambda own: np.median(times[own].rounds))
        # A ratio within one round is safe from the machine's drift.
        low, middle, high = np.quantile(times[peer].rounds / ours.rounds, (0.25, 0.5, 0.75))
        own, other = (f"{1e3 * np.median(t.rounds):,.1f} ms" for t in (ours, times[peer]))
        cells = name, own, f"{peer} {other}", f"{middle:.2f}x", f"{low:.2f} to {high:.2f}"
        print(
            "|", " | ".join(cells), f"| {ours.first:.1f} s, {times[peer].first:.1f} s |", flush=True
        )


main()
