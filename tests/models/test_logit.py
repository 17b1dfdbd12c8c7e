"""Fay-Herriot under the logit transform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sae_jax as sae
from tests.contract.cases import table

DATA = table(30).eval("share = 3 * rate").eval("share_v = 30 * rate_v")


def build(data=DATA):
    return sae.FayHerriot("share ~ a", data, area="area", variance="share_v", transform="logit")


def test_the_eblup_is_the_mean_of_the_back_transformed_prediction():
    y = DATA["share"]
    moved = DATA.assign(z=special.logit(y), w=DATA["share_v"] / (y * (1 - y)) ** 2)
    fit, inner = build().fit(), sae.FayHerriot("z ~ a", moved, variance="w").fit()
    g1 = 1 / (1 / moved["w"] + 1 / inner.parameters.loc["area_variance", "estimate"])
    means = [
        stats.norm(*own).expect(special.expit)
        for own in zip(inner.estimates["estimate"][:4], g1**0.5, strict=False)
    ]
    assert_allclose(fit.parameters, inner.parameters)
    assert_allclose(fit.estimates["estimate"][:4], means, rtol=1e-7)
    assert_allclose(fit.estimates[["lower", "upper"]], special.expit(inner.estimates[["lower", "upper"]]))


def test_quadrature_and_the_sampler_agree():
    exact, sampled = build().fit("quadrature").estimates, build().sample(draws=900).estimates
    assert (abs(sampled["estimate"] - exact["estimate"]) < 0.08 * exact["se"]).all()
    assert_allclose(sampled["se"], exact["se"], rtol=0.06)


@pytest.mark.parametrize(
    ("value", "message"), [(0, "no value at 0 or 1.*002"), (1, "Use Binomial"), (12, "percentages")]
)
def test_a_value_without_a_logit_is_refused(value, message):
    with pytest.raises(sae.InputError, match=message):
        build(DATA.assign(share=np.where(DATA.index == 2, value, DATA["share"])))
