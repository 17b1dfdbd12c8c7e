import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.units import COUNTS, Dense, model, tables

SAMPLE, POPULATION = tables()
DENSE = Dense(SAMPLE, POPULATION)
VARIANCES = ["area_variance", "unit_variance"]
METHODS = ["reml", pytest.param("ml", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
def test_the_fit_is_the_dense_one(method):
    fit, variances = model().fit(method), DENSE.maximise(method == "reml")
    assert fit.convergence.converged
    precision, covariance, beta = DENSE.gls(variances)
    assert_allclose(fit.parameters["estimate"], [*beta, *variances], rtol=1e-5)
    assert_allclose(fit.parameters["se"][:3], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(fit.statistics["aic"], 10 - 2 * DENSE.log_likelihood(variances, False), rtol=1e-6)

    estimate, g1, g2, weights = DENSE.predict(variances)
    moved = [DENSE.predict(variances + step) for step in 1e-4 * np.eye(2)]
    slopes = np.array([each[3] - weights for each in moved]) / 1e-4
    scaled = precision @ DENSE.parts
    inverse = np.linalg.inv(np.einsum("jab,kba->jk", scaled, scaled) / 2)
    mse = g1 + g2 + 2 * np.einsum("jda,ab,kdb,jk->d", slopes, np.linalg.inv(precision), slopes, inverse)
    if method == "ml":
        traces = [np.trace(covariance @ DENSE.X.T @ each @ precision @ DENSE.X) for each in scaled]
        mse += inverse @ traces / 2 @ np.array([each[1] - g1 for each in moved]) / 1e-4
    assert_allclose(fit.estimates["estimate"], estimate, rtol=1e-6)
    assert_allclose(fit.estimates["se"], np.sqrt(mse), rtol=1e-5)


def test_balanced_data_have_the_degrees_of_the_analysis_of_variance():
    sample = POPULATION.loc[np.repeat(range(12), 3)].assign(x=[-1, 0, 1] * 12)
    rng = np.random.default_rng(0)
    sample["y"] = np.repeat(rng.normal(0, 3, 12), 3) + rng.normal(size=36)
    assert_allclose(model(sample=sample, population=POPULATION.assign(x=0)).fit().tests["df"], [10, 23, 10])


def test_the_shipped_corn_data_give_the_known_variances():
    data = sae.datasets
    corn = sae.NestedError(
        "corn ~ corn_pixels + soy_pixels", data.corn(), area="county", population=data.corn_counties()
    )
    assert_allclose(corn.fit().parameters["estimate"][VARIANCES], [63.3149, 297.7128], rtol=1e-4)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(factor):
    sample = SAMPLE.assign(y=SAMPLE["y"] * factor, x=SAMPLE["x"] + 1e6)
    fit = model(sample=sample, population=POPULATION.assign(x=POPULATION["x"] + 1e6)).fit()
    columns = ["direct", "direct_se", "estimate", "se"]
    assert_allclose(fit.estimates[columns] / factor, model().fit().estimates[columns], rtol=1e-7)


def test_rows_follow_the_population_and_a_whole_area_is_exact():
    whole = model(population=POPULATION.assign(N=np.where(COUNTS == 5, 5, 50))[::-1])
    for fit in whole.fit(), whole.sample():
        rows = fit.estimates
        assert list(rows["area"]) == list(range(12))[::-1] and list(rows["n"]) == list(COUNTS[::-1])
        assert fit.convergence.converged and rows[["estimate", "se"]].notna().all(axis=None)
        assert list(rows["direct_se"].isna()) == list(rows["n"] < 2)
        assert_allclose(rows.loc[3, ["estimate", "se"]].astype(float), [rows["direct"][3], 0], atol=1e-9)


def test_an_area_variance_of_zero_warns():
    sample = SAMPLE.assign(y=SAMPLE["y"] - SAMPLE.groupby("a")["y"].transform("mean"))
    with pytest.warns(sae.InputWarning, match="estimated as 0"):
        assert model(sample=sample).fit().convergence.converged


@pytest.mark.parametrize("kind", [sae.NestedError, pytest.param(sae.EblupB, marks=pytest.mark.slow)])
def test_the_analyses_work_on_a_saved_fit(kind, tmp_path):
    model(kind).sample().save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    assert sorted(sae.triple_goal(fit)["rank"]) == list(range(1, 13))
    assert_allclose(sae.benchmark(fit, 45_000, weights="N").estimates["estimate"] @ POPULATION["N"], 45_000)
    with pytest.warns(sae.InputWarning):
        table = sae.compare({"hb": fit, "eblup": model(kind).fit()})
    assert table.loc["hb", "cpo_count"] == 11
    assert 0.05 < sae.checks.posterior_predictive_p_value(fit) < 0.95
    assert sae.checks.standardised_residuals(fit).abs().max() < 4


@pytest.mark.parametrize("kind", [sae.NestedError, sae.EblupB])
def test_simulated_means_scatter_about_the_truth(kind):
    built, parameters = model(kind), {"beta": [1, 0, 2], "area_variance": 9, "unit_variance": 4}
    means = pd.concat(built.simulate(parameters, seed).groupby("a").mean() for seed in range(100))
    n, N = COUNTS[means.index], means.index.map(POPULATION["N"])
    z = (means["y"] - means["truth"]) / np.sqrt(4 * (1 / n - (kind is sae.NestedError) / N))
    assert abs(z.mean()) < 4 / np.sqrt(len(z)) and abs(z.var() - 1) < 4 * np.sqrt(2 / len(z))


@pytest.mark.slow
def test_the_bootstrap_is_the_error_of_refits_to_simulated_records():
    built, squares = model(), []
    fit = built.fit(mse="bootstrap", replicates=20_010)
    with pytest.warns(sae.InputWarning, match="estimated as 0"):
        for seed in range(600):
            sample = built.simulate(fit, seed)
            estimate = model(sample=sample).fit().estimates["estimate"][1:]
            squares.append((estimate - sample.groupby("a")["truth"].first()) ** 2)
    error = np.std(squares, axis=0) * np.sqrt(1 / 600 + 1 / 20_010)
    assert (np.abs(np.mean(squares, axis=0) - fit.estimates["se"][1:] ** 2) < 4 * error).all()


@pytest.mark.parametrize("coefficients", ["population", "sample", "unit"])
def test_eblup_b_is_the_papers(coefficients):
    fit = model(sae.EblupB).fit(coefficients=coefficients)
    A, unit = fit.parameters["estimate"][VARIANCES]
    assert_allclose(unit, ((SAMPLE["y"] - SAMPLE.groupby("a")["y"].transform("mean")) ** 2).sum() / 26)
    average, psi = (DENSE.Z[:, 1:] / COUNTS[1:]).T, unit / COUNTS[1:]
    direct, weight = average @ DENSE.y, 1 / (A + psi)

    def gls(design):
        covariance = np.linalg.inv(design.T * weight @ design)
        return covariance, covariance @ (design.T * weight) @ direct

    fits = {
        "population": gls(DENSE.means[1:]),
        "sample": gls(average @ DENSE.X),
        "unit": DENSE.gls([A, unit]),
    }
    residual = direct - DENSE.means[1:] @ fits["population"][1]
    assert_allclose((weight**2 * residual**2).sum(), weight.sum(), rtol=1e-6)  # the score of A is 0
    covariance, beta = fits[coefficients][-2:]
    gamma = np.r_[0, A * weight]
    mse = np.r_[A, gamma[1:] * psi + 2 * psi**2 * weight**3 * 2 / (weight**2).sum()]
    mse += (1 - gamma) ** 2 * (DENSE.means @ covariance * DENSE.means).sum(1)
    assert_allclose(fit.estimates["estimate"], gamma * np.r_[0, direct] + (1 - gamma) * (DENSE.means @ beta))
    assert_allclose(fit.estimates["se"] ** 2, mse)
    assert_allclose(fit.parameters[["estimate", "se"]][:3].T, [beta, np.sqrt(np.diag(covariance))])


@pytest.mark.parametrize("kind", [sae.NestedError, sae.EblupB])
@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (SAMPLE.drop_duplicates("a"), "two or more records"),
        (SAMPLE.assign(y=0.0), "is constant"),
        (SAMPLE.assign(y=SAMPLE["a"] ** 2), "no unexplained variation"),
        (SAMPLE[SAMPLE["a"] > 9], "Too few areas"),
        (SAMPLE[SAMPLE["a"] > 7], "to be proper"),
    ],
)
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
def test_refusals(kind, sample, message):
    with pytest.raises(sae.InputError, match=message):
        model(kind, sample).sample()


def test_doubtful_input_warns():
    with pytest.warns(sae.InputWarning, match="not totals"):
        model(population=POPULATION.assign(x=POPULATION["x"] * POPULATION["N"]))
    with pytest.warns(sae.InputWarning, match=r"2 record\(s\), in area\(s\) '1', '2'"):
        gaps = model(sample=SAMPLE.assign(y=SAMPLE["y"][2:]))
    assert_allclose(gaps.fit().estimates["estimate"], model(sample=SAMPLE[2:]).fit().estimates["estimate"])
