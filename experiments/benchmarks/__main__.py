"""Time the product beside its peers: `python -m experiments.benchmarks [RACE ...]`."""

import argparse
import importlib.metadata
import platform

import jax

from covest_jax import plots
from experiments.benchmarks import filters, likelihoods, timing
from experiments.common import save

RACES = {
    "likelihood": likelihoods.likelihood,
    "gradient": likelihoods.gradient,
    "filter": lambda: filters.trials("filter"),
    "smoother": lambda: filters.trials("smooth"),
    "autoregression": filters.autoregression,
    "continuous": filters.continuous,
    "eight-states": likelihoods.eight_states,
    "fit": likelihoods.whole_fit,
    "filter+variances": lambda: filters.trials("filter", variances=True),
    "smoother+variances": lambda: filters.trials("smooth", variances=True),
    "continuous+variances": lambda: filters.continuous(variances=True),
}
# The speed-up that a race must reach, and the one that it aims at.
TARGETS = {
    "likelihood": (2, 5),
    "gradient": (2.5, 10),
    "filter": (3, 8),
    "smoother": (3, 8),
    "autoregression": (8, 30),
    "continuous": (8, 25),
    "eight-states": (1, 3),
    "fit": (2, 8),
}
PACKAGES = "jax", "celerite2", "tinygp", "dynamax", "statsmodels", "diffrax"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"some of {', '.join(RACES)}; by default all")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--chart", action="store_true", help="redraw docs/figures/speed.png")
    options = parser.parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"Python {platform.python_version()}, {versions}\n")
    columns = "Race", "covest_jax", "Peers", "Speed-up", "Bar, goal", "Limit", "First call"
    print("|", " | ".join(columns), "|\n|" + " --- |" * len(columns))
    speed_ups = {}
    for name in options.races or RACES:
        race = RACES[name]()
        times = timing.run(race, options.rounds)
        ours, limit = times.pop("covest_jax"), times.pop("limit")
        peers = ", ".join(f"{peer} {t.median * 1e3:.1f} ms" for peer, t in times.items())
        compiled = [t for peer, t in times.items() if peer not in ("celerite2", "statsmodels")]
        firsts = " / ".join(f"{t.first:.2f}" for t in compiled)
        speed_ups[name] = speed_up = min(t.median for t in times.values()) / ours.median
        target = ""
        if name in TARGETS:
            bar, goal = TARGETS[name]
            target = f"{bar}x, {goal}x" + (": **missed**" if speed_up < bar else "")
        print(
            f"| {name} | {ours.median * 1e3:.1f} ms | {peers} | {speed_up:.2f}x | {target} "
            f"| {race.limit[0]} {limit.median * 1e3:.1f} ms | {ours.first:.2f} s ({firsts}) |",
            flush=True,
        )
    if options.chart:
        draw(speed_ups)


def draw(speed_ups: dict[str, float]) -> None:
    figure, ax = plots.new_figure(width=7, height=4)
    ax.barh([f"{name}: {ratio:.1f}x" for name, ratio in speed_ups.items()], speed_ups.values())
    bars = {row: TARGETS[name][0] for row, name in enumerate(speed_ups) if name in TARGETS}
    ax.plot(list(bars.values()), list(bars), "|", color="crimson", markersize=14, label="bar")
    ax.legend(loc="lower right")
    ax.axvline(1, color="black", linewidth=1)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.set(xlabel="times as fast as the fastest peer", title=f"JAX {jax.__version__}")
    save(figure, "speed.png")


main()
