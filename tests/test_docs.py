"""Every example in the README and the manual runs."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

import covest_jax as cj
from covest_jax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {
    str(p.relative_to(ROOT)): p.read_text("utf-8")
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def examples(language):
    found = {
        name: re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)
        for name, text in PAGES.items()
    }
    return pytest.mark.parametrize(
        "text", [pytest.param("\n".join(b), id=n) for n, b in found.items() if b]
    )


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")


# The peers' own imports use interfaces that JAX has deprecated.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(tensorflow_probability|tinygp|dynamax)")
@examples("python")
def test_python(text):
    Path("example.py").write_text(text, "utf-8")
    runpy.run_path("example.py")


@examples("sh")
def test_commands(text):
    rng = np.random.default_rng(0)
    np.savetxt("series.csv", np.c_[np.arange(60), np.cumsum(rng.normal(size=60))], delimiter=",")
    soundfile.write("speech.wav", 0.1 * rng.normal(size=8000), 8000)
    Image.fromarray(rng.integers(100, 150, (40, 40), np.uint8)).save("photo.png")
    for program, *arguments in (shlex.split(line) for line in text.splitlines()):
        assert program == "covest"
        assert main(arguments) == 0


@examples("json")
def test_model_files(text):
    Path("model.json").write_text(text)
    assert cj.load("model.json").model.p == 0.9


def test_every_public_name_is_in_the_manual():
    text = "\n".join(PAGES.values())
    names = [*cj.__all__, *cj.kernels.__all__, *cj.terms.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_site_builds_with_no_broken_link(tmp_path):
    command = [
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "-q",
        "-f",
        ROOT / "mkdocs.yml",
        "-d",
        tmp_path / "site",
    ]
    assert subprocess.run(command, check=False).returncode == 0
