"""What the experiment scripts share. Importing it turns on float64."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import covest_jax as cj
from covest_jax import plots

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
#: A paper's "noise N(0, σ²)" as the true intensity, given σ² and the step.
READINGS = {"matched": lambda level, step: level, "per-sample": lambda level, step: level * step}


class Average(NamedTuple):
    """A mean over trials, and its standard error."""

    mean: Any
    standard_error: Any

    @staticmethod
    def of(values: Any) -> "Average":
        """The last axis of `values` holds the trials."""
        values = np.asarray(values)
        return Average(values.mean(-1), values.std(-1, ddof=1) / np.sqrt(values.shape[-1]))


def save(figure: Any, name: str) -> None:
    """Into docs/figures, or the folder that COVEST_FIGURES names."""
    folder = Path(os.environ.get("COVEST_FIGURES", Path(__file__).parents[1] / "docs" / "figures"))
    folder.mkdir(parents=True, exist_ok=True)
    plots.save(figure, folder / name)


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|")
    print(flush=True)


def with_error(study: cj.Study, factor: float = 1.0) -> str:
    return f"{factor * study.overall_mse:.4g} ± {factor * study.overall_standard_error:.1g}"
