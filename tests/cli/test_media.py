from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.signal
import skimage.data
import soundfile
import tifffile
from PIL import Image, ImageOps

from covest_jax.files.images import read_picture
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


INPUTS = Path(__file__).parents[1] / "inputs"


@pytest.mark.parametrize("name", ["nolength.flac", "gsm.wav", "tags.flac", "messages.mp3"])
def test_any_recording_passes_quietly_with_its_tags(covest, name):
    assert covest("denoise", str(INPUTS / name), "-o", name) == (0, "", "")
    with soundfile.SoundFile(INPUTS / name) as before, soundfile.SoundFile(name) as after:
        assert (after.subtype, after.title, after.artist) == (
            before.subtype,
            before.title,
            before.artist,
        )
        assert after.frames > 5000


def test_a_loud_companded_file_is_clipped(covest):
    loud = np.clip(
        12 * synthetic_speech() + 0.1 * np.random.default_rng(0).normal(size=32_000), -0.98, 0.98
    )
    soundfile.write("in.wav", loud, 16_000, "ULAW")
    assert covest("denoise", "in.wav", "-o", "out.wav", "--no", "0.2")[0] == 0
    assert abs(soundfile.read("out.wav")[0] - loud).max() < 0.8


@pytest.mark.parametrize(
    "name",
    [
        "rot16.tif",
        "rot16.png",
        "icc16.tif",
        "dpi.tif",
        "miniswhite16.tif",
        "cmyk.tif",
        "float64.tif",
        "float_rgb.tif",
    ],
)
def test_a_picture_keeps_what_describes_it(covest, name):
    assert covest("restore", str(INPUTS / name), "-o", name, "--noise", "0", "--p", "1")[0] == 0
    before, after = read_picture(INPUTS / name), read_picture(name)
    np.testing.assert_array_equal(after.colors, before.colors, strict=True)
    assert after[1:] == before[1:]
    if "rot" in name:
        with Image.open(INPUTS / name) as image:
            assert after.colors.shape[1::-1] == ImageOps.exif_transpose(image).size
    assert {
        "icc16.tif": after.profile,
        "dpi.tif": after.dots_per_inch,
        "cmyk.tif": after.photometric,
    }.get(name, True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_picture_is_turned_as_pillow_turns_a_shallow_one(tmp_path, orientation):
    pixels, exif = np.arange(6, dtype=np.uint8).reshape(2, 3), Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(
        tmp_path / "a.tif", pixels.astype(np.uint16), extratags=[(274, "H", 1, orientation)]
    )
    with Image.open(tmp_path / "a.png") as image:
        turned = ImageOps.exif_transpose(image)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").colors, turned)


def test_a_deep_ppm_keeps_its_bits(covest):
    pixels = np.arange(60, dtype=">u2").reshape(4, 5, 3) * 1001
    Path("in.ppm").write_bytes(b"P6\n# made up\n5 4\n65535\n" + pixels.astype(">u2").tobytes())
    assert covest("restore", "in.ppm", "-o", "out.png", "--noise", "0", "--p", "1")[0] == 0
    np.testing.assert_array_equal(imagecodecs.png_decode(Path("out.png").read_bytes()), pixels)
