import sys

import pytest

from sae_jax import cli


@pytest.fixture
def invoke(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, in an empty folder. It gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["sae-jax", *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return invoke
