"""What a loop keeps of each step, so that other trials and the smoothers can pass through it.

`advance` takes a mean forward. `backward` takes a smoother's vector back, and `spread` is what the
step adds to the smoother's spread, as `beliefs.Backward` describes.
"""

from typing import Any, NamedTuple

from covest_jax.kalman.beliefs import Spread, whitened
from covest_jax.linalg import Matrix, plus


class KalmanPassage(NamedTuple):
    """A prediction, then an update with a known gain, which is all that `Plain` needs kept."""

    transition: Matrix
    offset: Matrix
    observation: Matrix
    drive: Matrix | None
    whitener: Matrix | None
    gain: Matrix
    precision: Matrix
    #: Any other step also keeps the parts of its `Backward`. `pull` weighs the residual. An update
    #: that is not linear has none, and gives the pull itself as its residual.
    passing: Matrix | None = None
    pull: Matrix | None = None
    added: Spread | None = None

    def advance(self, mean: Matrix, sample: Matrix) -> tuple[Matrix, Matrix]:
        """Return the next mean of the state, and the residual."""
        predicted = plus(self.transition @ mean, self.drive)
        residual = whitened(self.whitener, sample - self.offset - self.observation @ predicted)
        return predicted + self.gain @ residual, residual

    def centred(self, constant: Matrix | None = None) -> "KalmanPassage":
        """Serve samples whose offset is removed, which may come as many columns.

        Known inputs drive the columns that the row `constant` picks, or none of them.
        """
        drive = self.drive and constant and self.drive @ constant
        return self._replace(offset=self.offset.scaled(0), drive=drive)

    def backward(self, vector: Matrix, residual: Matrix | None = None) -> Matrix:
        """Without the residual, this gives `passing @ vector` alone."""
        if self.passing is not None:
            return plus(self.passing @ vector, residual and whitened(self.pull, residual))
        explained = self.gain.T @ vector
        explained = explained if residual is None else explained - self.precision * residual
        explained = whitened(self.whitener and self.whitener.T, explained)
        return self.transition.T @ (vector - self.observation.T @ explained)

    def spread(self) -> Spread:
        if self.added is not None:
            return self.added
        seen = whitened(self.whitener, self.observation @ self.transition)
        return (seen.T @ (self.precision * seen)).symmetric()


class AffinePassage(NamedTuple):
    """A step in continuous time, given by its matrices. Those that no pass needs are left out.

    Its residual is the pull itself, which is linear in the previous mean and the centred sample.
    """

    offset: Any = None
    transition: Any = None
    gain: Any = None
    passing: Any = None
    state_information: Any = None
    sample_information: Any = None
    information: Any = None

    def advance(self, mean: Matrix, sample: Matrix) -> tuple[Matrix, Any]:
        centred, residual = sample - self.offset, None
        if self.passing is not None:
            residual = self.state_information @ mean + self.sample_information @ centred
        return self.transition @ mean + self.gain @ centred, residual

    def centred(self, constant: Matrix | None = None) -> "AffinePassage":
        return self._replace(offset=self.offset.scaled(0))

    def backward(self, vector: Matrix, residual: Matrix | None = None) -> Matrix:
        return plus(self.passing @ vector, residual)

    def spread(self) -> Spread:
        return self.information


Passage = KalmanPassage | AffinePassage
