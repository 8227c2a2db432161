"""Vector signals made from scalar ones."""

from covest_jax.core.arrays import Values
from covest_jax.core.parameters import parameter, unnamed_field
from covest_jax.core.times import Clock
from covest_jax.kernels.base import Kernel, as_parts
from covest_jax.kernels.block import Block
from covest_jax.linalg import Dense


class Mixture(Kernel):
    """The vector signal `weights @ z`, for independent scalar signals z.

    Args:
        parts: the kernel of each z.
        weights: a matrix of shape `(outputs, parts)`.
    """

    parts: tuple[Kernel, ...] = unnamed_field(converter=as_parts)
    weights: Values = parameter("real", "amplitude", scalar=False)

    def validate(self) -> None:
        if any(part.shape for part in self.parts):
            raise ValueError("Mixture's parts must be kernels of scalar signals.")
        if self.weights.ndim != 2 or self.weights.shape[1] != len(self.parts):
            raise ValueError(
                f"Mixture's weights must have shape (outputs, {len(self.parts)}), "
                f"a column for each part, got {self.weights.shape}."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.weights.shape[-2],)

    def _repeated(self, learnt: set[str], scalable: list[str]) -> tuple[list[str], list[str]]:
        return [], scalable if "weights" in learnt else []

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        return [
            block.mixed(Dense(self.weights[:, j, None]))
            for j, part in enumerate(self.parts)
            for block in part.blocks(clock, step)
        ]
