"""FayHerriot's methods, on data of the milk shape so that little is compiled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sae_jax as sae
from benchmarks.compilation import watch_compilation
from benchmarks.simulated import cross_section

MILK = sae.datasets.milk()
RATES = MILK.assign(direct=MILK["direct"] / 5, se=MILK["se"] / 5)
SUMMARY = ["estimate", "se", "lower", "upper"]
METHODS = ["reml", "quadrature", "mcmc"]


def model(data=MILK, formula="direct ~ C(major_area)", **options):
    return sae.FayHerriot(formula, data, **{"area": "area", "se": "se"} | options)


def run(built, method):
    return built.sample(draws=2000) if method == "mcmc" else built.fit(method)


def assert_within_monte_carlo_error(sampled, exact):
    assert sampled.convergence.converged
    for part in ("estimates", "parameters"):
        found, expected = getattr(sampled, part), getattr(exact, part)
        z = (found["estimate"] - expected["estimate"]) / expected["se"] * np.sqrt(sampled.convergence.min_ess)
        assert np.abs(z).max() < 4.5
    # The relative error of a standard deviation is about 1/√(2 ESS), a little more with these tails.
    assert_allclose(
        sampled.estimates["se"], exact.estimates["se"], 4.5 / np.sqrt(sampled.convergence.min_ess)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-7, 1e9])
def test_scaling_changes_only_the_units(method, factor):
    base = run(model(), method)
    scaled = run(model(MILK.assign(direct=MILK["direct"] * factor, se=MILK["se"] * factor)), method)
    assert_allclose(scaled.estimates[SUMMARY] / factor, base.estimates[SUMMARY], 1e-6)
    units = np.array([factor] * 4 + [factor**2])[:, None]
    assert_allclose(scaled.parameters / units, base.parameters, 1e-6)
    assert scaled.convergence.converged and not scaled.warnings


@pytest.mark.parametrize("method", METHODS)
def test_shifting_a_covariate_changes_only_the_intercept(method):
    formula = "direct ~ n + major_area + I(area % 5)"
    base, shifted = (run(model(MILK.assign(n=MILK["n"] + shift), formula), method) for shift in (0, 1e9))
    assert_allclose(shifted.estimates[SUMMARY], base.estimates[SUMMARY], 1e-6)
    assert_allclose(shifted.parameters[1:], base.parameters[1:], 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_new_data_of_the_same_shape_compile_nothing(method):
    first = run(model(), method)
    data = model().simulate(first, seed=3)
    with watch_compilation() as compilation:
        second = run(model(data, n="n", min_n=120, prior="half-normal(2)"), method)
    assert compilation.programs == 0
    assert not second.estimates["in_sample"].all()


def test_every_quantity_follows_the_seed():
    first, other = (model().sample(draws=2000, seed=seed).draws for seed in (1, 2))
    assert {k: v.shape[2:] for k, v in first.items()} == {"theta": (43,), "beta": (4,), "area_variance": ()}
    for name in first:
        assert (first[name] != other[name]).mean() > 0.9


def test_float32_agrees_with_the_exact_posterior_in_awkward_units():
    built = model(MILK.assign(direct=(MILK["direct"] + 1e3) * 1e9, se=MILK["se"] * 1e9))
    assert_within_monte_carlo_error(built.sample(dtype="float32"), built.fit("quadrature"))


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        ("flat", lambda a: 0),
        ("inverse-gamma(3, 0.2)", lambda a: -4 * np.log(a) - 0.2 / a),
        ("half-normal(0.05)", lambda a: -np.log(a) / 2 - a / (2 * 0.05**2)),
    ],
)
def test_priors_are_in_the_users_units(prior, log_density):
    x, y = np.eye(4)[MILK["major_area"] - 1], MILK["direct"].to_numpy()
    grid = np.geomspace(1e-12, 1, 4000)
    weights = 1 / (grid[:, None] + MILK["se"].to_numpy() ** 2)
    residuals = y - ((weights * y) @ x / (weights @ x)) @ x.T
    twice = (np.log(weights) - weights * residuals**2).sum(1) - np.log(weights @ x).sum(1)
    mass = grid * np.exp(twice / 2 + log_density(grid))
    exact = model(prior=prior).fit("quadrature")
    assert_allclose(exact.parameters.loc["area_variance", "estimate"], np.average(grid, weights=mass), 1e-4)
    assert_within_monte_carlo_error(model(prior=prior).sample(), exact)


def test_a_vague_prior_that_is_not_vague_gets_a_warning():
    with pytest.warns(sae.InputWarning, match="informative"):
        model(RATES, prior="inverse-gamma").fit("quadrature")


def test_log_is_the_model_of_the_logarithms():
    found = model(transform="log").fit()
    by_hand = model(MILK.assign(direct=np.log(MILK["direct"]), se=MILK["se"] / MILK["direct"])).fit()
    assert_allclose(found.parameters, by_hand.parameters, 1e-6)
    assert_allclose(found.estimates[["lower", "upper"]], np.exp(by_hand.estimates[["lower", "upper"]]))
    variance, psi = by_hand.parameters.loc["area_variance", "estimate"], by_hand.estimates["direct_se"] ** 2
    corrected = by_hand.estimates["estimate"] + variance * psi / (variance + psi) / 2
    assert_allclose(found.estimates["estimate"], np.exp(corrected))
    assert_allclose(found.estimates[["direct", "direct_se"]], MILK[["direct", "se"]])


def test_arcsine_takes_its_variances_from_the_sample_sizes():
    rates = RATES.assign(direct=RATES["direct"].where(RATES["area"] != 17, 0))
    built = model(rates, se=None, n="n", deff=1.5, transform="arcsine")
    angles = rates.assign(direct=np.arcsin(np.sqrt(rates["direct"])), se=np.sqrt(1.5 / (4 * rates["n"])))
    assert_allclose(built.fit().parameters, model(angles).fit().parameters, 1e-6)
    sampled = built.sample(draws=2000)
    expected = np.sin(model(angles).sample(draws=2000).draws["theta"].clip(0, np.pi / 2)) ** 2
    assert_allclose(sampled.draws["theta"], expected, atol=1e-7)
    assert_allclose(sampled.estimates["estimate"], expected.mean((0, 1)), 1e-6)


def test_a_zero_area_variance_names_the_alternatives():
    with pytest.warns(sae.InputWarning, match="adjusted"):
        fit = model(MILK.assign(se=MILK["se"] * 10)).fit()
    assert fit.parameters.loc["area_variance", "estimate"] == pytest.approx(0, abs=1e-9)


def test_the_bootstrap_is_seeded_and_near_the_analytic_mse():
    first, again, other = (model().fit(mse="bootstrap", seed=seed).estimates for seed in (1, 1, 2))
    analytic = model().fit().estimates
    pd.testing.assert_frame_equal(first, again)
    assert (first["se"] != other["se"]).all()
    assert_array_equal(first["estimate"], analytic["estimate"])
    # 4.5 Monte Carlo errors of 1/√2000, and 5% for the O(1/m) terms in which the two differ.
    assert_allclose(first["se"], analytic["se"], 0.15)


def test_simulate_draws_from_the_model():
    built, beta = model(), np.array([1, 0.1, 0.2, -0.3])
    sets = pd.concat([built.simulate({"beta": beta, "area_variance": 0.04}, seed) for seed in range(100)])
    effects = (sets["truth"] - 1 - np.array([0, *beta[1:]])[sets["major_area"] - 1]) / 0.2
    errors = (sets["direct"] - sets["truth"]) / sets["se"]
    for z in (effects, errors, (effects + errors) / np.sqrt(2)):
        assert abs(z.mean()) < 4 / np.sqrt(len(z))
        assert abs(z.std() - 1) < 4 / np.sqrt(2 * len(z))
    fit = built.fit()
    assert built.simulate(fit, 1).equals(built.simulate(fit.parameters["estimate"].to_dict(), 1))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"beta": [1, 0, 0, 0]}, "lacks area_variance"),
        ({"beta": [1], "area_variance": 1}, "finite number"),
        ({"beta": [1, 0, 0, 0], "area_variance": -1}, "negative"),
        ({"beta": [1, 0, 0, 0], "area_variance": 1, "rho": 0}, "rho"),
    ],
)
def test_simulate_refuses_bad_parameters(parameters, message):
    with pytest.raises(sae.InputError, match=message):
        model().simulate(parameters)


@pytest.mark.statistical
@pytest.mark.parametrize("sampler", ["auto", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_both_samplers_agree_with_quadrature_on_many_areas(sampler):
    data = cross_section(117)
    data.loc[[3, 50], "direct"] = np.nan
    with pytest.warns(sae.InputWarning, match="predicted"):
        built = sae.FayHerriot("direct ~ x", data, area="area", variance="variance")
    assert_within_monte_carlo_error(built.sample(sampler=sampler, min_ess=3000), built.fit("quadrature"))
