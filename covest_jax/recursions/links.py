"""Links: how an estimator passes from one time to the next.

Filtering needs `advance`. All smoothing needs just three more things of a step: Ψ,
which carries an error in the previous state through it, and the evidence η and the
information J that the step's sample holds about that error.
"""

from typing import Any, NamedTuple, Protocol

from covest_jax.algebra import Matrix


class Link(Protocol):
    def advance(self, state: Matrix, sample: Matrix) -> tuple[Matrix, Matrix]:
        """The next state, and the residual from which `evidence` follows."""

    def pull(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        """Ψᵀ adjoint, plus η when the residual is given."""

    def information(self) -> Matrix:
        """J."""


class KalmanLink(NamedTuple):
    """A prediction, then an update by one sample whose channels are decorrelated."""

    transition: Matrix
    offset: Matrix
    whitener: Matrix | None
    observation: Matrix  # whitened
    gain: Matrix
    precision: Matrix  # a column; 0 for a channel that is missing

    def advance(self, state: Matrix, sample: Matrix) -> tuple[Matrix, Matrix]:
        state, centred = self.transition @ state, sample - self.offset
        if self.whitener is not None:
            centred = self.whitener @ centred
        innovation = centred - self.observation @ state
        return state + self.gain @ innovation, innovation

    def pull(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        explained = self.gain.T @ adjoint
        if residual is not None:
            explained = explained - self.precision * residual
        return self.transition.T @ (adjoint - self.observation.T @ explained)

    def information(self) -> Matrix:
        seen = self.observation @ self.transition
        return (seen.T @ (self.precision * seen)).symmetric()


class AffineLink(NamedTuple):
    """A step given by its matrices. Those that no later pass needs are left out."""

    offset: Any = None
    transition: Any = None
    gain: Any = None
    backward: Any = None  # Ψᵀ
    state_evidence: Any = None
    sample_evidence: Any = None
    information_matrix: Any = None

    def advance(self, state: Matrix, sample: Matrix) -> tuple[Matrix, Any]:
        centred, evidence = sample - self.offset, None
        if self.backward is not None:
            evidence = self.state_evidence @ state + self.sample_evidence @ centred
        return self.transition @ state + self.gain @ centred, evidence

    def pull(self, adjoint: Matrix, residual: Matrix | None = None) -> Matrix:
        pulled = self.backward @ adjoint
        return pulled if residual is None else pulled + residual

    def information(self) -> Matrix:
        return self.information_matrix
