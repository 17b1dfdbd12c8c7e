"""The manual's new model, written into a copy of the project, keeps the whole contract."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/adding-a-model.md").read_text("utf-8")
FILES = re.findall(r'^```(python|diff) title="(.+?)"\n(.*?)^```', PAGE, re.M | re.S)


def patched(text, diff):
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        before = "".join(line[1:] for line in lines if not line.startswith("+"))
        assert text.count(before) == 1
        text = text.replace(before, "".join(line[1:] for line in lines))
    return text


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    copy = tmp_path_factory.mktemp("project")
    for name in ("sae_jax", "kernels", "tests"):
        shutil.copytree(ROOT / name, copy / name)
    shutil.copy(ROOT / "pyproject.toml", copy)
    for kind, name, content in FILES:
        if not (path := copy / name).parent.exists():
            path.parent.mkdir()
            (path.parent / "__init__.py").touch()
        path.write_text(patched(path.read_text("utf-8"), content) if kind == "diff" else content, "utf-8")

    def run(tool, *arguments):
        command = [Path(sys.executable).with_name(tool), *arguments]
        variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(copy), str(copy / "kernels")])}
        variables.pop("PYTEST_ADDOPTS", None)  # options such as --durations would name tests again
        done = subprocess.run(command, cwd=copy, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_it_takes_two_folders_and_the_registry():
    new = {str(Path(name).parent) for kind, name, _ in FILES if kind == "python"}
    assert new == {"kernels/sae_kernels/given_variance", "sae_jax/models/given_variance"}
    edited = [name for kind, name, _ in FILES if kind == "diff"]
    assert edited == ["sae_jax/models/registry.py", "tests/contract/cases.py"]


def test_it_passes_the_linters(run):
    assert "0 broken" in run("lint-imports", "--no-cache")
    assert "passed" in run("ruff", "check", "sae_jax", "kernels")


@pytest.mark.slow
def test_it_keeps_the_contract(run):
    def outcomes(name, *options):
        chosen = f"{name} and not published_sampler"
        return re.findall(r"::(\w+)", run("pytest", "tests/contract", "-m", "", "-k", chosen, *options))

    passed = outcomes("given-variance", "-v")
    assert passed == outcomes("fay-herriot", "--collect-only", "-q") and len(passed) > 15
