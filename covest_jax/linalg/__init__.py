"""Matrices specialized by structure, so that each recursion is written once.

Every form has `@`, `+`, `-`, `.T` and `scaled`, and may vary in time:

- `Unrolled` holds a small matrix as separate numbers, and skips zeros and ones.
- `Dense` holds one array.
- `BlockDiagonal` holds the transition of a sum of kernels.
- `Companion` holds that of an autoregression.
"""

from covest_jax.linalg.building import (
    Form,
    as_matrix,
    block_diagonal,
    columns,
    form_for,
    form_of,
    form_of_step,
    kron,
    on_diagonal,
    padded,
    plus,
    row_kron,
    rowwise,
    selection,
    side_by_side,
    stacked,
)
from covest_jax.linalg.elimination import Factor, eliminate, negligible, reciprocal, solve_lower
from covest_jax.linalg.factor import inverse, semidefinite_root, whiten
from covest_jax.linalg.loops import (
    SLOW_TURNS,
    Fixed,
    in_segments,
    map_matrices,
    over_times,
    scan,
    take,
    varies,
    where,
)
from covest_jax.linalg.matrix import Dense, Matrix, Unrolled, larger
from covest_jax.linalg.structured import BlockDiagonal, Companion
from covest_jax.linalg.windows import following_windows, products_before
