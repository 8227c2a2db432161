"""Matrices specialized by structure, so that each recursion is written once.

Every form has `@`, `+`, `-`, `.T` and `scaled`, and may vary in time:

- `Entries` holds a small matrix as separate numbers, and skips zeros and ones.
- `Dense` holds one array.
- `BlockDiagonal` holds the transition of a sum of kernels.
- `Companion` holds that of an autoregression.
"""

from covest_jax.algebra.blocks import BlockDiagonal
from covest_jax.algebra.building import (
    Form,
    as_matrix,
    block_diagonal,
    form_for,
    kron,
    row_kron,
    side_by_side,
)
from covest_jax.algebra.companion import Companion
from covest_jax.algebra.factors import inverse, semidefinite_root, whiten
from covest_jax.algebra.looping import (
    SLOW_TURNS,
    map_matrices,
    over_times,
    scan,
    select,
    take,
    varies,
)
from covest_jax.algebra.matrices import Dense, Entries, Matrix

__all__ = [
    "SLOW_TURNS",
    "BlockDiagonal",
    "Companion",
    "Dense",
    "Entries",
    "Form",
    "Matrix",
    "as_matrix",
    "block_diagonal",
    "form_for",
    "inverse",
    "kron",
    "map_matrices",
    "over_times",
    "row_kron",
    "scan",
    "select",
    "semidefinite_root",
    "side_by_side",
    "take",
    "varies",
    "whiten",
]
