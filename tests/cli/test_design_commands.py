"""``sae-jax direct`` and ``sae-jax greg``."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import cli
from sae_jax.models.base import prepared

SURVEY = ("sample.csv", "--area", "zone", "--weights", "w", "--out", "out")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.design_based, "start", lambda: None)  # it changes settings of the whole process
    x, noise, w = np.random.default_rng(0).uniform(1, 2, (3, 48))
    zones = ["01", "02", "03", "04", "05"]
    pd.DataFrame({"zone": zones[:4] * 12, "x": x, "y": x + noise, "w": w}).to_csv("sample.csv", index=False)
    pd.DataFrame({"zone": zones, "x": np.linspace(1.4, 1.6, 5)}).to_csv("zones.csv", index=False)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["sae-jax", *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, capsys.readouterr().err

    return command


@pytest.mark.parametrize(
    ("name", "option", "value", "table"),
    [("direct", "--response", "y", "covariates"), ("greg", "--formula", "y ~ x", "population")],
)
def test_the_file_holds_what_the_library_gives_and_feeds_fay_herriot(run, name, option, value, table):
    assert run(name, *SURVEY, option, value, f"--{table}", "zones.csv", "--deff", "1.5") == (0, "")
    expected = getattr(sae, name)(
        value, "sample.csv", area="zone", weights="w", deff=1.5, **{table: "zones.csv"}
    )
    with pytest.warns(sae.InputWarning, match=r"no direct estimate for area\(s\) 05"):
        model = sae.FayHerriot("direct ~ x", "out/estimates.csv", area="area", se="se", n="n")
    assert_allclose(prepared(model).rows[["direct", "direct_se"]], expected[["direct", "se"]], rtol=1e-14)


@pytest.mark.parametrize(
    "arguments",
    [
        ("direct", "--response", "I(y.round())"),
        ("greg", "--formula", "y ~ I(x.round())", "--population", "zones.csv"),
    ],
)
def test_formulas_are_restricted(run, arguments):
    code, error = run(*arguments, *SURVEY)
    assert code == 2
    assert "not allowed" in error


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        (
            ("--replicate-weights", r"r\d", "--replicate-method", "fay", "--fay", "0.5"),
            {"replicate_weights": ["r1", "r2"], "replicate_scale": 2},
        ),
        (
            ("--clusters", "psu", "--clusters", "x", "--fpc", "psus", "--fpc", "units"),
            {"clusters": ["psu", "x"], "fpc": ["psus", "units"]},
        ),
    ],
)
def test_replicate_weights_and_stages(run, flags, keywords):
    sample = pd.read_csv("sample.csv").eval("r1 = w * x / 1.5").eval("r2 = 2 * w - r1")
    sample.assign(psu=sample.index // 6, psus=10, units=9).to_csv("sample.csv", index=False)
    assert run("direct", *SURVEY, "--response", "y", *flags) == (0, "")
    expected = sae.direct("y", "sample.csv", area="zone", weights="w", **keywords)
    assert_allclose(pd.read_csv("out/estimates.csv")["se"], expected["se"])
