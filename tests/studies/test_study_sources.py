"""Studies of finite populations, of units and of panels."""

import jax
import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_jax.studies.sources import Source

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"county": np.repeat(np.arange(100, 143), 20), "x": RNG.normal(size=860)})
UNITS["y"] = 5 + UNITS["x"] + RNG.normal(size=43).repeat(20) + RNG.normal(size=860)
UNITS["high"] = UNITS["y"] > 5
AREAS = UNITS.groupby("county", as_index=False)[["x", "y"]].mean().assign(variance=1.0, n=5)
OF_AREAS = sae.FayHerriot("y ~ x", AREAS, area="county", variance="variance", n="n")
SMALL = {"replicates": 16, "batch_size": 16}
TRUTH = {"beta": [5, 1], "area_variance": 1, "unit_variance": 1}


def of_units():
    return sae.NestedError("y ~ x", UNITS[::4], area="county", population=UNITS)


def test_stratified_samples_have_the_error_that_theory_gives():
    options = {"population": UNITS, "strata": "county", "sample_size": 5, "estimators": "direct"}
    row = sae.study(OF_AREAS, **options, replicates=48, batch_size=16).summary.loc["direct"]
    exact = np.sqrt((UNITS.groupby("county")["y"].var() * (1 - 5 / 20) / 5).mean())
    assert abs(row["rmse"] - exact) < 4 * row["rmse_mcse"]
    assert abs(row["mse_relative_bias"]) < 4 * row["mse_relative_bias_mcse"]
    assert abs(row["bias"]) < 4 * row["bias_mcse"]


def test_each_model_gets_its_own_view_of_one_weighted_sample():
    seen = {"units": [], "areas": []}

    def look(name):
        return lambda table: (seen[name].append(table), np.ones(43))[1]

    estimators = {"units": look("units"), "areas": {"method": look("areas"), "model": OF_AREAS}}
    design = {"population": UNITS, "strata": "high", "sample_size": {True: 150, False: 50}}
    sae.study(of_units(), **design, estimators=estimators, **SMALL)
    units, areas = seen["units"][3], seen["areas"][3]
    assert units["high"].value_counts().to_dict() == {True: 150, False: 50} and units["x"].is_unique
    assert units.groupby("high")["weight"].sum().tolist() == pytest.approx(
        UNITS.groupby("high").size().tolist()
    )
    direct = sae.direct("y", units, area="county", weights="weight", covariates=AREAS[["county"]])
    np.testing.assert_allclose(areas["y"], direct["direct"])
    np.testing.assert_allclose(areas["n"].fillna(0), direct["n"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_size": 861}, "more than the number of units"),
        ({"sample_size": {True: 3}, "strata": "high"}, "each stratum"),
        ({"population": UNITS[20:]}, "100 must be in both"),
        ({"parameters": TRUTH}, "its own truth"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.study(OF_AREAS, **{"population": UNITS, "sample_size": 100} | options)


@pytest.mark.slow
def test_models_are_fitted_to_samples_of_a_population():
    estimators = {"direct": "direct", "units": "reml", "areas": {"method": "reml", "model": OF_AREAS}}
    scenarios = {"sample_size": [130, 0.5]}
    summary = sae.study(
        of_units(), population=UNITS, scenarios=scenarios, estimators=estimators, **SMALL
    ).summary
    rmse = summary["rmse"].unstack()
    assert not summary["failed"].any() and (rmse["units"] < rmse["direct"]).all()
    assert (rmse.loc["sample_size=0.5"] < rmse.loc["sample_size=130"]).all()


@pytest.mark.slow
def test_another_class_of_model_equals_a_loop_over_it():
    def loop(table):
        return sae.EblupB("y ~ x", table, area="county", population=UNITS).fit("reml")

    estimators = {"named": {"method": "reml", "model": "EblupB"}, "loop": loop}
    summary = sae.study(of_units(), TRUTH, estimators=estimators, **SMALL).summary
    np.testing.assert_allclose(summary.loc["named"], summary.loc["loop"], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_function_can_simulate_units():
    def simulate(key, parameters):
        return np.full(43, 5.0), 5 + jax.random.normal(key, (215,))

    summary = sae.study(of_units(), simulate=simulate, **SMALL).summary
    assert abs(summary.loc["direct", "rmse"] - 0.2**0.5) < 4 * summary.loc["direct", "rmse_mcse"]
    assert summary.loc["reml", "rmse"] < summary.loc["direct", "rmse"]


@pytest.mark.slow
def test_what_cannot_be_vmapped_is_rebuilt_with_one_warning(monkeypatch):
    options = {"estimators": ["reml", "mcmc", "triple-goal"], **SMALL}
    truth = {"beta": [5, 1], "area_variance": 1}
    vmapped = sae.study(OF_AREAS, truth, **options).summary
    monkeypatch.setattr(Source, "view", lambda *arguments: None)
    with pytest.warns(sae.InputWarning, match="rebuilt") as caught:
        rebuilt = sae.study(OF_AREAS, truth, **options).summary
    assert len(caught) == 1
    np.testing.assert_allclose(rebuilt.loc["reml"], vmapped.loc["reml"], rtol=1e-6, atol=1e-9)
    assert (abs(rebuilt["rmse"] - vmapped["rmse"]) < vmapped["rmse_mcse"]).all()
    monkeypatch.setattr(prepared(OF_AREAS), "vmappable", False)
    row = sae.study(OF_AREAS, truth, estimators="direct", **SMALL).summary.loc["direct"]
    assert abs(row["rmse"] - 1) < 4 * row["rmse_mcse"]


@pytest.mark.slow
def test_a_panel_has_losses_for_each_period():
    table = pd.concat([AREAS[:8].assign(year=year) for year in (2020, 2021, 2022)], ignore_index=True)
    table["y"] += np.random.default_rng(1).normal(size=24)
    model = sae.TimeSeries("y ~ 1", table, area="county", time="year", variance="variance")
    truth = {name: 1.0 for names in prepared(model).labels.values() for name in names}
    result = sae.study(model, truth, estimators="direct", **SMALL)
    assert result.by_period["time"].tolist() == [2020, 2021, 2022] and len(result.by_area) == 24
    assert result.by_period["rasd"].mean() == pytest.approx(result.summary["rasd"].item())
