import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from sae_jax import InputError
from sae_jax.cli import app


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    monkeypatch.setattr("sae_jax.cli.fit.start", lambda: None)
    (tmp_path / "survey.csv").write_text("zone,y\n01,1\n01,0\n02,0\n02,0\n")
    (tmp_path / "estimates.csv").write_text("zone,people\n02,100\n01,60\n03,20\n")
    files = [str(tmp_path / "survey.csv"), "--population", str(tmp_path / "estimates.csv")]
    return ["fit", "logistic", *files, "--formula", "y ~ 1", "--population-weights", "people"]


def test_the_command_writes_totals_under_the_ids_as_typed(arguments, tmp_path):
    more = [
        "--area",
        "zone",
        "--no-area-effect",
        "--method",
        "pql",
        "--no-report",
        "--out",
        str(tmp_path / "out"),
    ]
    result = CliRunner().invoke(app, arguments + more, catch_exceptions=False)
    assert result.exit_code == 0
    rows = pd.read_csv(tmp_path / "out" / "estimates.csv", dtype={"area": str})
    assert list(rows.area) == ["02", "01", "03"]
    np.testing.assert_allclose(rows.total, [25, 15, 5], rtol=1e-7)


def test_the_command_needs_an_area_and_keeps_the_population_file(arguments, tmp_path):
    with pytest.raises(InputError, match="--area"):
        CliRunner().invoke(app, arguments, catch_exceptions=False)
    with pytest.raises(InputError, match="overwrite"):
        CliRunner().invoke(
            app, [*arguments, "--area", "zone", "--no-report", "--out", str(tmp_path)], catch_exceptions=False
        )
