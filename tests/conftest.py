import jax

import covest_jax  # noqa: F401  (sets XLA's flag before the backend starts)

jax.config.update("jax_enable_x64", True)
# The tests run on short records, so nearly all their time goes to compiling.
jax.config.update("jax_disable_most_optimizations", True)
