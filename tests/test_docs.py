"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import inspect
import itertools
import pkgutil
import pydoc
import re
import shlex
import subprocess
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

import covest_jax as cj
from covest_jax.cli.main import main
from experiments import manual

PAGES = {p.relative_to(manual.ROOT).as_posix(): p.read_text("utf-8") for p in manual.PAGES}
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"
#: A digit within a name, as in `signal.0.scale`, belongs to that word.
TOKEN = re.compile(rf"({NUMBER})|(\w+(?:\.\w+)*|\S)")
RELATIVE_TOLERANCE, VANISHED = Decimal("1e-4"), Decimal("1e-4")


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


def figures_agree(a: Decimal, b: Decimal) -> bool:
    """Allow 1 part in 10,000, or a last digit that was rounded the other way.

    That digit must be a decimal, and worth under a tenth of the figure. So 1.0 is not 1.1.
    """
    gap, size = abs(a - b), min(abs(a), abs(b))
    digit = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
    return gap <= RELATIVE_TOLERANCE * size or (gap <= digit < size / 10 and digit != 1)


def lines_of(output: str) -> list[list[Decimal | str]]:
    """Split each line into figures and words, less three things that depend on the machine.

    They are the padding, the number of steps in which a fit converged, and the place below 0.0001
    at which a parameter stopped, if the output says that it runs off to 0.
    """
    vanishing = re.findall(r"^([\w.]+)\S* runs off to 0:", output, re.M)
    lines = []
    for line in re.sub(r"(?m)^Converged in \d+ steps", "Converged in N steps", output).splitlines():
        tokens = [word or Decimal(number) for number, word in TOKEN.findall(line)]
        if tokens and tokens[0] in vanishing and "runs off" not in line:
            tokens = ["0" if isinstance(t, Decimal) and 0 <= t < VANISHED else t for t in tokens]
        lines.append(tokens)
    return lines


def differences(shown: str, printed: str) -> list[tuple[str | None, str | None]]:
    """Give the pairs of lines that disagree."""

    def agree(a, b):
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(agree, a, b))
        return figures_agree(a, b) if isinstance(a, Decimal) and isinstance(b, Decimal) else a == b

    rows = itertools.zip_longest(
        shown.splitlines(), printed.splitlines(), lines_of(shown), lines_of(printed)
    )
    return [(old, new) for old, new, a, b in rows if not agree(a, b)]


SAMPLE = """\
Converged in 23 steps; the loss went from 401078.4 to 619.9471.
parameter        start                   learnt
signal.Q        [1, 1]  [3.77513e-11, 0.338777]
signal.0.slope       2               5.4909e-07
noise.variance       4                    16301
signal.Q[0] runs off to 0: that limit fits as well as any value.
step 40: 168 samples, 2011-01-01, [1. 0.69 -0.0], 1.0, 4.83 years
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("23 steps", "31 steps"),
        ("619.9471", "619.9502"),
        ("3.77513e-11", "2e-08"),
        ("16301", "16302"),
        ("4.83", "4.84"),
        ("0.69", "0.7 "),
        ("-0.0", "0.0"),
        ("[1, 1]  [", "[ 1, 1] [ "),
    ],
)
def test_the_comparison_allows_what_depends_on_the_machine(old, new):
    assert SAMPLE.count(old) == 1
    assert differences(SAMPLE, SAMPLE.replace(old, new)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("619.9471", "619.8471"),
        ("0.338777", "0.338877"),
        ("4.83", "4.85"),
        ("4.83", "-4.83"),
        ("4.83", "nan"),
        ("4.83", "4.8"),
        ("[1. ", "[2. "),
        (" 1.0,", " 1.1,"),
        ("168", "169"),
        ("16301", "16311"),
        ("step 40", "step 41"),
        ("2011", "2012"),
        ("5.4909e-07", "5.4909e-08"),
        ("5.4909e-07", "5.5909e-07"),
        ("3.77513e-11", "0.001"),
        ("3.77513e-11", "-3.77513e-11"),
        ("signal.0", "signal.1"),
        ("Q[0]", "Q[1]"),
        ("Converged", "Did not converge"),
        ("years", "months"),
        (" years", ""),
        ("any value", "anyvalue"),
        ("learnt\n", "learnt "),
        ("learnt\n", "learnt\n\n"),
        ("years\n", "years\nMore.\n"),
        (SAMPLE.splitlines(keepends=True)[-1], ""),
        pytest.param(SAMPLE, "", id="everything"),
    ],
)
def test_the_comparison_catches_a_changed_digit_word_or_line(old, new):
    assert SAMPLE.count(old) == 1
    changed = SAMPLE.replace(old, new)
    assert differences(SAMPLE, changed)
    assert differences(changed, SAMPLE)


def test_examples_run_with_jaxs_defaults(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
    blocks = [
        "import os, jax\n",
        "print(os.environ.get('XLA_FLAGS'))\n",
        "print(jax.config.jax_enable_x64, jax.config.read('jax_disable_most_optimizations'))\n",
    ]
    assert manual.run(blocks, tmp_path) == ["", "None\n", "False False\n"]


def test_only_the_peers_own_warnings_are_allowed(tmp_path):
    warn = "import warnings\nwarnings.warn('Old.', DeprecationWarning)\n"
    (tmp_path / "tinygp.py").write_text(warn + "escape = '\\o'\n")
    assert manual.run(["import tinygp\nprint(len(tinygp.escape))\n"], tmp_path) == ["2\n"]
    with pytest.raises(subprocess.CalledProcessError):
        manual.run([warn], tmp_path)


def test_refreshing_a_page_puts_each_output_after_its_block(tmp_path):
    page, block = tmp_path / "page.md", "```{}\n{}\n```\n".format
    quiet, loud = block("python", "x = 'γ'"), block("python", "print(x)")
    page.write_text("\n".join([quiet, block("text", "stale"), loud]), "utf-8")
    manual.refresh(page)
    assert page.read_text("utf-8") == "\n".join([quiet, loud, block("text", "γ")])


WITH_PYTHON = [name for name, text in PAGES.items() if "```python" in text]


@pytest.mark.parametrize("name", WITH_PYTHON)
@pytest.mark.slow(*(name for name in WITH_PYTHON if name != "docs/index.md"))
def test_python(name, tmp_path):
    blocks, shown = zip(*manual.EXAMPLE.findall(PAGES[name]), strict=True)
    assert len(blocks) == PAGES[name].count("```python"), "An indented block would not run."
    pairs = zip(shown, manual.run(blocks, tmp_path), strict=True)
    found = [lines for pair in pairs for lines in differences(*pair)]
    assert found == [], "If the new output is right, `make examples` writes it into the page."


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


def public_objects():
    """Give each entry of the reference with its name, and the members that it lists."""
    text = "\n".join(text for name, text in PAGES.items() if "reference" in name)
    for name, members in re.findall(r"^::: (\S+)(?:\n.*\n +members: \[(.*)\])?", text, re.M):
        for path in [name, *(f"{name}.{member}" for member in members.split(", ") if member)]:
            yield path, pkgutil.resolve_name(path)


PUBLIC = dict(public_objects())


def test_every_public_name_is_in_the_reference():
    names = [
        f"{module.__name__}.{name}"
        for module in (cj, cj.kernels, cj.terms)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    assert [name for name in names if name not in PUBLIC] == []


MADE_BY_THE_LIBRARY = cj.Status, cj.Stream, cj.FitResult, cj.Sample, cj.Transition


def test_every_argument_is_described():
    missing = []
    for name, found in PUBLIC.items():
        assert found.__doc__, name
        if not callable(found) or found in MADE_BY_THE_LIBRARY:
            continue
        text = found.__doc__ + cj.Estimator.__doc__ * (".Estimator." in name)
        arguments = set(inspect.signature(found).parameters) - {"self"}
        missing += [
            (name, a) for a in arguments if a[0] != "_" and not re.search(rf"\b{a}\b", text)
        ]
    assert missing == []


WITH_EXAMPLES = [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__]
DOCTEST = """
text, names = pkgutil.resolve_name({0!r}).__doc__, dict(cj=cj, jax=jax, np=np, __name__="example")
example = doctest.DocTestParser().get_doctest(text, names, {0!r}, None, None)
print(doctest.DocTestRunner().run(example).failed, "of", len(example.examples), "failed")
"""


@pytest.mark.slow
def test_docstrings(tmp_path):
    """They run in float32, and share one fresh process, since each would take seconds to start."""
    imports = "import doctest, pkgutil\nimport covest_jax as cj, jax, numpy as np\n"
    _, *reports = manual.run([imports, *map(DOCTEST.format, WITH_EXAMPLES)], tmp_path)
    assert len(reports) == len(WITH_EXAMPLES) > 0
    failures = [r for r in reports if not re.fullmatch(r"0 of [1-9]\d* failed\n", r)]
    assert not failures, "".join(failures)


def test_help_shows_a_methods_arguments_briefly():
    estimator = cj.Discrete(cj.Model(cj.kernels.Exponential(), cj.White(1.0)))
    text = pydoc.render_doc(estimator.fixed_lag, renderer=pydoc.plaintext)
    assert re.search(r"fixed_lag\(\s*y: Samples,\s+t: Times = None,\s+\*,\s+lag: Count,", text)
    assert "numpy._typing" not in str(inspect.signature(cj.fit))


def test_no_page_or_experiment_imports_an_internal_module():
    for path in [*manual.PAGES, *manual.ROOT.glob("experiments/**/*.py")]:
        modules = re.findall(r"(?:from|import) covest_jax\.([\w.]+)", path.read_text("utf-8"))
        assert set(modules) <= {"kernels", "plots", "terms"}, path
