import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from covest_jax._xla import allow_larger_fused_loops, compiler_options
from covest_jax.core import unstable

OPTION = "xla_cpu_small_while_loop_byte_threshold"


def printed_by(script):
    run = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    return run.stdout.split()


def test_the_library_loads_no_application_and_leaves_the_precision_alone():
    script = (
        "import sys, jax, covest_jax as cj; cj.fit, cj.Discrete, cj.simulate;"
        "assert not jax.config.jax_enable_x64;"
        "assert not {'pandas', 'matplotlib', 'covest_jax.cli'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("before", "keep", "after"),
    [
        ("--a=1", "0", f"--a=1 --xla_backend_extra_options={OPTION}=131072"),
        (
            "--xla_backend_extra_options=b=2",
            "0",
            f"--xla_backend_extra_options={OPTION}=131072,b=2",
        ),
        (f"--xla_backend_extra_options={OPTION}=1", "0", f"--xla_backend_extra_options={OPTION}=1"),
        ("--a=1", "1", "--a=1"),
    ],
)
def test_the_users_xla_flags_are_kept(monkeypatch, before, keep, after):
    monkeypatch.setattr(unstable, "backend_has_started", lambda: False)
    monkeypatch.setenv("XLA_FLAGS", before)
    monkeypatch.setenv("COVEST_KEEP_XLA_FLAGS", keep)
    allow_larger_fused_loops()
    assert os.environ["XLA_FLAGS"] == after


def test_compiler_options_yield_to_the_user_and_to_a_jax_that_may_lack_them(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=true")
    assert compiler_options((0, 10, 1)) == {"xla_cpu_prefer_vector_width": 512}
    assert compiler_options((1, 0, 0)) == {}
    monkeypatch.setenv("COVEST_KEEP_XLA_FLAGS", "1")
    assert compiler_options((0, 10, 1)) == {}


def test_the_first_use_may_be_inside_jit():
    script = (
        "import jax, covest_jax as cj;"
        "print(jax.jit(lambda t: cj.kernels.Constant(variance=3.0)(t, t))(1.0));"
        "from covest_jax.core.unstable import is_top_level; print(is_top_level())"
    )
    assert printed_by(script) == ["3.0", "True"]


def test_flags_may_come_from_a_file(monkeypatch, tmp_path):
    (tmp_path / "flags").write_text("--xla_cpu_enable_fast_min_max=false\n")
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags"))
    script = "import os, covest_jax, jax; jax.numpy.ones(1); print(os.environ['XLA_FLAGS'])"
    assert [flag.split("=")[0] for flag in printed_by(script)] == [
        "--xla_cpu_enable_fast_min_max",
        "--xla_backend_extra_options",
    ]


def test_a_late_import_warns(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(unstable, "backend_has_started", lambda: True)
    with pytest.warns(RuntimeWarning, match="before the first JAX computation"):
        allow_larger_fused_loops()


def test_unstable_names_stay_in_one_module():
    inner = "core|extend|experimental|interpreters|_src|custom_batching|custom_derivatives"
    pattern = rf"\b(jax\.({inner})|equinox\.(internal|_))"
    files = Path(unstable.__file__).parents[1].rglob("*.py")
    assert [file.name for file in files if re.search(pattern, file.read_text("utf-8"))] == [
        "unstable.py"
    ]
