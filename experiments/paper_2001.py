"""Nakamori and others (2001): Table 1 and Figs. 1-3, and the blind restoration beside them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage
import skimage.data
import skimage.restoration

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import print_table, save

CASES = [("camera", 0.96, deviation) for deviation in (10, 30, 40, 50)] + [
    (name, p, 30)
    for name in ("coins", "moon", "astronaut", "chelsea", "brick", "grass")
    for p in (0.8, 0.9)
]


def papers_estimator(image: np.ndarray, p: float, deviation: float) -> cj.Discrete:
    """With the true image's raw second moment, and its correlation down the columns."""
    power = np.mean(image**2)
    correlation = 1 - np.mean(np.diff(image, axis=0) ** 2) / (2 * power)
    signal = kernels.Exponential(variance=power, scale=-1 / np.log(correlation))
    return cj.Discrete(cj.Model(signal, cj.White(deviation**2), p=p))


def degraded(image: np.ndarray, p: float, deviation: float) -> np.ndarray:
    """A pixel's colors drop out together."""
    rng = np.random.default_rng(0)
    present = rng.random(image.shape[:2] + (1,) * (image.ndim - 2)) < p
    return present * image + deviation * rng.normal(size=image.shape)


def papers_estimates(
    noisy: np.ndarray, image: np.ndarray, p: float, deviation: float, lags: int = 20
) -> np.ndarray:
    """Estimate each column alone. Entry 0 is the filter's image, and entry k has a lag of k."""
    estimator, columns = papers_estimator(image, p, deviation), np.moveaxis(noisy, 0, -1)
    means = jax.vmap(lambda lag: estimator.fixed_lag(columns, lag=lag).mean)(np.arange(lags + 1))
    return np.moveaxis(np.asarray(means), -1, 1)


def median_then_total_variation(noisy: np.ndarray, image: np.ndarray) -> np.ndarray:
    """At the weight that is best for the true image."""
    median = scipy.ndimage.median_filter(noisy, 3, axes=(0, 1))
    axis = -1 if image.ndim == 3 else None
    tried = (
        skimage.restoration.denoise_tv_chambolle(median, w, channel_axis=axis)
        for w in (2, 5, 10, 15, 22, 33, 50)
    )
    return min(tried, key=lambda result: np.mean((result - image) ** 2))


class Errors(NamedTuple):
    """The MSE of each method on one draw."""

    filter: float
    #: It is averaged over lags 1 to 20.
    smoother: float
    median_then_total_variation: float
    restore_image: float


Case = tuple[str, float, float]


def main(cases: Sequence[Case] = CASES, size: int | None = None) -> dict[Case, Errors]:
    """Draw the figure and print the table. A `size` keeps only that many rows and columns."""
    found, rows, (figure, axes) = {}, [], plots.new_figure(2, 2, width=8, height=8)
    for name, p, deviation in cases:
        image = getattr(skimage.data, name)()[:size, :size].astype(float)
        noisy = degraded(image, p, deviation)
        filtered, *lagged = papers_estimates(noisy, image, p, deviation)
        restored = cj.restore_image(noisy).mean
        results = filtered, np.array(lagged), median_then_total_variation(noisy, image), restored
        errors = Errors(*(float(np.mean((result - image) ** 2)) for result in results))
        found[name, p, deviation], ratio = errors, errors.restore_image / errors.filter
        rows.append([name, p, deviation, *(f"{e:.0f}" for e in errors), f"{ratio:.2f}"])
        if (name, deviation) == ("camera", 30):
            pictures = {
                "Original": image,
                "Degraded": noisy,
                "The paper's filter": filtered,
                "restore_image": restored,
            }
            for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
                ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
                ax.set(title=title, xticks=[], yticks=[])
    save(figure, "2001.png")
    header = [
        "Image",
        "p",
        "Deviation",
        "Paper's filter",
        "Its smoother",
        "Median + TV",
        "restore_image",
        "Ratio",
    ]
    print_table(header, rows)
    return found


if __name__ == "__main__":
    main()
