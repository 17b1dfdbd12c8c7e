"""Agreement with other software, on real data."""

import numpy as np
import pytest

import sae_jax as sae
from tests.support.agreement import reference_case, reference_faults


@pytest.mark.parametrize(
    "name", ["milk-reml", "milk-ml", "milk-moment", "child-poverty-reml", "county-poverty-reml"]
)
def test_eblup(shared, name):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.fit(case["method"]))


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
@pytest.mark.parametrize("name", ["milk-hb", "child-poverty-hb"])
def test_posterior(shared, name, sampler):
    model, case = reference_case(shared, name)
    assert not reference_faults(shared, case, model.sample(sampler=sampler, min_ess=4000))


def test_child_poverty_comes_closer_to_the_census(shared):
    model, _ = reference_case(shared, "child-poverty-hb")
    census = sae.read_table(shared / "data/child_poverty.csv")["census"]
    errors = model.sample().estimates[["estimate", "direct"]].sub(census, axis=0)
    assert np.mean(errors["estimate"] ** 2) < np.mean(errors["direct"] ** 2) / 3
