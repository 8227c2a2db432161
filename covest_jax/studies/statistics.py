"""Sums over trials, and the statistics that follow from them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

PerTime = Float[np.ndarray, "N ..."]

_Z95 = 1.959963984540054


def trial_sums(
    errors: Float[Array, "trials N ..."],
    variances: Float[Array, "trials N ..."],
    baseline: Float[Array, "trials N ..."],
    counted: Bool[Array, " trials"],
) -> dict[str, Array]:
    """`baseline` holds the first estimator's errors on the same draws."""
    within = tuple(range(1, errors.ndim))
    overall = jnp.mean(errors**2, within)
    difference = overall - jnp.mean(baseline**2, within)
    terms = {
        "error": errors,
        "error_squared": errors**2,
        "error_fourth": errors**4,
        "variance": variances,
        "covered": errors**2 <= _Z95**2 * variances,
        "overall_squared": overall**2,
        "difference": difference,
        "difference_squared": difference**2,
    }
    return {
        name: jnp.where(counted.reshape(-1, *(1,) * (term.ndim - 1)), term, 0.0).sum(0)
        for name, term in terms.items()
    }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """An estimator's errors over many trials. The arrays are shaped like its `.variance`.

    Attributes:
        mse, standard_error: the mean squared error at each time, and its own error.
        bias, bias_standard_error: the same for the mean of estimate minus truth.
        variance: the error variance that the estimator claims, on average.
        coverage: how often its 95% interval held the truth.
        overall_mse, overall_standard_error: the MSE averaged over time.
        difference, difference_standard_error: `overall_mse` less that of the study's first
            estimator. The draws are shared, so this is far surer than either MSE.
    """

    trials: int
    mse: PerTime
    standard_error: PerTime
    bias: PerTime
    bias_standard_error: PerTime
    variance: PerTime
    coverage: PerTime
    overall_mse: float
    overall_standard_error: float
    difference: float
    difference_standard_error: float

    @staticmethod
    def of(sums: dict[str, np.ndarray], trials: int) -> "Study":
        means = {name: total / trials for name, total in sums.items()}

        def standard_error(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(mean_square - mean**2, 0) / (trials - 1))

        mse, bias, difference = means["error_squared"], means["error"], means["difference"]
        return Study(
            trials,
            mse,
            standard_error(mse, means["error_fourth"]),
            bias,
            standard_error(bias, mse),
            means["variance"],
            means["covered"],
            float(mse.mean()),
            float(standard_error(mse.mean(), means["overall_squared"])),
            float(difference),
            float(standard_error(difference, means["difference_squared"])),
        )

    @property
    def calibration(self) -> PerTime:
        """The MSE over the claimed variance: 1 when the error bars are honest."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.mse == self.variance, 1.0, self.mse / self.variance)

    def __repr__(self) -> str:
        return (
            f"Study of {self.trials:,} trials: MSE {self.overall_mse:.5g} ± "
            f"{self.overall_standard_error:.2g}, claimed variance {self.variance.mean():.5g}, "
            f"bias {self.bias.mean():.2g}; 95% intervals cover {self.coverage.mean():.1%}."
        )
