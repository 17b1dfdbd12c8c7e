"""What users stored with a release opens whole, and goes on. `make.py` wrote the archives."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sae_jax as sae
from tests.released import cases

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
STUDIES = [name for name in cases.STUDIES if name != "logistic-rate"]  # which has an archive of its own


def quick(names, *ordinary):
    return [pytest.param(name, marks=() if name in ordinary else pytest.mark.slow) for name in names]


def stored(names, of_version_2, *ordinary):
    """The release's checkpoints or studies, and the few that stand for version 2 of their format."""
    pairs = [("fbe0441", name) for name in names] + [("version-2", name) for name in of_version_2]
    marked = [pytest.param(*pair, marks=() if pair[1] in ordinary else pytest.mark.slow) for pair in pairs]
    return pytest.mark.parametrize(("folder", "name"), marked, indirect=["folder"])


@pytest.fixture
def folder(tmp_path, request):
    shutil.unpack_archive(Path(__file__).parent / f"{getattr(request, 'param', 'fbe0441')}.zip", tmp_path)
    return tmp_path


def assert_whole(fit, about):
    frames = {"estimates": fit.estimates, "parameters": fit.parameters.reset_index(), "tests": fit.tests}
    for name, frame in frames.items():
        assert (frame is None) == (about[name] is None)
        for column, values in (about[name] or {}).items():
            np.testing.assert_equal(frame[column].tolist(), values)
    assert about["settings"].items() <= json.loads(json.dumps(fit.settings)).items()
    np.testing.assert_equal(fit.statistics, about["statistics"])
    assert (list(fit.warnings), fit.convergence.converged) == (about["warnings"], about["converged"])
    assert set(fit.draws or ()) == set(about["draws"])
    for name, (shape, *moments) in about["draws"].items():
        assert fit.draws[name].shape == tuple(shape)
        assert_allclose([fit.draws[name].mean(), fit.draws[name].std()], moments, rtol=1e-12)


@pytest.mark.parametrize("name", cases.FITS)
def test_a_saved_fit_opens_whole_and_can_be_saved_again(folder, name):
    about = json.loads((folder / f"fits/{name}.json").read_text())
    assert_whole(fit := sae.load(folder / f"fits/{name}.nc"), about)
    fit.save(folder / "again.nc")
    assert_whole(sae.load(folder / "again.nc"), about)


@pytest.mark.parametrize("name", [name for name in cases.FITS if name.endswith(("-mcmc", "-fit"))])
def test_the_checks_run_on_a_saved_fit(folder, name):
    fit, about = sae.load(folder / f"fits/{name}.nc"), json.loads((folder / f"fits/{name}.json").read_text())
    residuals = sae.checks.standardised_residuals(fit)
    assert len(residuals) == fit.estimates["in_sample"].sum() and 0.5 < residuals.std() < 1.5
    assert 0 < sae.checks.bias_regression(fit)["p_value"] <= 1
    assert 0.5 < sae.checks.share_inside_direct_intervals(fit) <= 1
    assert len(sae.checks.cv_reduction(fit)) and len(sae.checks.publication_flags(fit)) == len(fit.estimates)
    if fit.draws is not None:
        assert_allclose(sae.checks.cpo(fit)["log_cpo"], about["log_cpo"], rtol=1e-6)
        assert 0.01 < sae.checks.posterior_predictive_p_value(fit) < 0.99
        assert sae.checks.laud_ibrahim(fit) > 0 and len(sae.checks.convergence(fit))


@pytest.mark.parametrize("name", quick(cases.FITS, "you-2008-mcmc", "logistic-fit"))
def test_the_report_of_a_saved_fit(folder, name):
    fit = sae.load(folder / f"fits/{name}.nc")
    sae.write_report(fit, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    assert "It failed with" not in page and all(area in page for area in fit.estimates["area"])
    unmodelled = name in ("direct", "benchmarked")
    assert page.count("data:image/png") >= 3 + (not unmodelled) + 2 * (fit.draws is not None)


@stored(cases.MODELS, ["fay-herriot", "nested-error"], "fay-herriot")
def test_a_checkpoint_keeps_its_draws_and_goes_on(folder, name):
    path = folder / "checkpoints" / name
    with np.load(path / "checkpoint-000000000000.npz") as piece:
        stored = {key.removeprefix("draws/"): piece[key] for key in piece if key.startswith("draws/")}
    fit = cases.model(folder, name).sample(**cases.RUN, checkpoint=path)
    assert not any("damaged" in message for message in fit.warnings)
    assert stored.keys() == fit.draws.keys()
    for key, values in stored.items():
        assert 0 < values.shape[1] < fit.draws[key].shape[1] == cases.RUN["draws"]
        assert_array_equal(fit.draws[key][:, : values.shape[1]], values)
    # A later sampler may finish the run with other draws, so the two differ by Monte Carlo error.
    whole, ess = pd.read_csv(f"{path}.csv"), fit.convergence.table["ess_bulk"].filter(like="theta").to_numpy()
    assert (abs(fit.estimates["estimate"] - whole["estimate"]) < 4.5 * whole["se"] * np.sqrt(2 / ess)).all()


@pytest.mark.slow
def test_a_checkpoint_of_the_logistic_rate_goes_on_as_one(folder):
    for _ in range(2):  # the second time, its later pieces name the option
        fit = cases.model(folder, "logistic").sample(**cases.RUN, checkpoint=folder / "checkpoints/logistic")
        assert fit.settings["errors"] == "model"
        assert any("errors='model'" in message for message in fit.warnings)


def test_a_saved_fit_can_be_aggregated_only_if_it_has_draws(folder):
    sampled = sae.load(folder / "fits/logistic-mcmc.nc")
    whole, rows = sae.aggregate(sampled, None).estimates, sampled.estimates
    assert whole["total"].item() == pytest.approx(rows["total"].sum())
    with pytest.raises(sae.InputError, match="earlier release"):
        sae.aggregate(sae.load(folder / "fits/logistic-fit.nc"), None)


def summary_of(path, like):
    return pd.read_csv(path, index_col=list(range(like.index.nlevels)))


@stored(STUDIES, ["fay-herriot", "nested-error"], *STUDIES)
def test_a_study_folder_opens_whole(folder, name):
    found = sae.load_study(folder / "studies" / name, partial=True).summary
    expected = summary_of(folder / f"studies/{name}-half.csv", found)
    assert list(found.index) == list(expected.index)
    assert_allclose(found[expected.columns].to_numpy(float), expected.to_numpy(float), rtol=1e-9, atol=1e-12)


@stored(STUDIES, ["nested-error"], "nested-error")
def test_a_study_keeps_its_parts_and_goes_on(folder, name):
    out = folder / "studies" / name
    parts = {path: path.read_bytes() for path in out.glob("parts/*")}
    found = cases.study(folder, name, out=out).summary
    assert parts and all(path.read_bytes() == content for path, content in parts.items())
    assert len(list(out.glob("parts/*"))) == 2 * len(parts)
    assert (found["replicates"] == cases.REPLICATES).all() and not found["failed"].any()
    pd.testing.assert_frame_equal(sae.load_study(out).summary, found)
    whole = summary_of(folder / f"studies/{name}-whole.csv", found)
    assert (abs(found["rmse"] - whole["rmse"]) < 4.5 * whole["rmse_mcse"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["fbe0441-logistic-rate"], indirect=True)
def test_a_study_of_the_logistic_rate_goes_on_as_one(folder):
    out = folder / "studies/logistic-rate"
    for _ in range(2):  # the second time, its manifest has been migrated
        found = cases.study(folder, "logistic-rate", out=out)
        assert any("errors='model'" in message for message in found.warnings)
    assert (found.summary["replicates"] == cases.REPLICATES).all() and len(list(out.glob("parts/*"))) == 2
    whole = summary_of(f"{out}-whole.csv", found.summary)
    assert (abs(found.summary["width"] - whole["width"]) < 4.5 * whole["width_mcse"]).all()

    for _ in range(2):
        new = cases.study(folder, "logistic-rate", out=folder / "new")
        assert not any("errors=" in message for message in new.warnings)
    assert new.summary.loc["mixed", "rmse"] != found.summary.loc["mixed", "rmse"]


def edit(folder, table, column):
    frame = cases.table(folder, table)
    frame.loc[3, column] += 1
    frame.to_csv(folder / "data" / f"{table}.csv", index=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@stored(["nested-error"], ["nested-error"], "nested-error")
@pytest.mark.parametrize(("table", "column"), [("survey", "income"), ("census", "age")])
def test_other_data_are_refused_and_nothing_is_touched(folder, name, table, column):
    edit(folder, table, column)
    before = contents(folder)
    with pytest.raises(sae.InputError, match="data differ"):
        cases.model(folder, name).sample(**cases.RUN, checkpoint=folder / "checkpoints" / name)
    with pytest.raises(sae.InputError, match="different study"):
        cases.study(folder, name, out=folder / "studies" / name)
    assert contents(folder) == before


def test_shards_of_both_versions_merge_and_a_resumed_folder_is_migrated(folder):
    old, new = folder / "studies/nested-error", folder / "second"
    cases.study(folder, "nested-error", out=new, shard="2/2")
    merged = sae.load_study([old, new]).summary
    assert json.loads((old / "manifest.json").read_text())["version"] == 1
    pd.testing.assert_frame_equal(sae.load_study([new, old]).summary, merged, rtol=1e-9)
    pd.testing.assert_frame_equal(cases.study(folder, "nested-error", out=old).summary, merged, rtol=1e-9)
    assert json.loads((old / "manifest.json").read_text())["version"] == 2
    first = sae.load_study(folder / "second", partial=True).summary
    assert (merged["replicates"] == 2 * first["replicates"]).all() and (merged["rmse"] != first["rmse"]).all()


def test_a_model_written_as_the_first_manual_taught_still_samples(tmp_path):
    namespace = {}
    exec((Path(__file__).parent / "subclass.txt").read_text("utf-8"), namespace)
    model = namespace["CommonMean"](namespace["milk"], area_variance=0.05)
    model.sample(seed=1, checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    assert_array_equal(sae.load(tmp_path / "fit.nc").draws["theta"], namespace["fit"].draws["theta"])
