"""Fit: what it shows, and how it is saved."""

import datetime
import errno
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import sae_jax as sae
from sae_jax.results.files import write_csv

MILK = sae.datasets.milk()
FIXTURES = Path(__file__).parent / "fixtures"


def model(data=MILK):
    return sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se")


@pytest.fixture(scope="module")
def sampled():
    return model().sample(seed=1)


@pytest.fixture(scope="module")
def saved(sampled, tmp_path_factory):
    sampled.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


def assert_same(found, expected):
    for part in ("estimates", "parameters", "tests"):
        if getattr(expected, part) is not None:
            assert_frame_equal(getattr(found, part), getattr(expected, part), check_exact=True)
    for part in ("settings", "statistics", "warnings"):
        assert getattr(found, part) == getattr(expected, part)
    assert found.summary(None) == expected.summary(None)


def test_a_sampled_fit_returns_whole_and_can_be_saved_again(sampled, saved, tmp_path):
    sae.load(saved).save(tmp_path / "again.nc")
    loaded = sae.load(tmp_path / "again.nc")
    assert_same(loaded, sampled)
    assert_frame_equal(loaded.convergence.table, sampled.convergence.table)
    for name, draws in sampled.draws.items():
        assert_array_equal(loaded.draws[name], draws)


@pytest.mark.parametrize(
    "ids",
    [
        ["NA", "Côte-d'Or", "=1+1", *(f"{i:05}" for i in range(40))],
        2**60 + np.arange(43),
        pd.array(range(43), "Int64"),
        pd.Categorical([f"a{i}" for i in range(43)], ordered=True),
        [datetime.date(2000 + i, 1, 1) for i in range(43)],
        [1, "two", *range(3, 44)],
    ],
    ids=["text", "large", "nullable", "category", "date", "mixed"],
)
def test_ids_return_as_they_were(ids, tmp_path):
    with pytest.warns(sae.InputWarning):
        fit = model(MILK.assign(area=ids, direct=MILK["direct"].where(MILK.index != 5))).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    assert loaded.estimates["area"].tolist() == list(ids)
    assert loaded.draws is None


def test_arviz_opens_it(sampled, saved):
    posterior = pytest.importorskip("arviz").from_netcdf(str(saved)).posterior
    assert posterior["theta"].dims == ("chain", "draw", "area")
    assert_array_equal(posterior["theta"].sel(area="17"), sampled.draws["theta"][..., 16])
    assert list(posterior["coefficient"].values) == list(sampled.parameters.index[:4])


def test_format_version_1_stays_readable(tmp_path):
    """Never regenerate this file: it stands for the fits that users have saved."""
    (tmp_path / "old.nc").write_bytes(gzip.decompress((FIXTURES / "milk-v1.nc.gz").read_bytes()))
    fit = sae.load(tmp_path / "old.nc")
    assert (fit.settings["formula"], fit.settings["method"]) == ("direct ~ C(major_area)", "mcmc")
    assert fit.draws["theta"].shape == (2, 20, 43)
    assert fit.estimates["area"].tolist() == MILK["area"].tolist()
    assert_allclose(fit.estimates[["direct", "direct_se"]], MILK[["direct", "se"]])
    assert_allclose(fit.estimates["estimate"], fit.draws["theta"].mean((0, 1)))
    assert_allclose(
        fit.estimates[["lower", "upper"]].T, np.quantile(fit.draws["theta"], [0.025, 0.975], (0, 1))
    )
    assert_allclose(fit.parameters["estimate"][:4], fit.draws["beta"].mean((0, 1)))
    assert not fit.convergence.converged and len(fit.convergence.table) and fit.warnings
    assert "43 areas" in fit.summary()


def flip_a_draw(content, fit):
    at = content.index(fit.draws["theta"][0, 0, 0].tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("damage", [lambda c, _: b"", lambda c, _: c[: len(c) // 2], flip_a_draw])
def test_damaged_bytes_are_refused(damage, sampled, saved, tmp_path):
    (tmp_path / "bad.nc").write_bytes(damage(saved.read_bytes(), sampled))
    with pytest.raises(sae.InputError, match="damaged"):
        sae.load(tmp_path / "bad.nc")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file.attrs.create("sae_jax_format", 2), "version 2.*upgrade"),
        (lambda file: file.attrs.pop("sae_jax_format"), "not a fit saved by sae-jax"),
        (lambda file: file.attrs.create("sae_jax", "[]"), "damaged"),
        (lambda file: file.pop("estimates"), "damaged"),
        (lambda file: file.pop("posterior"), "damaged"),
    ],
)
def test_newer_foreign_and_incomplete_files_are_refused(edit, message, saved, tmp_path):
    (path := tmp_path / "bad.nc").write_bytes(saved.read_bytes())
    with pytest.importorskip("h5py").File(path, "r+") as file:
        edit(file)
    with pytest.raises(sae.InputError, match=message):
        sae.load(path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(sae.InputError, match=r"no saved fit.*absent"):
        sae.load(tmp_path / "absent")


def test_a_failed_write_keeps_the_old_file(sampled, tmp_path, monkeypatch):
    def full_disk(groups, attributes, path):
        Path(path).write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("sae_jax.results.netcdf.write", full_disk)
    with pytest.raises(sae.InputError, match="No space"):
        sampled.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_fit_cannot_be_changed_by_accident(sampled):
    frame = sampled.estimates
    frame["estimate"] = 0
    assert (sampled.estimates["estimate"] > 0).all()
    with pytest.raises(ValueError, match="read-only"):
        sampled.draws["theta"][0] = 0


def test_the_summary_reports_the_cv_reduction(sampled):
    reduction = (1 - sampled.estimates["cv"] * MILK["direct"] / MILK["se"]).mean()
    assert f"reduction {reduction:.1%}" in str(sampled) and "33 more rows" in str(sampled)


def test_a_csv_runs_nothing_in_a_spreadsheet(tmp_path):
    write_csv(pd.DataFrame({"area": ["=1+1", "@x", "-3", "01"], "value": -1.5}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split()[1:] == ["'=1+1,-1.5", "'@x,-1.5", "-3,-1.5", "01,-1.5"]
