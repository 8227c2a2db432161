"""Nakamori and Ma (1995): Figs. 1-2 and Table 1, and the denoiser built on them.

Give it a speech recording, such as CMU ARCTIC's a0007. Without one it makes a vowel.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.signal
import soundfile

import covest_jax as cj
from covest_jax import kernels, plots
from experiments.common import Average, print_table, save

TRIALS, ORDERS, DEVIATIONS = 200, range(1, 27), (0.1, 0.3)


def synthetic_speech(rate: int = 16_000) -> np.ndarray:
    """Two seconds of an "ee", on and off, with a wavering pitch."""
    t = np.arange(2 * rate) / rate
    sound = np.diff(np.floor(np.cumsum(120 + 15 * np.sin(5 * t)) / rate), prepend=0)
    for frequency, width in ((270, 60), (2290, 100), (3010, 150)):
        pole = np.exp((-np.pi * width + 2j * np.pi * frequency) / rate)
        sound = scipy.signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, sound)
    return 0.1 * sound / sound.std() * np.clip(2 * np.sin(2 * np.pi * t), 0, 1)


def loudest_vowel(speech: np.ndarray) -> np.ndarray:
    """Give the loudest 1,000 samples, with mean 0 and deviation 0.2."""
    start = np.convolve(speech**2, np.ones(1000), "valid").argmax()
    vowel = speech[start : start + 1000] - speech[start : start + 1000].mean()
    return 0.2 * vowel / vowel.std()


class Errors(NamedTuple):
    """1,000 times the MSE over the first 100 samples, and the filter's first trial."""

    filter: Average
    #: It is averaged over lags 1 to 20.
    smoother: Average
    example: np.ndarray


def sample_autocovariances(x: np.ndarray, order: int) -> np.ndarray:
    centred = x - x.mean()
    return np.correlate(centred, centred, "full")[len(x) - 1 : len(x) + order] / len(x)


def aic_by_order(r: np.ndarray, count: int) -> np.ndarray:
    """Give N ln σ² + 2(n + 1) for each order from 1, where σ² solves the Yule-Walker equations."""
    orders = np.arange(1, len(r))
    explained = [scipy.linalg.solve_toeplitz(r[:n], r[1 : n + 1]) @ r[1 : n + 1] for n in orders]
    return count * np.log(r[0] - explained) + 2 * (orders + 1)


def errors(vowel: np.ndarray, order: int, deviation: float, trials: int) -> Errors:
    signal = kernels.Autoregressive.from_autocovariance(sample_autocovariances(vowel, order))
    estimator = cj.Discrete(cj.Model(signal, cj.White(deviation**2)))
    y = vowel[:120] + deviation * np.random.default_rng(0).normal(size=(trials, 120))
    means = np.asarray(jax.vmap(lambda lag: estimator.fixed_lag(y, lag=lag).mean)(np.arange(21)))
    squares = np.mean((means - vowel[:120])[..., :100] ** 2, -1) * 1e3
    averages = (Average(e.mean(), e.std() / trials**0.5) for e in (squares[0], squares[1:].mean(0)))
    return Errors(*averages, means[0, 0])


class Results(NamedTuple):
    best_order: int
    by_order_and_deviation: dict[tuple[int, float], Errors]


def by_order(
    speech: np.ndarray, figure_axes: np.ndarray, orders: Sequence[int], trials: int
) -> Results:
    vowel = loudest_vowel(speech)
    criteria = aic_by_order(sample_autocovariances(vowel, 60), 1000)
    best = int(criteria.argmin()) + 1
    print(f"On the loudest 1,000 samples, AIC is least at order {best}.")
    figure_axes[0].plot(range(1, 61), criteria, marker=".")
    figure_axes[0].set(title="Fig. 1: AIC", xlabel="order")
    found = {(n, d): errors(vowel, n, d, trials) for n in orders for d in DEVIATIONS}
    figure_axes[1].plot(vowel[:120], color="black", label="signal")
    figure_axes[1].plot(errors(vowel, 10, 0.1, trials).example, label="filter")
    figure_axes[1].set(title="Fig. 2: order 10, noise deviation 0.1", xlabel="sample")
    figure_axes[1].legend()
    rows = [
        [n, *(f"{mean:.2f} ± {error:.2f}" for d in DEVIATIONS for mean, error in found[n, d][:2])]
        for n in orders
    ]
    print_table(["Order", "Filter, 0.1", "Smoother, 0.1", "Filter, 0.3", "Smoother, 0.3"], rows)
    return Results(best, found)


def spectrograms(speech: np.ndarray, rate: int, figure_axes: np.ndarray) -> None:
    y = speech + speech.std() / 10**0.25 * np.random.default_rng(0).normal(size=len(speech))
    sounds = {"At 5 dB": y, "Denoised": cj.denoise_audio(y, rate)}
    for ax, (title, sound) in zip(figure_axes, sounds.items(), strict=True):
        ax.specgram(sound, Fs=rate, vmin=-100, vmax=-40)
        ax.set(title=title, xlabel="seconds", ylabel="Hz")


def main(
    recording: str | None = None, orders: Sequence[int] = ORDERS, trials: int = TRIALS
) -> Results:
    """Draw the figure and print the table. Return AIC's order and the errors."""
    speech, rate = soundfile.read(recording) if recording else (synthetic_speech(), 16_000)
    figure, axes = plots.new_figure(2, 2, height=7)
    spectrograms(speech, rate, axes[1])
    found = by_order(speech, axes[0], orders, trials)
    save(figure, "1995.png")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", nargs="?", help="a mono WAV file")
    main(parser.parse_args().recording)
