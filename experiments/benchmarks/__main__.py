"""Time the product beside its peers: `python -m experiments.benchmarks [RACE ...]`."""

import argparse
import importlib.metadata
import platform

import jax

import covest_jax  # noqa: F401  (sets XLA's flag, for the peers too, before the backend starts)

jax.config.update("jax_enable_x64", True)

from experiments.benchmarks import filters, likelihoods, timing  # noqa: E402

RACES = {
    "likelihood": likelihoods.likelihood,
    "gradient": likelihoods.gradient,
    "filter": filters.filter_trials,
    "smoother": filters.smooth_trials,
    "autoregression": filters.autoregression,
    "continuous": filters.continuous,
    "eight-states": likelihoods.eight_states,
    "fit": likelihoods.whole_fit,
}
PACKAGES = "jax", "celerite2", "tinygp", "dynamax", "statsmodels", "diffrax"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"some of {', '.join(RACES)}; by default all")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"Python {platform.python_version()}, {versions}\n")
    print("| Race | covest_jax | Peers | Speed-up | Limit | First call: ours, JAX peers' |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in options.races or RACES:
        race = RACES[name]()
        times = timing.run(race, options.rounds)
        ours, limit = times.pop("covest_jax"), times.pop("limit")
        peers = ", ".join(f"{peer} {t.median * 1e3:.1f} ms" for peer, t in times.items())
        compiled = [t for peer, t in times.items() if peer not in ("celerite2", "statsmodels")]
        firsts = " / ".join(f"{t.first:.2f}" for t in compiled)
        speed_up = min(t.median for t in times.values()) / ours.median
        print(
            f"| {name} | {ours.median * 1e3:.1f} ms | {peers} | {speed_up:.1f}x "
            f"| {race.limit[0]} {limit.median * 1e3:.1f} ms | {ours.first:.2f}, {firsts} s |",
            flush=True,
        )


main()
