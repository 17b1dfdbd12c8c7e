"""The commands that adjust a saved fit."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import sae_jax as sae
from sae_jax import cli


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.adjust, "start", lambda: None)
    data = sae.datasets.milk().assign(half=lambda frame: frame["area"].mod(2).map("{:02}".format))
    sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit().save("fit.nc")
    Path("regions.csv").write_text("major_area,target\n4,13\n1,7\n2,8\n3,13\n")
    Path("halves.csv").write_text("half;target\n00;20,5\n01;20,5\n")
    cells = data[["area"]].merge(pd.DataFrame({"sex": ["f", "m"], "n": [1, 3]}), how="cross")
    cells.to_csv("cells.csv", index=False)
    return lambda line: CliRunner().invoke(cli.app, line.split(), catch_exceptions=False).output


def test_benchmark_then_rake_then_split(run):
    assert "Benchmarked" in run("benchmark fit.nc --targets regions.csv --no-report --out a")
    assert_allclose(pd.read_csv("a/estimates.csv")["estimate"][:7].sum(), 7)
    run("rake a/fit.nc --targets regions.csv --targets halves.csv --no-report --out b")
    raked = pd.read_csv("b/estimates.csv")["estimate"]
    assert_allclose([raked[::2].sum(), raked[:7].sum()], [20.5, 7])
    run("split b/fit.nc --cells cells.csv --by sex --shares n --no-report --out c")
    assert_allclose(pd.read_csv("c/estimates.csv")["estimate"][::2], raked / 4)


def test_the_input_is_never_overwritten(run):
    with pytest.raises(sae.InputError, match="overwrite"):
        run("benchmark fit.nc --total 40 --no-report --out .")


def test_ids_stay_text_under_a_heading_in_another_case(run):
    data = sae.datasets.milk().assign(area=lambda frame: frame["area"].map("{:03}".format))
    fit = sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit()
    fit.save("padded.nc")
    Path("ages.csv").write_text("AREA,Age,n\n" + "".join(f"{a},05,1\n{a},10,3\n" for a in data["area"]))
    run("split padded.nc --cells ages.csv --by age --shares n --no-report --out a")
    pieces = pd.read_csv("a/estimates.csv")
    assert list(pieces["area"][:2]) == ["001/05", "001/10"]
    assert_allclose(pieces["estimate"][::2], fit.estimates["estimate"] / 4)


def test_aggregate(run):
    assert "Aggregated" in run("aggregate fit.nc --by major_area --weights n --no-report --out a")
    expected = sae.aggregate(sae.load("fit.nc"), "major_area", weights="n").estimates
    assert_allclose(pd.read_csv("a/estimates.csv")[["estimate", "se"]], expected[["estimate", "se"]])
    run("aggregate a/fit.nc --sum --no-report --out b")
    people = sae.datasets.milk().groupby("major_area")["n"].sum().to_numpy()
    assert_allclose(pd.read_csv("b/estimates.csv")["estimate"], expected["estimate"] @ people)
