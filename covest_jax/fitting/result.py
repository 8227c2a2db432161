"""The result of a fit."""

import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float

from covest_jax.core.arrays import Numbers, whole_number
from covest_jax.core.calendar import future_times
from covest_jax.core.parameters import named_modules, show
from covest_jax.core.times import Times
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.verbs import LogLikelihood
from covest_jax.fitting.data import Series
from covest_jax.fitting.forecast import Forecast, forecast_of
from covest_jax.fitting.inference import Uncertainty
from covest_jax.fitting.losses import Likelihood, Priors, sample_count
from covest_jax.fitting.parameters import networks_of
from covest_jax.fitting.residuals import ResidualChecks
from covest_jax.fitting.structure import Coefficient
from covest_jax.kernels.base import diffuse_names


def table(rows: list[list[str]]) -> list[str]:
    """Lay out rows as lines, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


class _Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` found. Print it, or its `summary()`.

    Attributes:
        estimator: the estimator with the learnt values.
        loss: the final loss. For a likelihood, it is minus `estimator.log_likelihood` of all the
            data, unless `loss_name` says that it is marginal or a posterior.
        loss_name: what the loss is, in words.
        converged: whether the search ended at a minimum within `max_steps`.
        history: the loss at the start and after each step. With batches or fresh trials, only
            its first and last entries are measured on the same trials.
        parameters: the learnt values, by name.
        start: their values before the fit.
        path: their values at each entry of `history`.
        runaway: those whose best value is an end of their range, and that end.
        unidentified: those that the data do not determine.
        notes: all that deserves a remark, as sentences.
        coefficients: each regressor's `.estimate` and `.standard_error`, by name.
        priors: the log-densities that were added to the likelihood, by name.
    """

    estimator: Estimator
    loss: float
    loss_name: str
    converged: bool
    history: Float[np.ndarray, " steps+1"]
    parameters: dict[str, np.ndarray]
    start: dict[str, np.ndarray]
    path: dict[str, np.ndarray]
    runaway: dict[str, float]
    unidentified: list[str]
    notes: list[str]
    data: list[Series]
    _uncertainty: Uncertainty | Callable[[], Uncertainty] | None
    coefficients: dict[str, Coefficient] = dataclasses.field(default_factory=dict, kw_only=True)
    priors: Priors = dataclasses.field(default_factory=dict, kw_only=True)
    #: It gives the lines in plain words with which an automatic model's summary begins.
    _findings: Callable[["FitResult"], list[str]] | None = dataclasses.field(
        default=None, kw_only=True
    )

    @staticmethod
    def failed(reason: str) -> "FitResult":
        """Stand in for one series among many that cannot be fitted. It has no estimator."""
        nothing: Any = None
        return FitResult(
            nothing, np.nan, "", False, np.array([np.nan]), {}, {}, {}, {}, [], [reason], [], None
        )

    def forecast(
        self,
        steps: int | None = None,
        *,
        at: Times = None,
        level: float = 0.95,
        inputs: Numbers | None = None,
    ) -> Any:
        """Forecast future samples, noise included, in the units of the data.

        Args:
            steps: how many, at the data's usual step. Months and weekdays keep to the calendar.
            at: their times, in place of `steps`.
            level: the probability that each interval holds its sample.
            inputs: those of a `LinearSystem` at the steps after the last sample, a row for each.

        Returns:
            A `Forecast`, or a list of them if a list of series was fitted together.
        """
        if (steps is None) == (at is None) or np.ndim(steps):  # type: ignore[arg-type]
            raise ValueError("forecast takes either a number of steps or `at`, the times.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
        times: Any = getattr(at, "times", at)
        count = np.size(times) if steps is None else whole_number(steps, "steps", 1)
        if self.estimator is None:  # The fit has warned of this already.
            return Forecast(*np.full((6, count), np.nan), level)  # type: ignore[call-arg, arg-type]
        if not self.data:
            raise ValueError("A fit to a true model has no samples to forecast from.")
        found = []
        for record, _, stamps in self.data:
            times = future_times(stamps, count) if at is None else at  # type: ignore[arg-type]
            found.append(forecast_of(self.estimator, record, times, level, inputs))
        return found[0] if len(found) == 1 else found

    @property
    def steps(self) -> int:
        """The number of steps that the optimizer took."""
        return len(self.history) - 1

    @functools.cached_property
    def _of_likelihood(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError("Standard errors and criteria need a fit with loss='likelihood'.")
        return self._uncertainty() if callable(self._uncertainty) else self._uncertainty

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """The standard errors by name. They are NaN where one ran off or is unidentified."""
        return self._of_likelihood.standard_errors

    def intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Compute confidence intervals from the curvature of the likelihood.

        Args:
            level: the probability that each holds its parameter.

        Returns:
            The lower and upper end for each learnt parameter, by name.
        """
        return self._of_likelihood.intervals(level)

    @functools.cached_property
    def _marginal(self) -> tuple[float, int]:
        """The marginal log-likelihood, and the number of unknowns that the samples determine."""
        if not diffuse_names(self.estimator):
            return self._log_likelihood, 0
        with jax.enable_x64(True):
            found = [self.estimator._run(LogLikelihood(True), r).own for r, *_ in self.data]
            value = sum(float(np.sum(own["value"])) for own in found)
            rank = sum(float(np.sum(own["rank"])) for own in found)
        if self.estimator.transform:  # The flat prior then has the unit of the data again.
            value += rank * np.nanmean(np.log(np.concatenate([r.y.ravel() for r, *_ in self.data])))
        return float(value), int(rank)

    @functools.cached_property
    def _log_likelihood(self) -> float:
        """What `estimator.log_likelihood` gives, without priors or the marginal's term."""
        if self.loss_name == Likelihood.name:
            return -self.loss
        with jax.enable_x64(True):
            return float(sum(self.estimator.log_likelihood(r).sum() for r, *_ in self.data))

    @property
    def _degrees_of_freedom(self) -> int:
        return len(self._of_likelihood.point) + self._marginal[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion. The unknowns of a diffuse start count as parameters."""
        return 2 * self._degrees_of_freedom - 2 * self._log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The unknowns of a diffuse start count as parameters."""
        penalty = self._degrees_of_freedom * float(np.log(sample_count(self.data)))
        return penalty - 2 * self._log_likelihood

    @functools.cached_property
    def residuals(self) -> list[Float[np.ndarray, " N"]]:
        """The standardized innovations of each trial and channel."""
        found: list[np.ndarray] = []
        for record, *_ in self.data:
            with jax.enable_x64(True):
                values = np.asarray(self.estimator.innovations(record))
            values = np.moveaxis(values, -1, 0) if self.estimator.model.sample_shape else values
            found += list(values.reshape(-1, values.shape[-1]))
        return found

    @property
    def residual_checks(self) -> ResidualChecks:
        """Ljung and Box's test of whiteness, and Jarque and Bera's of normality."""
        return ResidualChecks.of(self.residuals)

    @functools.cached_property
    def _plain_words(self) -> list[str]:
        return self._findings(self) if self._findings else []

    def _headline(self) -> str:
        outcome = "Converged" if self.converged else "Did not converge"
        change = f"{self.history[0]:.7g} to {self.loss:.7g}"
        return f"{outcome} in {self.steps} steps; the {self.loss_name} went from {change}."

    def _listed(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """Part the parameters that a table lists from the networks, which get one line each."""
        owners, modules = (
            networks_of(self.estimator, self.parameters),
            named_modules(self.estimator),
        )
        kinds, counts = {name: type(own).__name__ for name, own, _ in modules}, Counter[str]()
        for name, owner in owners.items():
            counts[owner] += self.parameters[name].size
        lines = [f"{name}: {kinds[name]} with {n:,} learnt weights" for name, n in counts.items()]
        return {name: own for name, own in self.parameters.items() if name not in owners}, lines

    def _parameter_table(self) -> list[str]:
        rows, (listed, networks) = [["parameter", "start", "learnt"]], self._listed()
        for name, value in listed.items():
            # A small matrix gets a line for each of its rows.
            for index in np.ndindex(value.shape[: value.ndim == 2 and value.size <= 64]):
                label = f"{name}{list(index) or ''}"
                rows.append([label, show(self.start[name][index]), show(value[index])])
        return table(rows) * bool(listed) + networks

    def _estimate_table(self) -> list[str]:
        rows = [["parameter", "estimate", "std. error", "2.5%", "97.5%"]]
        intervals, (listed, networks) = self.intervals(), self._listed()
        for name, value in listed.items():
            columns = value, self.standard_errors[name], *intervals[name]
            for index in np.ndindex(value.shape):
                cells = ("-" if np.isnan(c[index]) else f"{c[index]:.5g}" for c in columns)
                rows.append([f"{name}{list(index) or ''}", *cells])
        return table(rows) * bool(listed) + networks

    def _coefficient_table(self) -> list[str]:
        rows = [["regressor", "coefficient", "std. error", "2.5%", "97.5%"]]
        for name, (value, error) in self.coefficients.items():
            for index in np.ndindex(value.shape):
                reach = scipy.special.ndtri(0.975) * error[index]
                cells = value[index], error[index], value[index] - reach, value[index] + reach
                shown = (f"{cell:.5g}" if np.isfinite(reach) else "-" for cell in cells)
                rows.append([f"{name}{list(index) or ''}", *shown])
        return table(rows) if self.coefficients else []

    def summary(self) -> str:
        """Return a text of the estimates, their standard errors, and checks on the residuals."""
        if self.estimator is None:
            return _Text(repr(self))
        lines = [*self._plain_words, self._headline()]
        if self._uncertainty is None or self._of_likelihood.diagnosis.curvature is None:
            lines += self._parameter_table()
        else:
            samples = sample_count(self.data)
            counts = f"{samples:.0f} samples, log-likelihood {self._log_likelihood:.3f}"
            lines += [f"{counts}, AIC {self.aic:.3f}, BIC {self.bic:.3f}", *self._estimate_table()]
        lines += self._coefficient_table()
        if self.data:
            checks = self.residual_checks
            lines.append(f"Standardized innovations: variance {checks.variance:.3g}")
            if checks.lags:
                whiteness = f"Ljung-Box {checks.ljung_box:.4g} at {checks.lags} lags"
                normality = f"Jarque-Bera {checks.jarque_bera:.4g}"
                lines.append(f"  whiteness: {whiteness}, p = {checks.whiteness_p:.3g}")
                lines.append(f"  normality: {normality}, p = {checks.normality_p:.3g}")
        return _Text("\n".join(lines + self.notes))

    def __repr__(self) -> str:
        if self.estimator is None:
            return f"Not fitted. {self.notes[0]}"
        lines = self._plain_words or [self._headline(), *self._parameter_table()]
        return "\n".join([*lines, *self._coefficient_table(), *self.notes])


def warn_of_failures(results: list[FitResult]) -> None:
    if failed := [number for number, result in enumerate(results) if not result.converged]:
        listed = ", ".join(map(str, failed[:10])) + ", ..." * (len(failed) > 10)
        message = (
            f"{len(failed)} of {len(results)} series did not converge or could not be fitted: "
            f"{listed}. Series {failed[0]}: {results[failed[0]].notes[0]}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
