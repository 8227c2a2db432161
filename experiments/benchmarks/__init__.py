"""Speed and memory, beside the peers."""

import experiments.common  # noqa: F401  (float64 and XLA's flag, for the peers too)
