"""Checkpoints of a poverty map, whose work is cut into tasks."""

import shutil
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import sae_jax as sae
from sae_jax.engine import devices, tasks
from sae_jax.models.poverty.census import Block
from tests.engine.test_checkpoint import contents, killed
from tests.support.households import CENSUS, SURVEY, model

FIXTURE = Path(__file__).parent / "fixtures" / "poverty-tasks-v1"
SIZES = {"simulations": 8, "bootstrap": 70}  # 9 tasks of refits, and 3 of the census
pytestmark = pytest.mark.filterwarnings("ignore:.*have no respondent")


@pytest.fixture
def worlds(monkeypatch):
    """The number of worlds in each simulation of a block."""
    counts, realised = [], Block.realised
    monkeypatch.setattr(
        Block, "realised", lambda *given: counts.append(len(given[1].beta)) or realised(*given)
    )
    return counts


def fit(built=None, **options):
    return (built or model(indicators=["gap", "gini"])).fit(**SIZES | options)


@pytest.mark.parametrize("saves", [1, 3])
def test_a_killed_fit_goes_on_to_the_same_result(saves, tmp_path, worlds):
    expected = fit().estimates
    killed(saves, tmp_path, fit)
    assert_frame_equal(fit(checkpoint=tmp_path).estimates, expected, check_exact=True)
    worlds.clear()
    assert_frame_equal(fit(checkpoint=tmp_path).estimates, expected, check_exact=True)
    assert not worlds


def test_an_interrupt_keeps_what_was_done(tmp_path, worlds, monkeypatch):
    expected, whole, realised = fit().estimates, sum(worlds), Block.realised

    def interrupted(*given):
        if len(given[1].beta) == 6:  # the last task
            raise KeyboardInterrupt
        return realised(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Block, "realised", interrupted)
        patch.setattr(devices, "cores", lambda: 1)
        fit(checkpoint=tmp_path)
    worlds.clear()
    assert_frame_equal(fit(checkpoint=tmp_path).estimates, expected, check_exact=True)
    assert sum(worlds) == 6 * 5 < whole


@pytest.mark.parametrize(
    ("built", "options", "named"),
    [
        ({}, {"seed": 1}, "seed"),
        ({}, {"bootstrap": 8}, "bootstrap"),
        ({"poverty_line": 14}, {}, "poverty_line"),
        ({"sample": SURVEY[1:]}, {}, "data"),
        ({"population": CENSUS[1:]}, {}, "census"),
        ({"indicators": {"own": lambda y, w: y.max()}}, {}, "indicator own"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_left_alone(built, options, named, tmp_path):
    own = {"indicators": {"own": lambda y, w: y.min()} if "indicators" in built else ["gap"]}
    fit(model(**own), bootstrap=4, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(sae.InputError, match=named):
        fit(model(**own | built), checkpoint=tmp_path, **{"bootstrap": 4} | options)
    assert contents(tmp_path) == before


def test_a_damaged_file_is_done_again(tmp_path):
    expected = fit(checkpoint=tmp_path).estimates
    largest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-500])
    with pytest.warns(sae.InputWarning, match="is damaged"):
        assert_frame_equal(fit(checkpoint=tmp_path).estimates, expected, check_exact=True)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "FORMAT", tasks.FORMAT + 1)
        fit(checkpoint=tmp_path, bootstrap=0)
    with pytest.raises(sae.InputError, match="later release"):
        fit(checkpoint=tmp_path, bootstrap=0)


def test_progress_is_shown_on_request(capsys):
    fit(progress=False)
    assert not capsys.readouterr().err
    fit(progress=True)
    assert "Simulating the census" in capsys.readouterr().err


def stored_run(**options):
    survey, census = sae.datasets.simulated_household_survey(), sae.datasets.simulated_household_census()
    tables = {name: x[x["district"] <= 20] for name, x in {"sample": survey, "population": census}.items()}
    built = sae.PovertyMap(
        "income ~ schooling + size", **tables, area="district", indicators=["mean", "gini"]
    )
    return built.fit(simulations=4, bootstrap=4, **options)


@pytest.mark.filterwarnings("error:.*checkpoint", "error:.*damaged")
def test_version_1_is_resumed(tmp_path, worlds):
    found = stored_run(checkpoint=shutil.copytree(FIXTURE, tmp_path / "copy")).estimates
    assert not worlds
    assert_frame_equal(found, stored_run().estimates, rtol=1e-5)
