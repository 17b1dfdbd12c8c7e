"""Simulated panels have the model's moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sae_jax as sae
from tests.support.panels import LAGS, panel_model, small_panel

AREAS, TIMES = 4000, np.arange(1, 5)


def assert_normal(values, covariance):
    """Means of 0 and second moments within 4.5 standard errors: 1 in 10,000 over these 14 comparisons."""
    values, variances = np.reshape(np.asarray(values), (AREAS, 4)), np.diag(covariance)
    assert (np.abs(values.mean(0)) < 4.5 * np.sqrt(variances / AREAS)).all()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / AREAS)
    assert (np.abs(values.T @ values / AREAS - covariance) < 4.5 * errors).all()


@pytest.mark.parametrize(("trend", "kind"), [("random-walk", "known"), ("ar1", "constant-deff")])
def test_effects_and_errors(trend, kind):
    data = small_panel(AREAS, 4)
    model = panel_model(data, link="logit", trend=trend, irregular=True, sampling_variance=kind)
    given = {"beta": [-2, 0.1], "area_variance": 0.02, "trend_variance": 0.01, "irregular_variance": 0.015}
    drawn = model.simulate(given | ({"autocorrelation": -0.6} if trend == "ar1" else {}), seed=1)
    truth, variance = drawn["truth"], data["variance"]
    walk = toeplitz((-0.6) ** (TIMES - 1)) / 0.64 if trend == "ar1" else np.minimum.outer(TIMES, TIMES)
    assert_normal(np.log(truth / (1 - truth)) + 2 - 0.1 * data["x"], 0.02 + 0.01 * walk + 0.015 * np.eye(4))
    if kind == "constant-deff":
        tau = (variance / data["direct"] / (1 - data["direct"])).groupby(data["area"]).transform("mean")
        variance = tau * truth * (1 - truth)
        assert_allclose(drawn["variance"], tau * drawn["direct"] * (1 - drawn["direct"]))
    assert_normal((drawn["direct"] - truth) / np.sqrt(variance), toeplitz([1, *LAGS[:3]]))


def test_fixed_levels_come_from_the_data_or_the_user():
    data = small_panel()
    model = panel_model(data, link="log", area_effect="fixed", keep_periods=5)
    still = {"x": 0.2, "trend_variance": 0}
    drawn = model.simulate(still)
    assert_allclose(np.log(drawn["truth"] / data["direct"]).groupby(data["area"]).mean(), 0, atol=1e-12)
    levels = {f"a{i}": -3 - i / 10 for i in range(8)}
    drawn = model.simulate(still, area_effects=levels)
    assert_allclose(np.log(drawn["truth"]), data["area"].map(levels) + 0.2 * data["x"])
    with pytest.raises(sae.InputError, match=r"no fixed effect for area\(s\) a1"):
        model.simulate(still, area_effects={"a0": -3})


def test_simulated_rates_stay_in_range():
    data = small_panel().assign(variance=0.01)
    model = panel_model(data, preset="you-2008")
    given = {"x": 0, "trend_variance": 1, "irregular_variance": 1}
    drawn = model.simulate(given)
    assert drawn["truth"].max() < 1 and drawn["direct"].min() == 0
    assert drawn.equals(model.simulate(given)) and not drawn.equals(model.simulate(given, seed=1))
    with pytest.raises(sae.InputError, match="outside the range"):
        model.simulate(given, area_effects=dict.fromkeys(data["area"], 50))
