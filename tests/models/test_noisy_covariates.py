"""Covariates measured with error, through the public interface."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.contract.cases import table

DATA = table(30).eval("a_v = v / 2").eval("b_v = n / 200").eval("y = y + a")
NOISY = {"b": "b_v", "a": "a_v"}


def build(data=DATA, formula="y ~ a + c + b", **options):
    return sae.FayHerriot(
        formula, data, **{"area": "area", "variance": "v", "covariate_variance": NOISY} | options
    )


def moments(data, inside):
    """The equations of Ybarra and Lohr (2008), in the user's units."""
    y, psi = data["y"].fillna(0).to_numpy(), data["v"].to_numpy()
    x, errors = (
        data.assign(one=1)[["one", "a", "c", "b"]].to_numpy(),
        data.assign(none=0)[["none", "a_v", "none", "b_v"]].to_numpy(),
    )
    weights = 1.0 * inside
    for _ in range(100):
        beta = np.linalg.solve((x.T * weights) @ x - np.diag(weights @ errors), (x.T * weights) @ y)
        added = errors @ beta**2
        variance = max(0, ((y - x @ beta) ** 2 - psi - added)[inside].sum() / (inside.sum() - 4))
        weights = inside / (variance + psi + added)
    share = data["y"].notna().to_numpy() * (variance + added) / (variance + added + psi)
    return np.r_[beta, variance], share * y + (1 - share) * (x @ beta), (1 - share) * (variance + added)


@pytest.mark.filterwarnings("ignore:.*no direct estimate")
def test_the_fit_solves_the_moment_equations_and_has_the_jackknife_mse():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 5))
    fit, inside = build(data).fit(), data["y"].notna().to_numpy()
    parameters, estimate, g1 = moments(data, inside)
    others = [moments(data, inside & (data.index != area)) for area in np.flatnonzero(inside)]
    mse = g1 + 28 / 29 * sum(g1 - own[2] + (own[1] - estimate) ** 2 for own in others)
    assert (fit.settings["method"], fit.settings["mse"]) == ("moment", "jackknife")
    assert_allclose(fit.parameters["estimate"], parameters, rtol=1e-7)
    assert_allclose(
        fit.parameters["se"] ** 2, 28 / 29 * sum((own[0] - parameters) ** 2 for own in others), rtol=1e-6
    )
    assert_allclose(fit.estimates[["estimate", "se"]].T, [estimate, mse**0.5], rtol=1e-7)


def test_without_errors_the_posterior_is_the_plain_one():
    found = build(DATA.assign(a_v=0, b_v=0)).sample(draws=900).estimates
    exact = build(covariate_variance=None).fit("quadrature").estimates
    assert (abs(found["estimate"] - exact["estimate"]) < 0.1 * exact["se"]).all()
    assert_allclose(found["se"], exact["se"], rtol=0.07)


def test_an_area_that_alone_has_a_level_is_left_in_every_replicate():
    with pytest.warns(sae.InputWarning, match="Without area.s. 007"):
        fit = build(DATA.assign(alone=DATA.index == 7), "y ~ a + b + alone").fit()
    assert np.isfinite(fit.estimates["se"]).all()


def test_a_simulation_measures_the_covariates_again():
    model = build()
    new = [model.simulate(model.fit(), seed) for seed in range(60)]
    for name, column in NOISY.items():
        assert np.std([(each[name] - DATA[name]) / DATA[column] ** 0.5 for each in new]) == pytest.approx(
            1, abs=0.07
        )
    assert new[0]["c"].equals(DATA["c"])


@pytest.mark.slow
def test_in_a_study_every_model_sees_the_noisy_covariates():
    model, plain = build(), {"covariate_variance": None}
    estimators = {
        "plain": {"method": "reml", "model_options": plain},
        "looped": lambda data: build(data, **plain).fit(),
    }
    summary = sae.study(model, model.fit(), estimators=estimators, replicates=8).summary
    assert_allclose(summary.loc["plain"], summary.loc["looped"], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariate_variance": "a_v"}, "must map each covariate"),
        ({"covariate_variance": {"d": "a_v"}}, "'d', which is not a numeric covariate"),
        ({"covariate_variance": {"Intercept": "a_v"}}, "not a numeric covariate"),
        ({"covariate_variance": {"a": "lost"}}, "lost"),
        ({"formula": "y ~ a + b + a:c"}, "Take out a:c"),
        ({"formula": "y ~ a + b + I(a**2)"}, "only once"),
        ({"data": DATA.assign(a_v=DATA["a_v"].mask(DATA.index == 4))}, "missing or negative.*004"),
        ({"data": DATA.assign(a_v=-1)}, "missing or negative"),
        ({"data": DATA.assign(a_v=5)}, "covariate 'a'.*nothing in it is signal"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(sae.InputError, match=message):
        build(**changes)


@pytest.mark.parametrize("options", [{"method": "reml"}, {"method": "quadrature"}, {"mse": "bootstrap"}])
def test_no_other_fit_is_given_in_silence(options):
    with pytest.raises(sae.InputError, match="only fit is method='moment'"):
        build().fit(**options)
