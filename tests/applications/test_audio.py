import numpy as np
import pytest
import scipy.signal

import covest_jax as cj
from covest_jax.applications.audio import noise_variances, smoother_gain
from experiments.paper_1995 import synthetic_speech
from tests.oracle import assert_close

SPEECH = synthetic_speech()
NOISE = np.random.default_rng(0).normal(size=len(SPEECH)) * SPEECH.std() / 10**0.25


def decibels(estimate, truth):
    return 10 * np.log10(np.sum(truth**2) / np.sum((estimate - truth) ** 2))


def test_a_frames_smoother_is_the_discrete_one_away_from_its_ends():
    r, y = 3 * 0.8 ** np.arange(4) * np.cos(np.arange(4)), NOISE[:512]
    estimator = cj.Discrete(
        cj.Model(cj.kernels.Autoregressive.from_autocovariance(r), cj.White(1.0))
    )
    circular = np.fft.irfft(smoother_gain(r, 512) * np.fft.rfft(y))
    assert_close(circular[100:-100], estimator.smooth(y).mean[100:-100])


@pytest.mark.parametrize("unit", [1.0, -3e4, 1e-12])
def test_blind_denoising_in_any_units(unit):
    assert decibels(cj.denoise_audio(unit * (SPEECH + NOISE), 16_000), unit * SPEECH) > 12


def test_digital_silence_stays_silent_and_hides_no_noise():
    y = np.concatenate([np.zeros(30_000), SPEECH + NOISE])
    level = noise_variances(lambda a, b: y[a:b, None], len(y), 16_000)
    assert level == pytest.approx(NOISE.var(), rel=0.15)
    assert not cj.denoise_audio(y, 16_000)[:30_000].any()


def test_blocks_join_without_a_seam():
    y = np.tile((SPEECH + NOISE)[:16_384], 6)
    found = cj.denoise_audio(y, 8000, noise=NOISE.var()).reshape(6, -1)
    assert_close(found[3:5], found[1:3], 1e-9)


def test_clean_silent_and_tiny_inputs_come_back():
    assert decibels(cj.denoise_audio(SPEECH + 1e-3 * NOISE, 16_000), SPEECH) > 60
    tone = np.sin(np.arange(48_000) / 7) + scipy.signal.chirp(np.arange(48_000), 0.01, 48_000, 0.2)
    assert decibels(cj.denoise_audio(tone, 48_000), tone + 1e-9) > 60
    for y in (np.zeros(5000), np.ones((5000, 2)), NOISE[:3], np.zeros(0)):
        np.testing.assert_array_equal(cj.denoise_audio(y, 16_000), y)
    assert np.isfinite(cj.denoise_audio(NOISE[:200], 16_000)).all()


def test_refusals():
    with pytest.raises(ValueError, match="NaN"):
        cj.denoise_audio(np.append(NOISE, np.nan), 16_000)
    with pytest.raises(ValueError, match=r"\(samples, channels\)"):
        cj.denoise_audio(np.zeros((2, 999)), 16_000)
    with pytest.raises(ValueError, match="rate"):
        cj.denoise_audio(NOISE, 16)
