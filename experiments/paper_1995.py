"""Nakamori and Ma (1995): Figs. 1-2 and Table 1, and the denoiser built on them.

Give it a speech recording, such as CMU ARCTIC's a0007. Without one it makes a vowel.
"""

import argparse

import jax
import numpy as np
import scipy.signal
import scipy.special
import soundfile

import covest_jax as cj
from covest_jax import kernels, plots
from covest_jax.kernels.autoregressive import aic_by_order, sample_autocovariances
from experiments.common import print_table, save

TRIALS, HIGHEST = 200, 26


def synthetic_speech(rate: int = 16_000) -> np.ndarray:
    """Two seconds of an "ee", on and off, with a wavering pitch."""
    t = np.arange(2 * rate) / rate
    sound = np.diff(np.floor(np.cumsum(120 + 15 * np.sin(5 * t)) / rate), prepend=0)
    for frequency, width in ((270, 60), (2290, 100), (3010, 150)):
        pole = np.exp((-np.pi * width + 2j * np.pi * frequency) / rate)
        sound = scipy.signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, sound)
    return 0.1 * sound / sound.std() * np.clip(2 * np.sin(2 * np.pi * t), 0, 1)


def by_order(speech: np.ndarray, figure_axes: np.ndarray) -> None:
    start = np.convolve(speech**2, np.ones(1000), "valid").argmax()
    vowel = speech[start : start + 1000] - speech[start : start + 1000].mean()
    vowel = 0.2 * vowel / vowel.std()
    r = sample_autocovariances(vowel, 60)
    criteria = aic_by_order(r, 1000)
    print(f"On the loudest 1,000 samples, AIC is least at order {criteria.argmin() + 1}.")
    figure_axes[0].plot(range(1, 61), criteria, marker=".")
    figure_axes[0].set(title="Fig. 1: AIC", xlabel="order")
    noise, rows = np.random.default_rng(0).normal(size=(TRIALS, 120)), []
    for order in range(1, HIGHEST + 1):
        signal, row = kernels.Autoregressive.from_autocovariance(r[: order + 1]), [str(order)]
        for deviation in (0.1, 0.3):
            estimator = cj.Discrete(cj.Model(signal, cj.White(deviation**2)))
            y = vowel[:120] + deviation * noise
            means = jax.vmap(lambda lag, e=estimator, y=y: e.fixed_lag(y, lag=lag).mean)(
                np.arange(21)
            )
            errors = np.mean((np.asarray(means) - vowel[:120])[..., :100] ** 2, -1) * 1e3
            row += [
                f"{e.mean():.2f} ± {e.std() / np.sqrt(TRIALS):.2f}"
                for e in (errors[0], errors[1:].mean(0))
            ]
            if (order, deviation) == (10, 0.1):
                figure_axes[1].plot(vowel[:120], color="black", label="signal")
                figure_axes[1].plot(means[0, 0], label="filter")
        rows.append(row)
    figure_axes[1].set(title="Fig. 2: order 10, noise deviation 0.1", xlabel="sample")
    figure_axes[1].legend()
    print_table(["Order", "Filter, 0.1", "Smoother, 0.1", "Filter, 0.3", "Smoother, 0.3"], rows)


def log_mmse(y: np.ndarray, noise: float, frame: int, memory: float) -> np.ndarray:
    """The estimator of Ephraim and Malah, told the true noise level."""
    window = np.sqrt(scipy.signal.get_window("hann", frame))
    transform = scipy.signal.ShortTimeFFT(window / np.linalg.norm(window), frame // 4, 1)
    spectra, previous = transform.stft(y), 0.0
    for column in spectra.T:
        measured = abs(column) ** 2 / noise
        prior = np.maximum(memory * previous + (1 - memory) * np.maximum(measured - 1, 0), 1e-3)
        share = prior / (1 + prior)
        gain = share * np.exp(scipy.special.exp1(np.maximum(share * measured, 1e-12)) / 2)
        column *= gain
        previous = gain**2 * measured
    return transform.istft(spectra, k1=len(y))


def denoising(speech: np.ndarray, rate: int, figure_axes: np.ndarray) -> None:
    def ratio(estimate: np.ndarray) -> float:
        return 10 * np.log10(np.sum(speech**2) / np.sum((estimate - speech) ** 2))

    rows = []
    for level in (0, 5, 10):
        noise = np.mean(speech**2) / 10 ** (level / 10)
        y = speech + np.sqrt(noise) * np.random.default_rng(0).normal(size=len(speech))
        ours = cj.denoise_audio(y, rate)
        settings = [(f, m) for f in (256, 512, 1024) for m in (0.8, 0.9, 0.95, 0.98)]
        peer = max(ratio(log_mmse(y, noise, *setting)) for setting in settings)
        rows.append([f"{level} dB", f"{ratio(ours):.2f} dB", f"{peer:.2f} dB"])
        if level == 5:
            for ax, sound, title in zip(
                figure_axes, (y, ours), ("At 5 dB", "Denoised"), strict=True
            ):
                ax.specgram(sound, Fs=rate, vmin=-100, vmax=-40)
                ax.set(title=title, xlabel="seconds", ylabel="Hz")
    print_table(["In", "denoise_audio, blind", "log-MMSE, tuned on the truth"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", nargs="?", help="a mono WAV file")
    path = parser.parse_args().recording
    speech, rate = soundfile.read(path) if path else (synthetic_speech(), 16_000)
    figure, axes = plots.new_figure(2, 2, height=7)
    denoising(speech, rate, axes[1])
    by_order(speech, axes[0])
    save(figure, "1995.png")


if __name__ == "__main__":
    main()
