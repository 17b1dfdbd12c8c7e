"""Running the manual's examples, and keeping what the pages show of them true.

A page's ```python blocks run in order, in one namespace. What a block prints stands in a
```text title="Output" block right after it. To write those again, with any picture that an example saves
and the page shows:

    python -m tests.support.pages docs/fay-herriot.md

A tutorial is followed as a reader would follow it. Its ```sh blocks run too, and a block with a file's name
for its title is saved as that file. Only commands titled "Install" or "On a cluster" are passed over. What a
command prints is shown if an output block, even an empty one, already follows it.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]
BODY = r'(?P<code>.*?)^```\n)(?:\n```text title="Output"\n(?P<shown>.*?)^```\n)?'
EXAMPLE = re.compile(r"^(?P<block>```(?P<language>python)(?P<title>)\n" + BODY, re.M | re.S)
STEP = re.compile(
    r'^(?P<block>```(?P<language>python|sh|toml)(?: title="(?P<title>[^"\n]+)")?\n' + BODY, re.M | re.S
)
NOT_RUN = ("Install", "On a cluster")
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(?:e([-+]\d+))?")
# These change with the machine, or with the rounding of a single Metropolis test.
UNSTEADY = re.compile(r"second|ESS|ess_|R̂|R-hat|draws")


def _pattern(page):
    return STEP if page.parent.name == "tutorials" else EXAMPLE


def examples(page):
    return list(_pattern(page).finditer(page.read_text("utf-8")))


def pictures(page):
    return re.findall(r"!\[.*?\]\((.+?)\)", page.read_text("utf-8"))


def run(page, namespace=None, *, always_shell=False):
    """What each of the page's examples prints, when run in the current folder.

    Their variables are left in ``namespace``. Unless ``always_shell``, a block of plain ``sae-jax`` commands
    runs in this process, which saves importing and compiling again for each.
    """
    namespace, printed = {} if namespace is None else namespace, []
    namespace["__name__"] = "__main__"
    for number, example in enumerate(examples(page), 1):
        language, title, code = example.group("language", "title", "code")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python" and not title:
                with pd.option_context("display.width", 110, "display.max_columns", 20):
                    exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
            elif language != "sh":
                Path(title).write_text(code, "utf-8")
            elif title not in NOT_RUN:
                _run_commands(code, always_shell)
        printed.append("".join(line.rstrip() + "\n" for line in output.getvalue().splitlines()))
    return printed


def _run_commands(code, always_shell):
    lines = code.replace("\\\n", "").splitlines()
    if always_shell or not all(map(_is_plain_command, lines)):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        variables = os.environ | {"PATH": path}
        print(subprocess.check_output(["sh", "-ec", code], env=variables, encoding="utf-8"), end="")
        return

    from sae_jax.cli import main

    for line in lines:
        with mock.patch.object(sys, "argv", shlex.split(line)):
            try:
                main()
            except SystemExit as stop:
                if stop.code:
                    raise subprocess.CalledProcessError(stop.code, line) from None


def _is_plain_command(line):
    """Whether it calls ``sae-jax``, and a shell would do no more than split it into words."""
    return re.fullmatch(r'sae-jax (?:[\w ./,=-]|"[^"$`\\!]*")+', line)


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
        printed = iter(run(page, always_shell=True))
        for target in pictures(page):
            if (made := Path(Path(target).name)).exists():
                (page.parent / target).parent.mkdir(exist_ok=True)
                shutil.copy(made, page.parent / target)

    def with_output(example):
        output = next(printed)
        is_shown = output and (example["language"] == "python" or example["shown"] is not None)
        return example["block"] + (f'\n```text title="Output"\n{output}```\n' if is_shown else "")

    page.write_text(_pattern(page).sub(with_output, text), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
