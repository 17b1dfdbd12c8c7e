"""Each tutorial, followed once in an empty folder: what it shows, and its result against the truth."""

import contextlib
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.pages import NOT_RUN, ROOT, TUTORIALS, differences, examples, pictures, refresh, run

each_tutorial = pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)


def followed(name, folder):
    """The tutorial's variables, once its outputs and pictures are known to be those shown."""
    from matplotlib import pyplot

    page, namespace = ROOT / f"docs/tutorials/{name}.md", {}
    with contextlib.chdir(folder):
        outputs = run(page, namespace)
    pyplot.close("all")
    for example, printed in zip(examples(page), outputs, strict=True):
        if example["shown"] or example["language"] == "python":
            assert differences(example["shown"] or "", printed) == [], printed
    assert {Path(target).name for target in pictures(page)} == {path.name for path in folder.glob("*.png")}
    named = re.findall(r"`([\w-]+[\w/-]*\.(?:csv|nc|xlsx|html|parquet))`", page.read_text("utf-8"))
    assert [name for name in named if not any(folder.rglob(name))] == []
    return SimpleNamespace(**namespace)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def assert_suppressed_are_blank(path):
    table = pd.read_csv(path)
    assert table["estimate"].isna().equals(table["flag"] == "suppress")
    assert 0 < table["estimate"].isna().mean() < 1 / 3


def assert_command_line_agrees(folder, fit):
    written = pd.read_csv(folder / "results/estimates.csv")
    assert_allclose((written["estimate"] - fit.estimates["estimate"]) / written["se"], 0, atol=0.2)


@pytest.mark.slow
def test_a_share(tmp_path):
    page = followed("share", tmp_path)
    assert rmse(page.errors["estimate"]) < 0.45 * rmse(page.errors["direct"])
    assert page.truth.between(page.rows["lower"], page.rows["upper"]).mean() >= 0.88
    assert ((page.regions["estimate"] - page.surveyed["direct"]).abs() < 2 * page.surveyed["se"]).all()
    assert page.flags["flag"].mode()[0] == "caution"
    assert_suppressed_are_blank(tmp_path / "unemployment.csv")
    assert_command_line_agrees(tmp_path, page.fit)


@pytest.mark.slow
def test_a_monthly_series(tmp_path):
    page = followed("monthly-series", tmp_path)
    assert rmse(page.errors["estimate"]) < 0.55 * rmse(page.errors["direct"])
    assert page.held.mean() >= 0.88
    assert (page.with_seasons["lower"] > page.true_change).all()
    assert page.true_change.between(page.change["lower"], page.change["upper"]).sum() >= 10
    assert_command_line_agrees(tmp_path, page.fit)


@pytest.mark.slow
def test_a_poverty_map(tmp_path):
    page = followed("poverty-map", tmp_path)
    sampled = page.errors[page.rows["in_sample"]]
    assert rmse(sampled["estimate"]) < 0.5 * rmse(sampled["direct"])
    assert page.truth.between(page.rows["lower"], page.rows["upper"]).mean() >= 0.88
    north = page.regions.loc["north"]
    assert north["lower"] < page.north["poor"] / page.north["size"] < north["upper"]
    assert_suppressed_are_blank(tmp_path / "headcount.csv")
    assert_command_line_agrees(tmp_path, page.fit)


@pytest.mark.slow
def test_a_simulation_study(tmp_path):
    page = followed("simulation-study", tmp_path)
    whole = page.result.summary
    direct, eblup, bayes = (whole.xs(name, level="estimator") for name in page.estimators)
    assert (abs(direct["coverage"] - 0.95) < 4 * direct["coverage_mcse"]).all()
    assert (abs(direct["rmse"] - page.cities["variance"].mean() ** 0.5) < 4 * direct["rmse_mcse"]).all()
    assert (bayes["rmse"] < 0.5 * direct["rmse"]).all()
    assert (bayes["coverage"] > 0.95 - 4 * bayes["coverage_mcse"]).all()
    assert eblup.loc["low", "coverage"] < 0.92
    for folders in (["first", "second"], ["dask-results"]):
        spread = sae.load_study([tmp_path / name for name in folders]).summary
        assert_allclose(spread[["rmse", "width", "replicates"]], whole[["rmse", "width", "replicates"]])


def test_every_tutorial_is_followed():
    names = re.findall(r'followed\("(.+?)"', Path(__file__).read_text("utf-8"))
    assert sorted(names) == sorted(page.stem for page in TUTORIALS)


@each_tutorial
def test_every_block_is_a_step_or_its_output(page):
    steps = examples(page)
    blocks = len(steps) + sum(step["shown"] is not None for step in steps)
    assert page.read_text("utf-8").count("```") == 2 * blocks
    for step in steps:
        if step["language"] == "sh":
            assert step["title"] in (None, *NOT_RUN)
            assert (step["title"] == "Install") == step["code"].startswith("pip install")


@each_tutorial
def test_pictures_are_small(page):
    sizes = [(page.parent / target).stat().st_size for target in pictures(page)]
    assert sizes and max(sizes) < 150_000


def test_the_slurm_script_is_as_the_tutorial_describes_it():
    script = re.search(r"#!/bin/bash\n.*?```", (ROOT / "docs/clusters.md").read_text("utf-8"), re.S)[0]
    assert "sae-jax study study.toml --out results" in script
    assert re.findall(r"--\w+[= ]gpu\S*", script) == ["--gres=gpu:1", "--device gpu"]


@pytest.fixture
def write_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_page(folder, *blocks):
        (tmp_path / folder).mkdir()
        (page := tmp_path / folder / "page.md").write_text("\n".join(f"```{each}```\n" for each in blocks))
        return page

    return write_page


STEPS = ('toml title="a.toml"\nx = 1\n', "sh\ncp a.toml b.toml\n", 'sh title="Install"\nexit 1\n')
LISTING = "python\nimport glob\nprint(sorted(glob.glob('*.toml')))\n"


@pytest.mark.parametrize(("folder", "listed"), [("tutorials", "['a.toml', 'b.toml']\n"), ("manual", "[]\n")])
def test_only_a_tutorial_saves_files_and_runs_commands(write_page, folder, listed):
    assert run(write_page(folder, *STEPS, LISTING))[-1] == listed


@pytest.mark.parametrize("commands", ["false\ntrue\n", "sae-jax study missing.toml\n"])
def test_a_command_that_fails_stops_the_tutorial(write_page, commands):
    with pytest.raises(subprocess.CalledProcessError):
        run(write_page("tutorials", f"sh\n{commands}"))


def test_a_commands_output_is_written_only_where_the_page_has_room_for_it(write_page):
    page = write_page("tutorials", "sh\necho one\n", "sh\necho two\n", 'text title="Output"\n')
    refresh(page)
    assert [step["shown"] for step in examples(page)] == [None, "two\n"]
