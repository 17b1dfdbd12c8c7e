"""A person who waits for the compiler is told so."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from sae_jax.engine import progress
from sae_jax.engine.compiled import call


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.05)


@pytest.fixture
def terminal(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_on_terminal", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")


def slow_to_compile():
    def doubled(x):
        time.sleep(0.4)
        return 2 * x

    return lambda: call(doubled, (), np.ones(2))


def test_a_script_is_told_nothing(capsys):
    slow_to_compile()()
    assert capsys.readouterr() == ("", "")


def test_at_a_terminal_the_notice_is_shown_and_then_erased(terminal, capsys):
    (run := slow_to_compile())()
    assert capsys.readouterr() == ("", f"Compiling...\r{' ' * 12}\r")
    run()
    time.sleep(0.1)
    assert capsys.readouterr() == ("", "")


def test_a_notebook_gets_a_line(capsys, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with progress.progress_bar(None, "Starting"):
        slow_to_compile()()
    assert capsys.readouterr() == ("", "Compiling...\n")


def test_a_bar_carries_the_notice_and_false_silences_it(terminal, capsys):
    with progress.progress_bar(False, "Replicates"):
        slow_to_compile()()
    assert capsys.readouterr() == ("", "")
    with progress.progress_bar(True, "Replicates"):
        slow_to_compile()()
    shown = capsys.readouterr().err
    assert 0 < shown.rindex("Compiling...") < shown.rindex("Replicates")


def test_the_notice_says_when_the_cache_is_ignored(terminal, capsys, tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("SAE_JAX_CACHE", str(tmp_path))
    slow_to_compile()()
    assert "ignored: others can write to it" in capsys.readouterr().err


FIT = """
import sae_jax as sae, sae_jax.engine.progress as progress
progress._PATIENCE = 0.01
sae.FayHerriot("direct ~ 1", sae.datasets.milk(), area="area", se="se").fit()
"""


def test_a_fit_on_a_real_terminal():
    screen, keyboard = os.openpty()
    subprocess.run([sys.executable, "-c", FIT], stderr=keyboard, check=True)
    os.close(keyboard)
    with open(screen, "rb", 0) as shown:
        assert shown.read(1000).startswith(b"Compiling...")
