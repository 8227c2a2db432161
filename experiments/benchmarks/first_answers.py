"""Races in which tracing and compiling count: a whole command, and fits of new lengths."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import celerite2
import numpy as np
import pandas as pd
import scipy.optimize

import covest_jax as cj
from experiments.benchmarks.likelihoods import MATERN, celerite_likelihood, estimator
from experiments.benchmarks.timing import Race

_STATSMODELS = """
import sys, pandas as pd, statsmodels.api as sm
y = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).iloc[:, 0].asfreq("MS")
fit = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12).fit(disp=False)
fit.get_prediction(0, len(y) + 11, information_set="smoothed").summary_frame().to_csv(sys.stdout)
"""


def command(keeps_cache: bool) -> Race:
    """Each round has a file of another length, from 105 months up."""
    folder, rounds = tempfile.TemporaryDirectory(), itertools.count()
    path = Path(folder.name, "sales.csv")

    def ours() -> None:
        k = np.arange(105 + (number := next(rounds)) % 12)
        sales = (
            100 + 0.3 * k + 8 * np.sin(np.pi * k / 6) + np.random.default_rng(0).normal(size=len(k))
        )
        pd.Series(
            sales, pd.date_range("2015", periods=len(k), freq="MS", name="month"), name="sales"
        ).to_csv(path)
        cache = {"XDG_CACHE_HOME": str(Path(folder.name, str(0 if keeps_cache else number)))}
        line = [sys.executable, "-m", "covest_jax", "smooth", str(path), "--forecast", "12"]
        subprocess.run(line, env=os.environ | cache, capture_output=True, check=True)

    def peer() -> None:
        subprocess.run([sys.executable, "-c", _STATSMODELS, path], capture_output=True, check=True)

    return Race(ours, {"statsmodels": peer})


def new_lengths() -> Race:
    """Each round fits 20 series of lengths from 200 to 300 that no earlier round had."""
    rng, start = np.random.default_rng(0), MATERN + np.log([3.0, 0.3, 3.0])
    t = np.cumsum(rng.uniform(0.01, 0.19, 300))
    y = np.linalg.cholesky(
        np.asarray(estimator(MATERN).model.signal(t, t)) + 0.05 * np.eye(300)
    ) @ rng.normal(size=300)
    lengths = rng.permutation(np.arange(200, 300)).reshape(5, 20)
    own, other = itertools.cycle(lengths), itertools.cycle(lengths)

    def peer_fit(n: int) -> float:
        return scipy.optimize.minimize(
            lambda logs: -celerite_likelihood(celerite2, np.exp(logs), y[:n], t[:n]),
            start,
            method="L-BFGS-B",
        ).fun

    peers = {"celerite2 + SciPy": lambda: np.array([peer_fit(n) for n in next(other)])}
    return Race(
        lambda: np.array([cj.fit(estimator(start), y[:n], t[:n]).loss for n in next(own)]),
        peers,
        1e-4,
    )
