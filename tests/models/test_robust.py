"""Student-t and horseshoe area effects, through the public interface."""

import functools

import numpy as np
import pytest
from scipy import integrate, stats

import sae_jax as sae
from sae_jax.analysis import likelihoods
from tests.contract.cases import AREAS, table

EFFECTS = ["student-t", "horseshoe"]
OUTLIERS = [3, 17]
DATA = table(30).assign(y=lambda x: x["y"] + 9 * x.index.isin(OUTLIERS))


def build(data=DATA, **options):
    return sae.FayHerriot(data=data, **AREAS.options | options)


@functools.cache
def sampled(effect):
    return build(area_effect=effect).sample(seed=1)


@pytest.mark.parametrize("effect", EFFECTS)
def test_outliers_stand_out_and_leave_the_others_their_shrinkage(effect):
    fit, rest = sampled(effect), ~DATA.index.isin(OUTLIERS)
    rows, plain = fit.estimates, build().sample(seed=1).estimates
    assert fit.convergence.converged and list(rows.index[rows["stands_out"]]) == OUTLIERS
    assert "Areas that stand out: 003, 017" in fit.summary()
    assert rows["outlier_probability"][rest].mean() < 0.1
    assert rows["se"][rest].mean() < 0.97 * plain["se"][rest].mean()
    assert abs(rows["estimate"] - rows["direct"])[OUTLIERS].max() < 0.3


@pytest.mark.parametrize(
    ("effect", "law"), [("student-t", stats.invgamma(2, scale=2)), ("horseshoe", stats.betaprime(0.5, 0.5))]
)
def test_an_areas_density_has_its_local_variance_integrated_out(effect, law):
    likelihood = likelihoods.of(sampled(effect)._record)
    chunk = {name: values[:1] for name, values in next(likelihood.chunks()).items()}
    residuals, area_variance = DATA["y"] - likelihood.design @ chunk["beta"][0], chunk["area_variance"][0]
    for area in (0, 3):

        def term(log, area=area):
            spread = (DATA["v"][area] + area_variance * np.exp(log)) ** 0.5
            return stats.norm.pdf(residuals[area], 0, spread) * law.pdf(np.exp(log)) * np.exp(log)

        expected = np.log(integrate.quad(term, -30, 30, points=[0, 5])[0])
        assert likelihood.log_density(chunk)[0, area] == pytest.approx(expected, abs=5e-3)


def test_the_checks_prefer_heavy_tails_where_there_are_outliers():
    robust, plain = sampled("student-t"), build().sample(seed=1)
    assert sae.checks.cpo(robust)["log_cpo"].sum() > sae.checks.cpo(plain)["log_cpo"].sum() + 5
    assert 0.05 < sae.checks.posterior_predictive_p_value(robust) < 0.95
    assert sae.checks.standardised_residuals(robust).iloc[OUTLIERS].between(2.5, 4.5).all()


def test_many_degrees_of_freedom_give_the_normal_model():
    found = build(table(30), area_effect="student-t", effect_degrees=200).sample().estimates
    exact = build(table(30)).fit("quadrature").estimates
    assert (abs(found["estimate"] - exact["estimate"]) < 0.15 * exact["se"]).all()


def test_under_the_horseshoe_an_area_without_data_gets_its_median():
    with pytest.warns(sae.InputWarning) as caught:
        fit = build(DATA.assign(y=DATA["y"].mask(DATA.index == 0)), area_effect="horseshoe").sample()
    row = fit.estimates.iloc[0]
    assert any("so long a tail" in str(each.message) and "horseshoe" in str(each.message) for each in caught)
    assert row["heavy_tailed"] and row["se"] == pytest.approx((row["upper"] - row["lower"]) / 3.92, rel=0.05)


def test_simulated_effects_have_the_stated_tails():
    model, truth = build(table(400), area_effect="student-t"), {"beta": [0] * 6, "area_variance": 4}
    effects = np.concatenate([model.simulate(truth, seed)["truth"] for seed in range(10)]) / 2
    assert stats.kstest(effects, stats.t(4).cdf).pvalue > 0.001 > stats.kstest(effects, "norm").pvalue


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area_effect": "student"}, "Did you mean 'student-t'"),
        ({"effect_degrees": 3}, "needs area_effect='student-t'"),
        ({"area_effect": "student-t", "effect_degrees": 0.5}, "from 1 to 200"),
        (
            {"area_effect": "horseshoe", "sampling_variance": "ycm", "n": "n"},
            "'ycm' cannot have area_effect='horseshoe'",
        ),
        ({"area_effect": "horseshoe", "covariate_variance": {"a": "v"}}, "cannot have covariate_variance"),
        ({"area_effect": "horseshoe", "formula": "y ~ a + (1 | n)"}, "cannot have random terms"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sae.InputError, match=message):
        build(**options)


def test_what_needs_normal_effects_is_refused():
    model = build(area_effect="student-t")
    with pytest.raises(sae.InputError, match=r"needs sample\(\)"):
        model.fit()
    with pytest.raises(sae.InputError, match="no sampler='gibbs'"):
        model.sample(sampler="gibbs")
    with pytest.raises(sae.InputError, match="take normal area effects"):
        sae.selection.stepwise(model)
