"""The numbers of a poverty map, against independent computations."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

import sae_jax as sae
from sae_jax.engine import effort
from tests.support import households as h
from tests.support.households import CENSUS, LINE, NAMES, SUMMARY, SURVEY, by_definition, centres, model, wide

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
SCALES = {
    "log": (lambda y, _: np.log(y), lambda t, _: np.exp(t)),
    "none": (lambda y, _: y, lambda t, _: t),
    "log-shift": (lambda y, s: np.log(y + s), lambda t, s: np.exp(t) - s),
    "box-cox": (special.boxcox, lambda t, power: np.nan_to_num(special.inv_boxcox(t, power))),
}
RAISED = SURVEY.assign(income=(np.log(SURVEY["income"]) + 1) ** 2.2)  # so that neither transform is the log


@functools.cache
def fitted():
    return model().fit()


def predictive(fit, sample, value, weights=None):
    """β, and the mean and sd of each area's effect, and σ: from the parameters and the survey."""
    *beta, area_variance, unit_variance = fit.parameters["estimate"].iloc[:5]
    w = pd.Series(np.ones(len(sample)) if weights is None else weights)
    sums = pd.DataFrame({"w": w, "squares": w**2, "gap": w * (value - centres(sample, beta))})
    sums = sums.groupby(sample["area"]).sum().reindex(range(1, 25))
    share = (area_variance / (area_variance + unit_variance * sums["squares"] / sums["w"] ** 2)).fillna(0)
    mean = (share * sums["gap"] / sums["w"]).fillna(0)
    return beta, mean, np.sqrt(area_variance * (1 - share)), np.sqrt(unit_variance)


@pytest.mark.parametrize(("transform", "weights"), [*((name, None) for name in SCALES), ("log", "weight")])
def test_every_indicator_is_that_of_a_plain_simulation(transform, weights):
    sample, count = SURVEY if transform == "log" else RAISED, 1500
    fit = model(sample, transform=transform, weights=weights).fit(simulations=count, bootstrap=0)
    (forward, inverse), own = SCALES[transform], fit.parameters["estimate"].iloc[-1]
    beta, mean, sd, sigma = predictive(fit, sample, forward(sample["income"], own), sample.get(weights))
    rng, scores = np.random.default_rng(0), []
    for (area, table), found in zip(CENSUS.groupby("area"), wide(fit), strict=True):
        values = rng.normal(centres(table, beta) + rng.normal(mean[area], sd[area], (count, 1)), sigma)
        drawn = by_definition(inverse(values, own))
        scores.append((found - drawn.mean(0)) / (drawn.std(0) * np.sqrt(3 / count)))  # pairs count once
    assert np.abs(scores).max() < 4 and np.abs(np.mean(scores, axis=0)).max() < 4 / np.sqrt(24)
    assert fit.estimates[SUMMARY[1:]].isna().all(axis=None)


def test_closed_forms_are_exact_and_take_household_sizes():
    built = model(population_weights="people", indicators=["headcount", "mean"])
    fit = built.fit(simulations=1, bootstrap=0)
    beta, mean, sd, sigma = predictive(fit, SURVEY, np.log(SURVEY["income"]))
    centre, spread = (
        centres(CENSUS, beta) + mean[CENSUS["area"]].to_numpy(),
        np.hypot(sd, sigma)[CENSUS["area"]],
    )
    each = {
        "headcount": stats.norm.cdf(np.log(LINE), centre, spread),
        "mean": np.exp(centre + spread.to_numpy() ** 2 / 2),
    }
    sums = pd.DataFrame(each).assign(one=1).mul(CENSUS["people"], axis=0).groupby(CENSUS["area"]).sum()
    assert_allclose(wide(fit), sums[list(each)].div(sums["one"], axis=0), rtol=1e-9)
    assert_allclose(wide(fit, "population_size")[:, 0], sums["one"])
    direct = sae.direct(
        "income", SURVEY, area="area", weights="people", indicators=list(each), poverty_line=LINE
    )
    assert_allclose(wide(fit, "direct")[:20].ravel(), direct["estimate"])


@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_parameters_are_those_of_the_nested_error_model(weights):
    fit = model(weights=weights).fit(simulations=1, bootstrap=0)
    same = sae.NestedError(
        "np.log(income) ~ x + kind", SURVEY, area="area", population=CENSUS, weights=weights
    ).fit()
    assert_frame_equal(fit.parameters, same.parameters, rtol=1e-7)
    if weights is None:
        jacobian = -np.log(SURVEY["income"]).sum()
        assert fit.statistics["log_likelihood"] == pytest.approx(same.statistics["log_likelihood"] + jacobian)


@pytest.mark.parametrize(
    ("transform", "name", "bounds"), [("box-cox", "lambda", (-1, 2)), ("log-shift", "shift", (0, 200))]
)
def test_the_transform_maximises_the_restricted_likelihood(transform, name, bounds):
    y, forward = RAISED["income"].to_numpy(), SCALES[transform][0]
    x = np.column_stack([np.ones(len(y)), RAISED["x"], RAISED["kind"] == "b"])
    together = RAISED["area"].to_numpy() == RAISED["area"].to_numpy()[:, None]
    sizes, axes = np.linalg.eigh(1.0 * together)

    def deviance(parameter):
        slope = stats.gmean((forward(y + 1e-5, parameter) - forward(y - 1e-5, parameter)) / 2e-5)

        def at(ratio):
            root = (1 + ratio * sizes) ** -0.5
            design, value = root[:, None] * (axes.T @ x), root * (axes.T @ forward(y, parameter)) / slope
            squares = np.linalg.lstsq(design, value)[1][0]
            return (
                (len(y) - 3) * np.log(squares)
                - 2 * np.log(root).sum()
                + np.linalg.slogdet(design.T @ design)[1]
            )

        return optimize.minimize_scalar(at, bounds=(0, 5), options={"xatol": 1e-8}).fun

    best = optimize.minimize_scalar(deviance, bounds=bounds)
    row = model(RAISED, transform=transform).fit(simulations=1, bootstrap=0).parameters.loc[name]
    assert bounds[0] < best.x < bounds[1] and row["estimate"] == pytest.approx(best.x, rel=1e-3)
    assert deviance(row["upper"]) - best.fun == pytest.approx(1.96**2, rel=0.5)


def test_an_estimated_transform_suits_any_unit():
    first, second = (
        model(
            RAISED.assign(income=RAISED["income"] * unit), transform="box-cox", poverty_line=LINE * unit
        ).fit(bootstrap=8)
        for unit in (1, 1e6)
    )
    scale = np.where(np.isin(NAMES, ["mean", *NAMES[6:]]), 1e6, 1)
    for column in ("estimate", "se"):
        assert_allclose(wide(second, column) / scale, wide(first, column), rtol=1e-3)


def weighted_gini(y, w):
    return (w * w[:, None] * abs(y - y[:, None])).sum() / (2 * w.sum() * (w * y).sum())


@pytest.mark.parametrize("sizes", [None, "people"])
def test_an_own_indicator_gets_what_a_built_in_one_does(sizes):
    own = {"poor": lambda y, w: jnp.average(y < LINE, weights=w)}
    small = CENSUS.groupby("area").head(60)
    fit = model(
        population=small, indicators=["gini", weighted_gini, own, "headcount"], population_weights=sizes
    )
    fit = fit.fit(bootstrap=16)
    assert list(fit.estimates["indicator"][:4]) == ["gini", "weighted_gini", "poor", "headcount"]
    for column in ("estimate", "se", "direct"):
        assert_allclose(wide(fit, column)[:, 1], wide(fit, column)[:, 0], rtol=1e-9)
    assert_allclose(wide(fit)[:, 2], wide(fit)[:, 3], atol=0.025)
    assert_allclose(wide(fit, "direct_se")[:20, 2], wide(fit, "direct_se")[:20, 3], rtol=0.25)


def test_an_own_indicator_that_ignores_the_weights_sees_its_areas_households_alone():
    sizes = np.arange(24) % 2 * 7 + 33
    small = CENSUS[CENSUS.groupby("area").cumcount() < sizes[CENSUS["area"] - 1]]
    own = {"middle": lambda y, w: jnp.median(y), "rare": lambda y, w: jnp.mean(y > 1e9) + len(y)}
    found = wide(model(population=small, indicators=["median", own]).fit(simulations=20, bootstrap=0))
    assert_allclose(found[:, 1], found[:, 0])
    assert_allclose(found[:, 2], sizes)


def test_intervals_stay_within_what_is_possible():
    rows = model(poverty_line=4.0, indicators=["headcount", "gap"]).fit(bootstrap=50).estimates
    assert (rows["estimate"] < 1.96 * rows["se"]).any() and (rows["lower"] >= 0).all()


def test_few_simulations_add_to_the_error():
    built = model(indicators=["gini"])
    few, many = (wide(built.fit(simulations=n), "se") ** 2 for n in (2, 200))
    noise = np.var(
        [wide(built.fit(simulations=2, bootstrap=0, seed=seed)) for seed in range(30)], axis=0, ddof=1
    )
    assert ((few - many) / noise).mean() == pytest.approx(1, abs=0.25)


def test_the_seed_decides_the_result():
    assert_frame_equal(model().fit().estimates, fitted().estimates, check_exact=True)
    assert (model().fit(seed=1).estimates["se"] != fitted().estimates["se"]).all()


def test_the_posterior_is_near_the_bootstrap():
    posterior = model().sample()
    assert posterior.draws["area_effect"].shape[2] == 24 and posterior.convergence.converged
    assert (abs(wide(posterior) - wide(fitted())) < 0.4 * wide(fitted(), "se")).all()
    assert_allclose(np.median(wide(posterior, "se") / wide(fitted(), "se"), axis=0), 1.03, atol=0.15)


def test_draws_that_would_not_fit_in_memory_are_thinned(tmp_path):
    with pytest.warns(sae.InputWarning, match="one draw in 5"):
        fit = model().sample(draws=500, max_memory="1MB")
    assert {len(values[0]) for values in fit.draws.values()} == {100}
    fit.save(tmp_path / "fit.nc")
    assert sae.load(tmp_path / "fit.nc").convergence.table.equals(fit.convergence.table)


def test_the_numpyro_model_has_the_area_effects():
    from numpyro import handlers

    sites = handlers.trace(
        handlers.substitute(handlers.seed(model().numpyro_model(), 0), substitute_fn=_start)
    )
    assert "theta" not in (found := sites.get_trace()) and found["area_effect"]["value"].shape == (24,)


def test_the_log_density_gives_no_theta():
    _, position, to_draws = sae.interop.log_density(model())
    assert {"beta", "area_variance"} <= set(drawn := to_draws(position)) and "theta" not in drawn


def _start(site):
    from numpyro.infer import init_to_feasible

    return init_to_feasible(site) if site["type"] == "sample" else None


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(("transform", "replicates", "bootstrap"), [("log", 250, 16), ("box-cox", 150, 8)])
def test_the_bootstrap_finds_the_mse_of_repeated_samples(transform, replicates, bootstrap):
    """Each replicate is a new population from the model, and a sample of its own households."""
    table, rng, squares, stated = h.census(60, 80, 160, seed=3), np.random.default_rng(5), [], []
    rows = table.groupby("area").indices
    for seed in range(replicates):
        table = table.assign(income=(y := h.incomes(table, rng)))
        fit = model(h.survey(table, 8, 20, seed), table, transform=transform).fit(
            bootstrap=bootstrap, seed=seed
        )
        squares.append((wide(fit) - [by_definition(y[own]) for own in rows.values()]) ** 2)
        stated.append(wide(fit, "se") ** 2)
    for areas in (slice(40), slice(40, None)):
        ratios = np.mean(stated, axis=0)[areas].mean(0) / np.mean(squares, axis=0)[areas].mean(0)
        assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.parametrize("options", [{}, {"transform": "box-cox", "weights": "weight"}], ids=str)
def test_padded_fits_to_the_survey_give_what_exact_ones_do(options, monkeypatch):
    def fit():
        return model(indicators=["headcount", "gini"], **options).fit(simulations=10, bootstrap=4)

    padded = fit()
    monkeypatch.setattr(effort, "_QUICK_ENTRIES", 0)
    exact = fit()
    assert_frame_equal(padded.estimates, exact.estimates, rtol=1e-6)
    assert_frame_equal(padded.parameters, exact.parameters, rtol=1e-6)
