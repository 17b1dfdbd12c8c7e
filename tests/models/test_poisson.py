import numpy as np
import pandas as pd
import pytest

import sae_jax as sae

M = 57  # as many as the reference cases have, so that they share compiled programs


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, people = rng.normal(size=M), np.geomspace(100, 5000, M).round()
    count = 1.0 * rng.poisson(people * np.exp(-2 + 0.4 * x + 0.25 * rng.normal(size=M)))
    count[5] = np.nan
    ids = [f"{M - i:03}" for i in range(M)]
    return pd.DataFrame({"id": ids, "y": count, "x": x, "people": people, "kind": np.resize(list("abc"), M)})


def poisson(frame, formula="y ~ x", **options):
    return sae.Poisson(formula, frame, area="id", exposure="people", **options)


@pytest.fixture(scope="module")
def fit(frame):
    return poisson(frame).fit("laplace")


def test_a_missing_count_is_predicted_in_its_row(frame, fit):
    rows, beta = fit.estimates, fit.parameters["estimate"]
    assert list(rows["area"]) == list(frame["id"])
    assert list(rows["in_sample"]) == list(frame["y"].notna())
    synthetic = frame["people"][5] * np.exp(beta["Intercept"] + beta["x"] * frame["x"][5])
    assert rows["estimate"][5] == pytest.approx(synthetic)
    assert rows["cv"][5] > np.sqrt(beta["area_variance"]) > rows["cv"].drop(5).median()


def test_huge_counts_are_left_as_they_are(frame):
    rows = poisson(frame.assign(y=frame["y"] * 1e6)).fit("laplace").estimates.dropna()
    np.testing.assert_allclose(rows["estimate"], rows["direct"], rtol=1e-5)
    np.testing.assert_allclose(rows["se"], np.sqrt(rows["direct"]), rtol=1e-5)


def test_the_dispersion_absorbs_a_weight(frame):
    plain, weighted = (
        poisson(frame.assign(y=frame["y"] * weight), area_effect=False, overdispersion=True).fit()
        for weight in (1, 1234.5)
    )
    rows = plain.estimates.dropna()
    pearson = ((rows["direct"] - rows["estimate"]) ** 2 / rows["estimate"]).sum()
    assert plain.parameters.loc["dispersion", "estimate"] == pytest.approx(pearson / (len(rows) - 2))
    columns = ["direct_se", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(weighted.estimates[columns], 1234.5 * plain.estimates[columns])


@pytest.mark.slow
def test_spread_that_nothing_explains_is_pointed_out(frame):
    with pytest.warns(sae.InputWarning, match="times as much as Poisson"):
        poisson(frame, area_effect=False).fit()


def test_the_bootstrap_agrees_with_the_analytic_error(frame, fit):
    """Over 57 areas and 410 replicates the mean ratio has an error near 0.005; the rest is linearising."""
    drawn = poisson(frame).fit("laplace", mse="bootstrap", replicates=410, seed=1)
    assert drawn.statistics["failed_replicates"] == 0
    assert (drawn.estimates["se"] / fit.estimates["se"]).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts vary")
def test_failed_replicates_are_counted(frame):
    sparse = frame.assign(x=1.0 * (frame.index == 0), y=frame["y"].where(frame.index > 0, 1))
    with pytest.warns(sae.ConvergenceWarning, match="replicates did not converge"):
        drawn = poisson(sparse, area_effect=False).fit(mse="bootstrap", replicates=400)
    assert drawn.statistics["failed_replicates"] == pytest.approx(400 / np.e, abs=40)  # P(0), within 4 se


@pytest.mark.slow
def test_a_dispersion_that_cannot_be_told_from_the_variance_is_held(frame):
    # The small areas lie on the regression, and only the large ones stray from it.
    stray = np.where(frame.index > 30, np.resize([0.7, 1.4], M), 1)
    model = poisson(frame.assign(y=frame["people"] * np.exp(0.1 * frame["x"]) * stray), overdispersion=True)
    with pytest.warns(sae.InputWarning, match="held at 1"):
        held = model.fit()
    assert held.parameters.loc["dispersion", "estimate"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
def test_sparse_weighted_counts_keep_a_dispersion_of_the_order_of_the_weight(frame):
    rng, held = np.random.default_rng(3), 0
    for _ in range(30):
        fit = poisson(frame.assign(y=1400.0 * rng.poisson(frame["people"] / 1500)), overdispersion=True).fit()
        held += any("held at 1400" in message for message in fit.warnings)
        assert 140 < fit.parameters.loc["dispersion", "estimate"] < 14_000
    assert held


@pytest.mark.slow
def test_one_tiny_area_without_a_count_does_not_raise_the_dispersion(frame):
    large = frame.assign(people=frame["people"] + 3000)
    large["y"] = np.random.default_rng(1).poisson(large["people"] * np.exp(0.4 * large["x"] - 2)) * 3.0
    large.loc[0, ["y", "people"]] = 0, 2
    with pytest.warns(sae.InputWarning, match="far below the smallest count"):
        fit = poisson(large, overdispersion=True).fit()
    assert fit.parameters.loc["dispersion", "estimate"] < 30


@pytest.mark.slow
def test_the_quasi_posterior_is_near_the_classical_fit(frame):
    model = poisson(frame.assign(y=frame["y"] * 100), area_effect=False, overdispersion=True)
    drawn, fitted = model.sample(seed=1).estimates, model.fit().estimates
    np.testing.assert_allclose(drawn["se"], fitted["se"], rtol=0.1)  # 4.5 se at an ESS of 1,000
    assert (np.abs(drawn["estimate"] - fitted["estimate"]) < 0.2 * fitted["se"]).all()


def test_simulated_counts_have_the_dispersion_asked_for(frame):
    model = poisson(frame, area_effect=False, overdispersion=True)
    new = pd.concat(model.simulate({"beta": [-1, 0.3], "dispersion": 4}, seed) for seed in range(40))
    np.testing.assert_allclose(new["truth"], new["people"] * np.exp(-1 + 0.3 * new["x"]))
    assert new["y"].isna().sum() == 40
    assert ((new["y"] - new["truth"]) ** 2 / new["truth"]).mean() == pytest.approx(4, abs=0.5)  # 4 se


def test_benchmarking_finds_the_columns(frame, fit):
    targets = {"a": 4000, "b": 3000, "c": 3500}
    rows = sae.benchmark(fit, targets, by="kind").estimates
    assert rows["estimate"].groupby(frame["kind"]).sum().to_dict() == pytest.approx(targets)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda f: {"y": f["y"].mask(f.index == 1, -1)}, "y ~ x", "'y' is negative for area.s. 056"),
        (
            lambda f: {"people": f["people"].mask(f.index == 1, 0)},
            "y ~ x",
            "'people'.*positive for area.s. 056",
        ),
        (lambda f: {"y": f["y"].mask(f["kind"] == "a", 0)}, "y ~ x + kind", "only zeros at the level.s. 'a'"),
        (lambda f: {"y": f["y"] * (f.index > 1), "x": 1.0 * (f.index < 2)}, "y ~ x", "separation.*057, 056,"),
        (lambda f: {"y": 0}, "y ~ x", "no count above 0"),
        (lambda f: {"y": f["y"] * (f.index < 4)}, "y ~ x", "proper.*half-normal"),
    ],
)
def test_bad_input_is_named(frame, change, formula, message):
    with pytest.raises(sae.InputError, match=message):
        poisson(frame.assign(**change(frame)), formula).sample()
