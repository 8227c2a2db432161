import gc
import os

import jax

import covest_jax  # noqa: F401  (sets XLA's flag before the backend starts)

jax.config.update("jax_enable_x64", True)
# The tests run on short records, so nearly all their time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 1)
if jax.__version_info__ < (0, 11):  # XLA's older emitters compile in two thirds of the time
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
# JAX's caches hold millions of objects, which each full collection would visit.
gc.set_threshold(100_000, 50, 100)
