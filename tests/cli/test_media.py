from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.signal
import skimage.data
import soundfile

from experiments.paper_1995 import synthetic_speech
from tests.applications.test_image import degraded


@pytest.mark.parametrize(
    ("rate", "channels", "subtype"),
    [(8000, 1, "PCM_U8"), (16_000, 1, "PCM_16"), (44_100, 2, "PCM_24"), (96_000, 2, "FLOAT")],
)
def test_denoise_keeps_the_format(covest, rate, channels, subtype):
    speech = np.tile(scipy.signal.resample(synthetic_speech(), 2 * rate)[:, None], channels)
    noisy = speech + 0.03 * np.random.default_rng(0).normal(size=speech.shape)
    soundfile.write("in.wav", noisy, rate, subtype)
    assert covest("denoise", "in.wav", "-o", "out.wav") == (0, "", "")
    info = soundfile.info("out.wav")
    assert (info.samplerate, info.channels, info.subtype, info.frames) == (
        rate,
        channels,
        subtype,
        2 * rate,
    )
    assert np.mean((soundfile.read("out.wav", always_2d=True)[0] - speech) ** 2) < 0.03**2 / 3


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_restore_keeps_depth_and_alpha(covest, suffix, kind, channels):
    unit, colors = np.iinfo(kind).max // 255, 3 if channels > 2 else 1
    image = unit * skimage.data.astronaut()[60:124, 180:270, :colors].astype(float)
    noisy = np.clip(degraded(image, 15 * unit, 0.9), 0, 255 * unit).astype(kind)
    alpha = (np.arange(64 * 90).reshape(64, 90, 1) % 251).astype(kind)[..., : channels - colors]
    Path("in.png").write_bytes(imagecodecs.png_encode(np.dstack([noisy, alpha]).squeeze()))
    assert covest("restore", "in.png", "-o", f"out.{suffix}")[0] == 0
    decode = imagecodecs.png_decode if suffix == "png" else imagecodecs.tiff_decode
    found = decode(Path(f"out.{suffix}").read_bytes()).reshape(64, 90, channels)
    assert found.dtype == kind
    np.testing.assert_array_equal(found[..., colors:], alpha)
    assert np.mean((found[..., :colors] - image) ** 2) < (15 * unit) ** 2


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [("denoise", "a.wav", "not audio"), ("restore", "a.png", "not an image")],
)
def test_other_files_are_refused(covest, command, name, message):
    Path(name).write_text("time,value\n1,2\n")
    code, _, errors = covest(command, name, "-o", f"out_{name}")
    assert code == 1
    assert message in errors
    assert [path.name for path in Path().iterdir()] == [name]
