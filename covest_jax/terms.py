"""The continuous estimators' equations, as terms for `diffrax.diffeqsolve`."""

from covest_jax.continuous.terms import (
    FilterState,
    FilterTerm,
    FixedPointState,
    FixedPointTerm,
    RiccatiTerm,
)

__all__ = ["FilterState", "FilterTerm", "FixedPointState", "FixedPointTerm", "RiccatiTerm"]
