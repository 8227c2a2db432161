"""Timing the product and its peers in turn."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Work = Callable[[], Any]


class Race(NamedTuple):
    """`limit` is what the machine allows: a copy, or a chain of dependent operations."""

    product: Work
    peers: dict[str, Work]
    limit: tuple[str, Work]
    tolerance: float = 1e-8
    #: Peers that are timed, but whose results are known to be wrong.
    unchecked: tuple[str, ...] = ()


class Times(NamedTuple):
    first: float
    median: float


def timed(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def run(race: Race, rounds: int) -> dict[str, Times]:
    """Check that the results agree, then take the median of alternating rounds."""
    runners = {"covest_jax": race.product, **race.peers, "limit": race.limit[1]}
    first, results = {name: [] for name in runners}, {}
    for name, work in 3 * list(runners.items()):
        jax.clear_caches()  # no runner inherits what an earlier one traced
        seconds, results[name] = timed(work)
        first[name].append(seconds)
    for name in set(race.peers) - set(race.unchecked):
        pairs = zip(*(jax.tree.leaves(results[n]) for n in ("covest_jax", name)), strict=True)
        for ours, theirs in pairs:
            difference = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
            if not difference <= race.tolerance:
                raise AssertionError(f"{name} differs by {difference:.1e} of its largest value.")
    del results
    later = [[timed(work)[0] for work in runners.values()] for _ in range(rounds + 1)]
    medians = zip(runners, np.median(later[1:], axis=0), strict=True)
    return {name: Times(np.median(first[name]), median) for name, median in medians}
