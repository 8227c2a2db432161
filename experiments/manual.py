"""Write the examples' output into the manual: `python -m experiments.manual [PAGE ...]`.

A `text` block straight after a `python` block holds what that prints. A picture that an example
saves replaces the one of that name in `docs/figures`, if its page shows it. The tests run the
pages through the same `run`, and compare the output.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
SEPARATOR = "\f\n"
#: These variables would change JAX's defaults, the warnings, the assertions or a table's width.
SETTINGS = re.compile(r"JAX_(?!PLATFORMS)|XLA_FLAGS|COVEST_|PYTHON(WARNINGS|OPTIMIZE)|COLUMNS")
#: The peers use interfaces that JAX or NumPy has deprecated, and escapes that Python has. A warning
#: from compiling a module names its path.
START = r"""
import runpy, warnings
warnings.simplefilter("error")
warnings.filterwarnings("ignore", "Passing several requirements", DeprecationWarning, "statsmodels")
for kind in DeprecationWarning, SyntaxWarning:
    warnings.filterwarnings("ignore", "", kind, r"(.*\W)?(tensorflow_probability|tinygp|dynamax)\b")
runpy.run_path("example.py", run_name="__main__")
"""


def run(blocks: Sequence[str], folder: Path) -> list[str]:
    """Give what each block prints, when they run in turn in a fresh process in `folder`."""
    (folder / "example.py").write_text(f"print(end={SEPARATOR!r})\n".join(blocks), "utf-8")
    variables = {name: value for name, value in os.environ.items() if not SETTINGS.match(name)}
    # The examples must use this checkout, whichever copy is installed.
    paths = os.pathsep.join(filter(None, [str(ROOT), variables.get("PYTHONPATH")]))
    process = subprocess.run(
        [sys.executable, "-c", START],
        cwd=folder,
        env=variables | {"PYTHONPATH": paths, "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=True,
    )
    return process.stdout.split(SEPARATOR)


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    blocks = [code for code, _ in EXAMPLE.findall(text)]
    if not blocks:
        return
    print(page, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(blocks, Path(folder)))
        for picture in Path(folder).glob("*.png"):
            if f"figures/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs/figures")

    def with_output(found: re.Match[str]) -> str:
        printed = next(outputs)
        return f"```python\n{found[1]}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    temporary = page.with_suffix(".new")
    temporary.write_text(EXAMPLE.sub(with_output, text), "utf-8")
    temporary.replace(page)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        refresh(page)
