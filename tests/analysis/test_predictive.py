"""The checks that need the model's likelihood, against computations that share no code with them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special, stats

import sae_jax as sae
from sae_jax import checks
from sae_jax.analysis import likelihoods
from sae_jax.models import likelihood
from sae_jax.models.area_level.likelihood import AreaLikelihood
from tests.support.models import pointwise_of

MILK = sae.datasets.milk()
Y, SE = MILK["direct"].to_numpy(), MILK["se"].to_numpy()
X = np.column_stack([np.ones(43), *(MILK["major_area"] == k for k in (2, 3, 4))])
MODEL_CHECKS = [checks.cpo, checks.laud_ibrahim, checks.posterior_predictive_p_value]


def changed(fit, **parts):
    return sae.Fit(replace(fit._record, **parts))


def refitted(y, psi, left_out):
    """The posterior without one area, on a grid of A: the log density of that area under it."""
    a, keep = np.linspace(0, 0.5, 2001)[1:] - 0.000125, np.arange(43) != left_out
    x, weight = X[keep], 1 / (a[:, None] + psi[keep])
    covariance = np.linalg.inv(np.einsum("gi,ij,ik->gjk", weight, x, x))
    beta = np.einsum("gjk,gk->gj", covariance, (weight * y[keep]) @ x)
    squares = (weight * (y[keep] - beta @ x.T) ** 2).sum(1)
    log_posterior = (np.log(weight).sum(1) + np.linalg.slogdet(covariance)[1] - squares) / 2
    row = X[left_out]
    density = stats.norm.pdf(y[left_out], beta @ row, np.sqrt(a + psi[left_out] + covariance @ row @ row))
    return np.log(special.softmax(log_posterior) @ density)


def assert_within_monte_carlo_error(table, expected, draws):
    """4.5 standard errors of a mean of weights, at half the effective size to allow for autocorrelation."""
    error = np.sqrt(2 * (1 / table["ess"] - 1 / draws))
    assert (np.abs(table["log_cpo"] - expected) < 4.5 * error).all()
    assert error.median() < 0.01


def test_cpo_agrees_with_refitting_without_each_area(sampled):
    assert_within_monte_carlo_error(checks.cpo(sampled), [refitted(Y, SE**2, i) for i in range(43)], 16000)


def test_cpo_under_a_transform_is_a_density_of_the_data(logged):
    expected = [refitted(np.log(Y), (SE / Y) ** 2, i) - np.log(Y[i]) for i in range(43)]
    assert_within_monte_carlo_error(checks.cpo(logged), expected, 16000)


@pytest.mark.slow
def test_cpo_with_modelled_variances_agrees_with_quadrature(milk_model):
    """With huge samples the modelled variances are as good as known."""
    fit = milk_model(MILK.assign(n=10**6), n="n", sampling_variance="ycm").sample(seed=1, draws=4000)
    assert_within_monte_carlo_error(checks.cpo(fit), [refitted(Y, SE**2, i) for i in range(43)], 16000)


def test_the_p_value_and_divergence_agree_with_the_papers_recipe(sampled, logged):
    for fit, forward, back, sd in [(sampled, np.array, np.array, SE), (logged, np.log, np.exp, SE / Y)]:
        theta = forward(fit.draws["theta"]).reshape(-1, 43)
        new = np.random.default_rng(5).normal(theta, sd)
        exceeds = (((new - theta) / sd) ** 2).sum(1) >= (((forward(Y) - theta) / sd) ** 2).sum(1)
        squares = ((back(new) - Y) ** 2).mean(1)
        for check, terms in [(checks.posterior_predictive_p_value, exceeds), (checks.laud_ibrahim, squares)]:
            assert abs(check(fit) - terms.mean()) < 4 * terms.std() * np.sqrt(2 / len(terms))


def test_residuals(sampled, classical):
    for fit in (sampled, classical):
        *beta, area_variance = fit.parameters["estimate"]
        assert_allclose(checks.standardised_residuals(fit), (Y - X @ beta) / np.sqrt(area_variance + SE**2))


def test_chunks_change_nothing(sampled, monkeypatch):
    table, pointwise = checks.cpo(sampled), pointwise_of(sampled)
    monkeypatch.setattr(likelihood, "_CHUNK_CELLS", 43 * 700)
    assert_frame_equal(checks.cpo(sampled), table)
    assert_allclose(pointwise_of(sampled), pointwise)


def test_drawn_variances_of_the_areas_in_the_fit_are_used_and_labelled(sampled, tmp_path):
    variance = SE[1:] ** 2 * np.random.default_rng(1).uniform(1, 2, (4, 4000, 42))
    rows = sampled._record.rows.assign(in_sample=np.arange(43) > 0)
    fit = changed(sampled, rows=rows, draws={**sampled.draws, "sampling_variance": variance})
    sd = np.sqrt(fit.draws["area_variance"][..., None] + variance)
    density = stats.norm.pdf(Y[1:], fit.draws["beta"] @ X[1:].T, sd)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert_allclose(np.exp(pointwise_of(loaded)), density)
    total = (sd**2).reshape(-1, 42)  # area 2 given the 41 others, by weighted least squares at each draw
    covariance = np.linalg.inv((X[2:].T / total[:, None, 1:]) @ X[2:])
    mean = (X[1] @ covariance * (Y[2:] / total[:, 1:] @ X[2:])).sum(1)
    given_others = stats.norm.pdf(Y[1], mean, np.sqrt(total[:, 0] + covariance @ X[1] @ X[1]))
    assert_allclose(checks.cpo(loaded).loc[2, "cpo"], stats.hmean(given_others))
    assert checks.laud_ibrahim(loaded) == checks.laud_ibrahim(fit)
    pytest.importorskip("arviz")
    assert_array_equal(
        loaded.to_arviz().posterior["sampling_variance"].sel(observation="2"), variance[..., 0]
    )
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) 1 lack a CPO"):
        assert checks.cpo_ratios(fit, sampled).index.tolist() == list(range(2, 44))


def test_areas_without_an_ordinate(sampled):
    record = sampled._record
    design = X.copy()
    design[:, 3] = np.arange(43) == 4
    fit = changed(
        sampled,
        rows=record.rows.assign(direct=np.where(np.arange(43) == 2, 0, Y / 2)),
        settings={**record.settings, "transform": "arcsine"},
        arrays={**record.arrays, "design": design},
    )
    with pytest.warns(sae.InputWarning) as caught:
        table = checks.cpo(fit)
    assert "3, 5 have no CPO" in str(caught[0].message) and table["cpo"].count() == 41
    assert np.isfinite(pointwise_of(fit)).all()


def test_loo_works_from_a_fit_and_from_its_file(sampled, logged, tmp_path):
    az = pytest.importorskip("arviz")
    sampled.save(tmp_path / "fit.nc")
    table, weights = checks.cpo(sampled), np.exp(-pointwise_of(sampled))
    error = np.sqrt((weights.var((0, 1)) / weights.mean((0, 1)) ** 2).sum() / 16000)
    for data in (sampled.to_arviz(), az.from_netcdf(str(tmp_path / "fit.nc"))):
        loo = az.loo(data)
        elpd = loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd
        assert abs(elpd - table["log_cpo"].sum()) < 4 * error
    assert set(az.compare({"plain": data, "log": logged.to_arviz()}).index) == {"plain", "log"}


def test_arviz_1_gets_a_data_tree(sampled, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("arviz"), "__version__", "1.0.0")
    tree = sampled.to_arviz()
    assert type(tree).__name__ == "DataTree" and tree["log_likelihood"]["direct"].shape == (4, 4000, 43)


@pytest.mark.parametrize("check", [*MODEL_CHECKS, checks.convergence, sae.Fit.to_arviz])
def test_a_classical_fit_is_refused_where_draws_are_needed(check, classical):
    with pytest.raises(sae.InputError, match=r"draws|chains"):
        check(classical)


@pytest.mark.parametrize(
    "parts",
    [
        *({"model": name} for name in ("Mine", "_protocol", "fay_herriot", "..base", "")),
        {"arrays": {}},
        {"settings": {"adjustments": ["Benchmarked."]}},
    ],
    ids=str,
)
def test_a_fit_without_a_likelihood_says_so(parts, sampled):
    fit = changed(sampled, **parts)
    for check in [*MODEL_CHECKS, checks.standardised_residuals]:
        with pytest.raises(sae.InputError, match=r"likelihood|adjusted"):
            check(fit)
    assert pointwise_of(fit) is None
    with pytest.warns(sae.InputWarning, match="no CPOs"):
        assert "cpo_mean" not in sae.compare({"a": fit})


def test_an_observation_can_be_a_whole_area(sampled, monkeypatch, tmp_path):
    region = MILK["major_area"].to_numpy()

    class Grouped(AreaLikelihood):
        whole_areas = True

        def log_density(self, chunk):
            return super().log_density(chunk) @ (region[:, None] == [1, 2, 3, 4]) / 20

        log_ordinate = log_density

        def without_ordinate(self):
            return False

    monkeypatch.setattr(likelihoods, "kind_of", lambda record: Grouped)
    fit = changed(sampled, rows=sampled._record.rows.assign(area=region, time=np.arange(43)))
    fit = changed(fit, log_likelihood=partial(likelihood.pointwise, Grouped))
    assert checks.cpo(fit).index.equals(pd.Index([1, 2, 3, 4]))
    table = sae.compare({"a": fit}, subsets={"two": [1, 2], "part": [(1, 0)]})
    assert table.xs("a", level="estimator")["cpo_count"].tolist() == [4, 2, 0]
    fit.save(tmp_path / "fit.nc")
    pytest.importorskip("arviz")
    labels = sae.load(tmp_path / "fit.nc").to_arviz().log_likelihood["observed_area"]
    assert labels.values.tolist() == ["1", "2", "3", "4"]
