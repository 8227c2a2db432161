"""Differentiable filtering, smoothing and prediction from covariances, on JAX.

The public names are listed in `__init__.pyi` and load on first use, so that the
command line answers `--help` without importing JAX.
"""

import lazy_loader

from covest_jax._xla import allow_larger_fused_loops

allow_larger_fused_loops()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
