"""The public names are a promise: adding or removing one must be a decision."""

import inspect

import pytest

import sae_jax as sae

NAMES = {
    "": """Binomial ConvergenceWarning EblupB FayHerriot Fit InputError InputWarning Logistic
        Multivariate NestedError Poisson PovertyMap TimeSeries __version__ aggregate as_fit benchmark change
        checks compare compare_samplers
        datasets direct ensemble greg interop lag_correlations load load_study plots rake read_table selection
        seasonally_adjusted smooth_variances split study triple_goal write_excel write_report""",
    "checks": """absolute_relative_error bias_regression convergence cpo cpo_ratios cv_reduction laud_ibrahim
        morans_i posterior_predictive_p_value publication_flags regional_gaps share_inside_direct_intervals
        standardised_residuals covariate_means normality""",
    "datasets": """corn corn_counties milk simulated_cities simulated_labour_force simulated_states
        simulated_state_series simulated_undercoverage simulated_zone_census simulated_zone_survey
        simulated_zones simulated_household_census simulated_household_survey""",
    "ensemble": "constrained_bayes distribution losses probability_above probability_top triple_goal",
    "interop": """beta_update blackjax_algorithm blackjax_update estimator gibbs_cycle gibbs_fn log_density
        lognormal_sampling_variance_update numpyro_kernel sample sampling_variance_update theta_update
        variance_update""",
    "plots": """choropleth comparison cv_by_size direct_against_model intervals ranks residuals series study
        traces normality transform""",
    "selection": "Selection backward screen stepwise",
}
MODELS = [
    "Binomial",
    "EblupB",
    "FayHerriot",
    "Logistic",
    "Multivariate",
    "NestedError",
    "Poisson",
    "PovertyMap",
    "TimeSeries",
]


def members(kind):
    return [name for name in dir(kind) if not name.startswith("_")]


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "self"]


@pytest.mark.parametrize("name", NAMES)
def test_a_namespace_shows_its_public_names_and_no_others(name):
    namespace = getattr(sae, name) if name else sae
    assert dir(namespace) == sorted(namespace.__all__) == sorted(NAMES[name].split())
    inner = {entry for entry in dir(namespace) if inspect.ismodule(getattr(namespace, entry))}
    assert inner == (set() if name else set(NAMES) - {""})


@pytest.mark.parametrize("name", MODELS)
def test_the_models_have_the_same_methods_and_take_options_by_keyword(name):
    model = getattr(sae, name)
    assert members(model) == ["fit", "numpyro_model", "sample", "simulate"]
    assert positional(model) in (["formula", "data"], ["formulas", "data"], ["formula", "sample"])
    assert positional(model.fit) == ["method"]
    assert positional(model.sample) == [
        "chains",
        "draws",
        "warmup",
        "seed",
        "sampler",
        "progress",
        "checkpoint",
    ]
    assert positional(model.simulate) == ["parameters", "seed"]


def test_the_members_of_a_fit():
    expected = "convergence draws estimates parameters save settings statistics summary tests to_arviz"
    assert members(sae.Fit) == sorted([*expected.split(), "warnings"])
