"""Running the manual's examples, and keeping what the pages show of them true.

A page's ```python blocks run in order, in one namespace. What a block prints stands in a
```text title="Output" block right after it. To write those again, with any picture that an example saves
and the page shows:

    python -m tests.support.pages docs/fay-herriot.md
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r'^```python\n(?P<code>.*?)^```\n(?:\n```text title="Output"\n(?P<shown>.*?)^```\n)?', re.M | re.S
)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(?:e([-+]\d+))?")
# These change with the machine, or with the rounding of a single Metropolis test.
UNSTEADY = re.compile(r"second|ESS|ess_|R̂|R-hat|draws")


def examples(page):
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def run(page):
    """What each of the page's examples prints, when run in the current folder."""
    namespace, printed = {"__name__": "__main__"}, []
    for number, example in enumerate(examples(page), 1):
        with (
            pd.option_context("display.width", 110, "display.max_columns", 20),
            contextlib.redirect_stdout(io.StringIO()) as output,
        ):
            exec(compile(example["code"], f"{page.name}, example {number}", "exec"), namespace)
        printed.append("".join(line.rstrip() + "\n" for line in output.getvalue().splitlines()))
    return printed


def differences(shown, printed):
    """The lines of ``shown`` that ``printed`` does not bear out.

    The words must be the same. A number may differ by 5% and by one in its last digit, since the tests'
    code is compiled with other rounding than a user's.
    """
    if shown.count("\n") != printed.count("\n"):
        return shown.splitlines()
    return [a for a, b in zip(shown.splitlines(), printed.splitlines(), strict=True) if not _alike(a, b)]


def _alike(shown, printed):
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return bool(UNSTEADY.search(shown)) or all(map(_near, NUMBER.finditer(shown), NUMBER.finditer(printed)))


def _near(shown, printed):
    a, b = (float(number[0].replace(",", "")) for number in (shown, printed))
    last_digit = 10.0 ** (int(shown[2] or 0) - len(shown[1])) if shown[1] else 0
    return abs(a - b) <= 0.05 * abs(a) + 1.01 * last_digit


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(run(page))
        for target in re.findall(r"!\[.*?\]\((.+?)\)", text):
            if (made := Path(Path(target).name)).exists():
                (page.parent / target).parent.mkdir(exist_ok=True)
                shutil.copy(made, page.parent / target)

    def with_output(example):
        output = next(printed)
        shown = f'\n```text title="Output"\n{output}```\n' if output else ""
        return f"```python\n{example['code']}```\n{shown}"

    page.write_text(EXAMPLE.sub(with_output, text), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
