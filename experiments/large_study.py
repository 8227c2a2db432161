"""A large study of a wrong filter, against its exact error: `large_study [TRIALS]`."""

import resource
import sys
import time

import covest_jax as cj
from covest_jax import kernels
from experiments.common import KEY


def main() -> None:
    trials, grid = int(sys.argv[1]) if sys.argv[1:] else 1_000_000, cj.Grid(step=0.1, length=200)
    true = cj.Model(kernels.Matern32(variance=1.0, scale=2.0), cj.White(0.05), p=0.8)
    wrong = cj.Discrete(cj.Model(kernels.Exponential(variance=1.0, scale=1.0), cj.White(0.2)))
    start = time.perf_counter()
    study = cj.monte_carlo(wrong, true, grid, trials=trials, key=KEY)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    distances = (study.mse - cj.expected_mse(wrong, true, grid)) / study.standard_error
    print(study, f"{seconds:.0f} s, peak memory {peak / 2**20:.2f} GiB.", sep="\n")
    print(f"It is at most {abs(distances).max():.2f} standard errors from the exact MSE.")


if __name__ == "__main__":
    main()
