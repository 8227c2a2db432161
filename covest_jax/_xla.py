"""The one XLA setting that the library changes."""

import os

_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_BYTES = 65536


def allow_larger_fused_loops() -> None:
    """Let XLA's CPU backend compile each recursion as a single kernel.

    Above its default threshold XLA dispatches every operation of every step on its
    own, which is tens of times slower. It reads the setting when the backend starts.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("COVEST_KEEP_XLA_FLAGS", "0") != "0" or _OPTION in flags:
        return
    option = f"{_OPTION}={_BYTES}"
    if _FLAG in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_FLAG, f"{_FLAG}{option},")
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}{option}".strip()
