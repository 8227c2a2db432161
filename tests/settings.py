"""Importing this sets a process up for one of two lanes of tests.

By default it is in float64, and quick to compile. With `COVEST_TEST_LANE=float32`, JAX's types and
XLA's optimizations stay as users have them.
"""

import contextlib
import gc
import os

# Each core has a worker, so further threads of BLAS would only wait for it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

import covest_jax  # noqa: F401  (It sets XLA's flag before the backend starts.)

LANE = os.environ.get("COVEST_TEST_LANE", "float64")
if LANE not in ("float32", "float64"):
    raise ValueError(f"COVEST_TEST_LANE must be float32 or float64, got {LANE!r}.")
jax.config.update("jax_enable_x64", LANE == "float64")
jax.config.update("jax_traceback_in_locations_limit", 0)
with contextlib.suppress(AttributeError, ImportError):
    from jaxlib import _jax

    _jax.set_tracebacks_enabled(False)
# Each core has a worker, so compiling a program in parts gains nothing.
flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if LANE == "float64":
    # The tests run on short records, so nearly all their time goes to tracing and compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA's older emitters compile in two thirds of the time.
        flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags).strip()
# JAX's caches hold millions of objects, which each full collection would visit.
gc.set_threshold(500_000, 50, 100)
