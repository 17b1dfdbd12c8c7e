"""Sampled panels. The ordinary tests share one shape, since each takes long to compile."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sae_jax as sae
from tests.support.panels import panel_model, small_panel


@pytest.fixture(scope="module")
def data():
    rows = sae.datasets.simulated_labour_force().sample(frac=1, random_state=0).reset_index(drop=True)
    return rows.assign(month=[pd.Period("2005-09") + k for k in pd.factorize(rows["month"], sort=True)[0]])


@pytest.fixture(scope="module")
def fit(data):
    return panel_model(data, preset="you-2008").sample(seed=1)


def test_estimates_come_back_by_row_and_closer_to_the_truth(data, fit):
    estimates = fit.estimates
    assert fit.convergence.converged and fit.warnings == ()
    assert estimates["area"].equals(data["area"]) and estimates["time"].equals(data["month"])
    assert list(fit.parameters.index) == ["x", "trend_variance", "irregular_variance"]
    errors = estimates[["estimate", "direct"]].sub(data["truth"], axis=0) ** 2
    assert errors["estimate"].mean() < errors["direct"].mean()
    # At worst an area's periods are covered or missed together, which leaves 71 trials.
    covered = data["truth"].between(estimates["lower"], estimates["upper"]).mean()
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 71)


def test_periods_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates, fit.estimates)
    assert loaded.settings == fit.settings


def test_simulating_from_a_fit_keeps_its_levels(data, fit):
    model, slope = panel_model(data, preset="you-2008"), fit.parameters.loc["x", "estimate"]
    levels = (np.log(fit.estimates["estimate"]) - slope * data["x"]).groupby(data["area"]).mean()
    expected = model.simulate(fit.parameters, area_effects=levels)
    assert_allclose(model.simulate(fit)["direct"], expected["direct"])


@pytest.mark.slow
def test_a_ragged_panel_and_its_kept_periods():
    data = small_panel().drop([5, 6, 12]).reset_index(drop=True)
    data.loc[(data["month"] == 5) | (data["area"] == "a7"), ["direct", "variance"]] = np.nan
    data.loc[0, ["direct", "variance"]] = 0
    options = {"preset": "you-2008", "area_effect": "random"}
    with pytest.warns(sae.InputWarning):
        whole, last = (
            panel_model(data, **options, keep_periods=k).sample(draws=2000) for k in (None, [4, 5])
        )
    assert_array_equal(whole.estimates["in_sample"], data["direct"].notna())
    assert_allclose(last.draws["theta"], whole.draws["theta"][..., data["month"] >= 4])
    spread = np.log(whole.draws["theta"]).std((0, 1))
    assert spread[data["month"] == 5].mean() > spread[data["month"] == 4].mean()
