"""The command line, in process except where the process itself is the subject."""

import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import cli
from sae_jax.engine import cache
from sae_jax.models.base import prepared

FORMULA = "direct ~ C(major_area)"
FIT = ["fit", "fay-herriot", "milk.csv", "--area", "area", "--se", "se", "--formula", FORMULA]
MILK = sae.datasets.milk().assign(area=lambda frame: frame["area"].map("{:03}".format))


@pytest.fixture
def run(invoke, monkeypatch):
    for module in (cli, cli.fit):  # start() changes settings of the whole process
        monkeypatch.setattr(module, "start", lambda: None)
    MILK.to_csv("milk.csv", index=False)
    return invoke


def test_demo(run):
    code, out, _ = run("demo")
    assert code == 0 and "CV reduction" in out and "converged" in out.lower()
    assert "Warning" not in out and "more rows" not in out


@pytest.mark.parametrize("method", ["mcmc", "reml"])
def test_fit_writes_what_the_library_gives(run, method):
    assert run(*FIT, "--method", method, "--seed", "7", "--no-report", "--out", "new/folder")[0] == 0
    model = sae.FayHerriot(FORMULA, MILK, area="area", se="se")
    expected = model.sample(seed=7) if method == "mcmc" else model.fit()
    for found in (
        pd.read_csv("new/folder/estimates.csv", dtype={"area": str}),
        sae.load("new/folder/fit.nc").estimates,
    ):
        pd.testing.assert_frame_equal(found, expected.estimates, check_dtype=False, rtol=1e-10)
    parameters = pd.read_csv("new/folder/parameters.csv", index_col="parameter")
    assert_allclose(parameters["estimate"], expected.parameters["estimate"])
    assert ("p_value" in parameters) == (method == "reml")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--se", "sd"], "'sd'"),
        (["--method", "mcmcc"], "Did you mean 'mcmc'"),
        (["--method", "reml", "--chains", "2"], "--chains has no meaning"),
        (["--method", "reml", "--replicates", "50"], "--mse bootstrap"),
        (["--mse", "bootstrap"], "--mse has no meaning"),
        (["--chains", "0"], "chains"),
        (["--no-report", "--out", "milk.csv"], "must be a folder"),
        (["--formula", "direct ~ I(open('ran', 'w').write('x'))"], "not allowed"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, extra, message, tmp_path):
    code, out, error = run(*FIT, *extra)
    assert (code, out) == (2, "") and message in error
    assert [path.name for path in tmp_path.iterdir()] == ["milk.csv"]


def test_the_input_is_never_overwritten(run, tmp_path):
    (tmp_path / "milk.csv").rename("estimates.csv")
    code, _, error = run(*FIT[:2], "estimates.csv", *FIT[3:], "--no-report", "--out", ".")
    assert code == 2 and "overwrite" in error


def test_a_real_process_shows_no_traceback(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "sae_jax", *FIT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2 and "milk.csv" in done.stderr and "Traceback" not in done.stderr


def test_help_imports_neither_jax_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "sae_jax", "fit", "fay-herriot", "--help"]
    done = subprocess.run(command, capture_output=True, check=True, encoding="utf-8", errors="replace")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"jax", "pandas"}
    assert "formula" in done.stdout


PANEL = sae.datasets.simulated_labour_force()
LAGS = [0.48, 0.31, 0.21, 0.16, 0.11, 0.10]
OVER_TIME = [
    "fit",
    "time-series",
    "panel.csv",
    "--formula",
    "direct ~ x",
    "--area",
    "area",
    "--time",
    "month",
]


def test_time_series_writes_a_fit_that_can_be_checked(run):
    PANEL.to_csv("panel.csv", index=False)
    options = f"--variance variance --preset you-2008 --lag-correlations {','.join(map(str, LAGS))}"
    code, out, _ = run(*OVER_TIME, *options.split(), "--seed", "1", "--no-report", "--out", "results")
    assert code == 0 and "71 areas by 6 periods" in out and "2005-06" in out
    assert pd.read_csv("results/estimates.csv")["time"].tolist() == PANEL["month"].tolist()
    fit = sae.load("results/fit.nc")
    assert fit.settings["lag_correlations"] == LAGS
    # The panel was drawn from this model.
    assert 0.01 < sae.checks.posterior_predictive_p_value(fit) < 0.99
    assert abs(sae.checks.standardised_residuals(fit).std() - 1) < 4 / len(PANEL) ** 0.5
    estimates, change = fit.estimates["estimate"].to_numpy(), sae.change(fit, "2005-01", "2005-06")
    assert_allclose(change["estimate"], estimates[5::6] - estimates[::6], atol=1e-9)


@pytest.fixture
def unsampled(monkeypatch):
    """The models that the command builds."""
    models = []
    monkeypatch.setattr(sae.TimeSeries, "sample", lambda model, **_: models.append(model))
    monkeypatch.setattr(cli.fit, "deliver", lambda *_: None)
    return models


def test_time_series_options_reach_the_model(run, unsampled):
    months = PANEL["month"].unique()
    matrices = [
        (area, month, *(1e-4 * area * 0.5 ** abs(t - s) for s in range(6)))
        for area in range(1, 72)
        for t, month in enumerate(months)
    ]
    pd.DataFrame(matrices[::-1], columns=["area", "month", *months]).to_csv("covariance.csv", index=False)
    PANEL.to_csv("panel.csv", index=False)
    options = (
        "--covariance covariance.csv --preset you-2008 --no-irregular --trend ar1 --link logit --prior flat "
        "--area-effect random --sampling-variance known --time-step month --keep-periods 2005-02,2005-06"
    )
    assert run(*OVER_TIME, *options.split())[0] == 0
    (model,) = unsampled
    expected = {"irregular": False, "trend": "ar1", "link": "logit", "prior": "flat", "area_effect": "random"}
    assert expected.items() <= prepared(model).settings.items()
    assert set(prepared(model).rows["time"]) == {"2005-02", "2005-06"}
    assert_allclose(prepared(model).arrays["variance"], 1e-4 * PANEL["area"])
    assert_allclose(prepared(model).arrays["correlation"][:, 0, 2], 0.25)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--lag-correlations", "0.4;0.3"),
        ("--keep-periods", "2006-01"),
        ("--method", "moment"),
        ("--seasonal", "12"),
    ],
)
def test_time_series_refuses_bad_options(run, option, value):
    PANEL.to_csv("panel.csv", index=False)
    code, _, error = run(*OVER_TIME, "--variance", "variance", option, value)
    assert code == 2 and value in error


def test_the_cache_is_shown_and_cleared(run, tmp_path, monkeypatch):
    assert "turned off" in run("cache")[1]
    monkeypatch.setenv("SAE_JAX_CACHE", str(folder := tmp_path / "programs"))
    assert "Programs: 0" in run("cache")[1] and not folder.exists()
    cache.write("a" * 64, bytes(300_000))
    (folder / "notes.txt").write_text("mine")
    code, out, _ = run("cache")
    assert code == 0 and str(folder) in out and "Programs: 1, 0.3 MB" in out
    assert "Programs: 0" in run("cache", "--clear")[1]
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    folder.chmod(0o777)
    assert "ignored, because others can write to it" in run("cache")[1]
