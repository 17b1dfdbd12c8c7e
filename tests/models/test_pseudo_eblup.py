"""Survey weights in the nested-error model, against the formulas of You and Rao (2002) on the records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.populations import AREAS, UNITS

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
# The first county has no respondent, and the second has one.
SAMPLE = pd.concat([UNITS.query("county > 102")[::5], UNITS.query("county == 102")[:1]])
SAMPLE = SAMPLE.assign(w=np.random.default_rng(0).lognormal(2, 0.7, len(SAMPLE)))


def model(sample=SAMPLE, **options):
    return sae.NestedError("y ~ x", sample, area="county", population=AREAS, **{"weights": "w"} | options)


def by_the_formulas(area_variance, unit_variance):
    """The estimates, β, its covariance, and g1, g2 and g3."""
    member = 1.0 * (SAMPLE["county"].to_numpy() == AREAS[["county"]].to_numpy())
    w, y, x = SAMPLE["w"].to_numpy(), SAMPLE["y"].to_numpy(), np.c_[np.ones(len(SAMPLE)), SAMPLE["x"]]
    shares, n = member * w / np.maximum(member @ w, 1e-9)[:, None], member.sum(1)
    gamma = (n > 0) * area_variance / (area_variance + unit_variance * (shares**2).sum(1))
    z = w[:, None] * (x - member.T @ (gamma[:, None] * shares @ x))
    operator = np.linalg.solve(z.T @ x, z.T)
    covariance = operator @ (unit_variance * np.eye(len(y)) + area_variance * member.T @ member) @ operator.T
    contrast = np.c_[np.ones(len(n)), AREAS["x"]] - gamma[:, None] * shares @ x
    total, sampled = unit_variance + n * area_variance, n > 0
    cross, within = (n / total**2).sum(), ((n - 1) / unit_variance**2 + total**-2)[sampled].sum()
    information = np.array([[(n**2 / total**2).sum(), cross], [cross, within]]) / 2
    direction = np.array([unit_variance, -area_variance])
    g3 = (
        gamma
        * (1 - gamma) ** 2
        / unit_variance**2
        / area_variance
        * (direction @ np.linalg.solve(information, direction))
    )
    parts = (1 - gamma) * area_variance, ((contrast @ covariance) * contrast).sum(1), g3
    return gamma * (shares @ y) + contrast @ operator @ y, operator @ y, covariance, parts


def test_the_estimates_and_their_errors():
    fit, plain = model().fit(), model(weights=None).fit()
    assert_allclose(fit.parameters[2:], plain.parameters[2:])
    estimate, beta, covariance, (g1, g2, g3) = by_the_formulas(*fit.parameters["estimate"][2:])
    assert_allclose(fit.estimates["estimate"], estimate)
    assert_allclose(fit.estimates["se"] ** 2, g1 + g2 + 2 * g3)
    assert_allclose(fit.parameters[["estimate", "se"]][:2].T, [beta, np.sqrt(np.diag(covariance))])
    direct = sae.direct("y", SAMPLE, area="county", weights="w", strata="county", lonely_psu="certainty")
    assert_allclose(fit.estimates["direct"][1:], direct["direct"])
    assert_allclose(fit.estimates["direct_se"][1:].fillna(0), direct["se"])


@pytest.mark.parametrize("size", [None, "people"])
def test_equal_weights_in_a_balanced_sample_change_nothing(size):
    sample = UNITS.groupby("county").head(6).assign(w=9.0)  # all of the first county
    found, plain = (model(sample, weights=name, population_size=size).fit() for name in ("w", None))
    pd.testing.assert_frame_equal(found.estimates, plain.estimates)


def test_an_area_that_was_sampled_whole_is_known_whatever_its_weights():
    sample = pd.concat([SAMPLE, UNITS.query("county == 101").assign(w=np.arange(1.0, 7))])
    rows = model(sample, population_size="people").fit().estimates
    assert rows.loc[0, "estimate"] == pytest.approx(AREAS.loc[0, "y"]) and rows.loc[0, "se"] == 0


@pytest.mark.parametrize(
    "sampler", ["auto", *(pytest.param(x, marks=pytest.mark.slow) for x in ("gibbs", "nuts"))]
)
def test_the_posterior_averages_the_formulas_over_the_variances(sampler):
    fit = model().sample(sampler=sampler, draws=4000)
    variances = zip(
        *(fit.draws[name].ravel()[::40] for name in ("area_variance", "unit_variance")), strict=True
    )
    estimate, beta, covariance, parts = map(
        np.array, zip(*(by_the_formulas(*pair) for pair in variances), strict=True)
    )
    assert_allclose(fit.estimates["estimate"], estimate.mean(0), atol=0.04)
    assert_allclose(fit.estimates["se"] ** 2, parts[:, :2].sum(1).mean(0) + estimate.var(0), rtol=0.08)
    assert_allclose(fit.parameters["se"][:2] ** 2, np.diag(covariance.mean(0)) + beta.var(0), rtol=0.08)


def test_the_weights_are_checked_and_have_no_scale():
    extra = UNITS.query("county == 101").assign(w=0.0, y=1e3)
    scaled = model(pd.concat([SAMPLE.assign(w=1e9 * SAMPLE["w"]), extra])).fit()
    pd.testing.assert_frame_equal(scaled.estimates, model().fit().estimates)
    with pytest.raises(sae.InputError, match="missing or negative"):
        model(SAMPLE.assign(w=-SAMPLE["w"]))
    with pytest.raises(sae.InputError, match="mse='analytic'"):
        model().fit(mse="bootstrap")
