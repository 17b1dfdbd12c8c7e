"""``sae-jax study``, ``sae-jax merge`` and the study file."""

import inspect
import re
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import cli
from sae_jax.models.base import prepared
from sae_jax.studies import study_file
from sae_jax.studies.definition import study
from tests.support.toy_work import assert_same, local_cluster

FILE = """
replicates = 64
seed = 3
estimators = ["direct", "reml"]
[model]
name = "fay-herriot"
formula = "direct ~ C(major_area)"
data = "tables/milk.csv"
area = "area"
se = "se"
[parameters]
beta = [1.0, 0.1, 0.2, -0.2]
area_variance = 0.02
"""
CODE = "print(se, 6 * 7007)"


@pytest.fixture(scope="module")
def expected():
    model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
    truth = {"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}
    return study(model, truth, estimators=["direct", "reml"], replicates=64, seed=3)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.studies, "start", lambda: None)  # it changes settings of the whole process
    Path("plans/tables").mkdir(parents=True)
    Path("plans/study.toml").write_text(FILE)
    sae.datasets.milk().to_csv("plans/tables/milk.csv", index=False)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["sae-jax", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


def assert_written(folder, expected):
    summary = pd.read_csv(f"{folder}/summary.csv", index_col="estimator")
    assert list(summary.index) == ["direct", "reml"]
    assert_allclose(summary, expected.summary, rtol=1e-9, atol=1e-12)
    assert_allclose(pd.read_csv(f"{folder}/by_area.csv")["rmse"], expected.by_area["rmse"], rtol=1e-9)
    efficiency = pd.read_csv(f"{folder}/efficiency.csv", index_col="estimator")
    pd.testing.assert_frame_equal(efficiency, expected.efficiency, check_dtype=False)


def test_it_writes_what_the_library_gives(command, expected):
    assert command("study plans/study.toml --no-report --out new")[0] == 0
    assert_written("new", expected)
    code, output = command("study plans/study.toml --no-report --out new --seed 4")
    assert code == 2 and "seed (3 there, 4 here)" in output


def test_shards_merge_to_the_whole(command, expected):
    for number, folder in ((1, "a"), (3, "b")):
        code, output = command(f"study plans/study.toml --no-report --out {folder} --shard {number}/3")
        assert code == 0 and f"partial: shard {number}/3" in output
    code, output = command("merge a b")
    assert code == 2 and "shards: 2/3." in output
    assert not Path("a/summary.csv").exists()
    with pytest.warns(sae.InputWarning, match="2/3"):
        assert command("merge a b --partial --no-report --out some")[0] == 0
    command("study plans/study.toml --no-report --out a --shard 2/3")
    assert command("merge a b")[0] == 0
    assert_written("a", expected)


def test_it_keeps_a_table_that_is_not_its_own(command):
    Path("plans/summary.csv").write_text("mine")
    assert command("study plans/study.toml --no-report --out plans")[0] == 2
    assert Path("plans/summary.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "Did you mean 'replicates'"),
        ("area =", "arae =", "Did you mean 'area'"),
        ('se = "se"', 'se = "se"\nseed = 1', "belongs at the top"),
        ("fay-herriot", "fay-heriot", "Did you mean 'FayHerriot'"),
        ("tables/milk.csv", "mlik", "Did you mean 'milk'"),
        ('data = "tables/milk.csv"', "", "lacks data"),
        ('"direct ~ C(major_area)"', "3", "formula must be text"),
        ("seed = 3", "seed =", "not valid TOML"),
        ("seed = 3", 'simulate = "os.getcwd"', "unknown key 'simulate'"),
        ("seed = 3", "mcmc = { draw = 9 }", "Did you mean 'draws'"),
        ('"reml"', '{ methd = "reml" }', "Did you mean 'method'"),
        ("C(major_area)", CODE, "not allowed"),
        (
            '"reml"',
            f'{{ method = "reml", model_options = {{ formula = "direct ~ {CODE}" }} }}',
            "not allowed",
        ),
        ("seed = 3", f'population = "milk"\nresponse = "{CODE}"', "not allowed"),
        ("seed = 3", f'population = "milk"\nscenarios = {{ response = ["{CODE}"] }}', "not allowed"),
    ],
)
def test_bad_files(command, old, new, message):
    Path("plans/study.toml").write_text(FILE.replace(old, new))
    code, output = command("study plans/study.toml")
    assert code == 2 and message in output
    assert "42042" not in output


def test_shipped_studies_are_found_by_name(command, monkeypatch):
    monkeypatch.setattr(study_file, "PAPERS", Path("plans"))
    Path("plans/study.toml").rename("plans/you-2022.toml")
    assert study_file.read("you-2022")["seed"] == 3
    assert "Did you mean 'you-2022'" in command("study you2022")[1]


def test_tables_take_reading_options(command):
    sae.datasets.milk().to_csv("plans/a.txt", index=False, sep=";", decimal=",")
    Path("plans/a.toml").write_text(FILE.replace('"tables/milk.csv"', '{ path = "a.txt", decimal = "," }'))
    assert_allclose(prepared(study_file.read("plans/a.toml")["model"]).frame["se"], sae.datasets.milk()["se"])


@pytest.mark.slow
def test_a_finite_population_and_an_estimator_with_its_own_model(command):
    Path("plans/a.toml").write_text("""
        replicates = 2
        population = "corn"
        sample_size = 0.9
        [model]
        name = "nested-error"
        formula = "corn ~ corn_pixels"
        data = "corn"
        population = "corn_counties"
        area = "county"
        [estimators.other]
        method = "reml"
        [estimators.other.model]
        name = "eblup-b"
        formula = "corn ~ soy_pixels"
        sample = "corn"
        population = "corn_counties"
        area = "county"
    """)
    keywords = study_file.read("plans/a.toml")
    assert isinstance(keywords["estimators"]["other"]["model"], sae.EblupB)
    result = study(**keywords | {"estimators": ["direct"]})
    assert list(result.summary["replicates"]) == [2]


@pytest.mark.slow
def test_the_file_in_the_manual(command):
    page = (Path(__file__).parents[2] / "docs/clusters.md").read_text("utf-8")
    Path("a.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    assert command("study a.toml --replicates 64 --no-report --out new")[0] == 0
    assert list(pd.read_csv("new/summary.csv")["replicates"]) == [64] * 6


@pytest.mark.slow
def test_two_dask_workers_give_the_same_results(command, expected):
    with local_cluster() as workers:
        assert (
            command(f"study plans/study.toml --no-report --out new --scheduler {workers.scheduler_address}")[
                0
            ]
            == 0
        )
    assert_written("new", expected)


@pytest.mark.slow
def test_a_killed_command_resumes(command):
    line = "study plans/study.toml --replicates 40000 --no-report --out"
    with subprocess.Popen([sys.executable, "-m", "sae_jax", *line.split(), "killed"]) as child:
        while child.poll() is None and not any(Path("killed/parts").glob("*.parquet")):
            time.sleep(0.005)
        child.kill()
    with pytest.raises(sae.InputError, match="partial"):
        sae.load_study("killed")
    assert command(f"{line} killed")[0] == command(f"{line} whole")[0] == 0
    assert_same(sae.load_study("killed"), sae.load_study("whole"))


def test_a_file_takes_the_keywords_of_study_that_are_neither_code_nor_places():
    others = {"simulate", "out", "shard", "client", "progress"}
    assert set(study_file._KEYS) == set(inspect.signature(sae.study).parameters) - others
