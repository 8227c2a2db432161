"""The XLA settings that the library changes."""

import os
import sys
import warnings
from pathlib import Path

_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_BYTES = 131072


def _keeps_flags() -> bool:
    return os.environ.get("COVEST_KEEP_XLA_FLAGS", "0") != "0"


def _flags() -> str | None:
    """Read XLA_FLAGS, or the file that it names. XLA itself reports a file that cannot be read."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    try:
        return Path(flags).read_text().strip() if flags and not flags.startswith("--") else flags
    except (OSError, ValueError):
        return None


def allow_larger_fused_loops() -> None:
    """Let XLA's CPU backend compile each recursion as a single kernel.

    Above its default threshold XLA dispatches every operation of every step on its
    own, which is tens of times slower. It reads the setting when the backend starts.
    """
    flags = _flags()
    if _keeps_flags() or flags is None or _OPTION in flags:
        return
    if "jax" in sys.modules:
        from covest_jax.core.unstable import backend_has_started

        if backend_has_started():
            message = (
                "JAX started before covest_jax was imported, so long recursions may run ten times "
                "slower. Import covest_jax before the first JAX computation, or set "
                "COVEST_KEEP_XLA_FLAGS=1 to silence this."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    option = f"{_OPTION}={_BYTES}"
    if _FLAG in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_FLAG, f"{_FLAG}{option},")
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}{option}".strip()


def compiler_options(jax_version: tuple[int, ...]) -> dict[str, int]:
    """Choose options for the estimators' own programs. XLA refuses one that it has dropped."""
    options = {
        # Batches run up to a quarter faster, where the processor has such vectors.
        "xla_cpu_prefer_vector_width": (512, (0, 13)),
        # The older emitters compile in two thirds of the time.
        "xla_cpu_use_fusion_emitters": (False, (0, 11)),
    }
    return {
        name: value
        for name, (value, until) in options.items()
        if jax_version < until and not _keeps_flags() and name not in (_flags() or "")
    }
