"""Agreement with other software, on real data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.agreement import reference_case, reference_faults

pytestmark = pytest.mark.statistical

GROUPS = {"fay-herriot", "variances", "time-series", "units-and-counts", "designs", "spatial", "multilevel"}
GROUPS |= {"poverty", "extensions"}
FITTED = [
    *("milk-reml", "milk-ml", "milk-moment", "child-poverty-reml", "county-poverty-reml"),
    *("milk-smoothed-reml", "corn-nested-error", "schools-logistic-mixed", "schools-logistic-weighted"),
    *("schools-poisson-mixed", "schools-poisson-overdispersed", "pseudo-eblup"),
    *("sar", "sar-states", "two-fold", "random-slope", "crossed-logistic"),
    *("measurement-error", "logit", "bivariate", "bivariate-correlated", "rao-yu"),
]
POVERTY = ["ebp-log", "ebp-box-cox", "ebp-weighted", "ebp-bootstrap"]
DIRECT = ["brr", "jackknife", "successive-differences", "two-stage"]
KNOWN_VARIANCES = ["milk-hb", "child-poverty-hb"]
MODELLED_VARIANCES = ["milk-ycm", "simulated-ycm", "simulated-yllm", "simulated-stkm"]
ROBUST = ["student-t", "horseshoe"]
SPATIAL = ["bym2", "bym2-poisson"]
PRESETS = ["you-2008", "you-rao-gambino", "you-chen-gambino", "bonnery"]
PANELS = [*(f"simulated-{preset}" for preset in PRESETS), "state-income"]


def test_no_case_is_left_out(shared):
    cases = json.loads((shared / "reference/cases.json").read_text())
    names = {case["name"] for case in cases if case["group"] in GROUPS}
    assert names == {
        *FITTED,
        *DIRECT,
        *KNOWN_VARIANCES,
        *MODELLED_VARIANCES,
        *PANELS,
        *SPATIAL,
        *POVERTY,
        *ROBUST,
    }


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("name", FITTED + POVERTY)
def test_classical_fit(shared, name):
    model, case = reference_case(shared, name)
    fit = model.fit(case["method"], **case.get("fit_options", {}))
    assert not reference_faults(shared, case, fit)
    if case["model"] == "Poisson":
        assert list(fit.estimates["area"]) == list(pd.read_csv(shared / f"reference/{name}.csv")["area"])
    if case["model"] == "Logistic":
        assert len(fit.estimates) == 57


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("name", DIRECT)
def test_direct_estimates(shared, name):
    table, expected = (
        reference_case(shared, name)[0],
        pd.read_csv(shared / f"reference/{name}.csv", dtype={"area": str}),
    )
    found = table.astype({"area": str}).set_index("area").loc[expected["area"]]
    assert len(found) == len(table)
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
@pytest.mark.parametrize("name", KNOWN_VARIANCES)
def test_posterior(shared, name, sampler):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(sampler=sampler, min_ess=4000))


@pytest.mark.parametrize("sampler", ["auto", pytest.param("gibbs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELLED_VARIANCES)
def test_posterior_with_modelled_variances(shared, name, sampler):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(sampler=sampler, min_ess=4000, max_draws=128_000))


@pytest.mark.parametrize("name", ROBUST)
def test_posterior_with_heavy_tails(shared, name):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(min_ess=4000))


@pytest.mark.slow
@pytest.mark.parametrize("name", PANELS)
def test_posterior_of_a_panel(shared, name):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(min_ess=4000))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("name", SPATIAL)
def test_posterior_on_a_map(shared, name):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(min_ess=4000))


def test_the_county_means_of_the_schools(shared):
    with pytest.warns(sae.InputWarning, match="standard error is 0"):
        found = sae.direct(
            "score", shared / "data/schools_sample.csv", area="county", weights="weight", strata="type"
        )
    expected = pd.read_csv(shared / "reference/schools-direct.csv").merge(found, on="area")
    assert len(expected) == len(found) == 54
    assert_allclose(
        expected[["estimate_y", "se_y"]], expected[["estimate_x", "se_x"]], rtol=1e-11, atol=1e-11
    )


def test_child_poverty_comes_closer_to_the_census(shared):
    model, _ = reference_case(shared, "child-poverty-hb")
    census = sae.read_table(shared / "data/child_poverty.csv")["census"]
    errors = model.sample().estimates[["estimate", "direct"]].sub(census, axis=0)
    assert np.mean(errors["estimate"] ** 2) < np.mean(errors["direct"] ** 2) / 3
