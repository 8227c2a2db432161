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
PACKAGES = "jax", "celerite2", "tinygp", "dynamax", "statsmodels", "diffrax"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"some of {', '.join(RACES)}; by default all")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--chart", action="store_true", help="redraw docs/figures/speed.png")
    options = parser.parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"Python {platform.python_version()}, {versions}\n")
    print("| Race | covest_jax | Peers | Speed-up | Limit | First call: ours, JAX peers' |")
    print("| --- | --- | --- | --- | --- | --- |")
    speed_ups = {}
    for name in options.races or RACES:
        race = RACES[name]()
        times = timing.run(race, options.rounds)
        ours, limit = times.pop("covest_jax"), times.pop("limit")
        peers = ", ".join(f"{peer} {t.median * 1e3:.1f} ms" for peer, t in times.items())
        compiled = [t for peer, t in times.items() if peer not in ("celerite2", "statsmodels")]
        firsts = " / ".join(f"{t.first:.2f}" for t in compiled)
        speed_ups[name] = speed_up = min(t.median for t in times.values()) / ours.median
        print(
            f"| {name} | {ours.median * 1e3:.1f} ms | {peers} | {speed_up:.1f}x "
            f"| {race.limit[0]} {limit.median * 1e3:.1f} ms | {ours.first:.2f}, {firsts} s |",
            flush=True,
        )
    if options.chart:
        draw(speed_ups)


def draw(speed_ups: dict[str, float]) -> None:
    figure, ax = plots.new_figure(width=7, height=3.5)
    ax.bar_label(ax.barh(list(speed_ups), list(speed_ups.values())), fmt="%.1fx", padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.set(xlabel="times as fast as the fastest peer", title=f"JAX {jax.__version__}")
    save(figure, "speed.png")


main()
