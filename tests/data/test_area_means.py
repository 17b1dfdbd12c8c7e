import numpy as np
import pandas as pd
import pytest

from sae_jax import InputError
from sae_jax.data.area_means import read_area_means
from sae_jax.data.formulas import build_design

RNG = np.random.default_rng(0)
CENSUS = pd.DataFrame({"a": np.repeat(list("pqrs"), 30), "x": RNG.gamma(3, size=120)})
CENSUS = CENSUS.assign(g=RNG.choice(list("uvw"), 120), z=np.repeat([1.0, 2, 5, 3], 30))
CENSUS = CENSUS.assign(r=np.repeat([1, 2, 1, 2], 30), y=1.0)
SAMPLE = CENSUS[:90:2].reset_index(drop=True)
TABLE = (
    pd.get_dummies(CENSUS, columns=["g"]).assign(**{"log(x)": np.log(CENSUS["x"])}).groupby("a").mean()
).reset_index()


def read(right, table=TABLE, **options):
    design = build_design(f"y ~ {right}", SAMPLE, SAMPLE["a"].to_numpy())
    expected = pd.DataFrame(design.matrix_for(CENSUS, CENSUS["a"].to_numpy())).groupby(CENSUS["a"]).mean()
    return read_area_means(table, design, SAMPLE, area="a", **options), expected


@pytest.mark.parametrize(
    "right", ["1", "x + g", "0 + C(g)", "C(g, contr.sum)", "log(x) + log(z)", "center(x) + x:z", "C(r) * x"]
)
@pytest.mark.parametrize("left_out", [[], ["g_v"]])
def test_means_are_those_of_the_census(right, left_out):
    means, expected = read(right, TABLE.drop(columns=left_out))
    np.testing.assert_allclose(means.matrix, expected, atol=1e-12)
    assert (means.ids[means.position].to_numpy() == SAMPLE["a"]).all()


@pytest.mark.parametrize(
    ("right", "table", "message"),
    [
        ("sqrt(x)", TABLE, "not linear"),
        ("I(x > 3)", TABLE, "not linear"),
        ("x + I(x**2)", TABLE, "not linear"),
        ("x", TABLE.drop(columns="x"), "no column 'x'"),
        ("x", TABLE.assign(x=[1, np.nan, 2, 3]), r"missing for area\(s\) q"),
        ("g", TABLE.assign(g_u=100 * TABLE["g_u"]), "add up to 1"),
        ("g", TABLE[["a"]].assign(g="u"), "each level's share"),
        ("C(r)", TABLE.assign(r=[1, 2, 1, 7]), "'7'"),
        ("x", TABLE[1:], "p of column 'a' are not in the population"),
        ("x", TABLE.iloc[[0, 1, 1, 2, 3]], "more than one row"),
    ],
)
def test_refusals(right, table, message):
    with pytest.raises(InputError, match=message):
        read(right, table)


def test_a_population_is_at_least_its_sample():
    with pytest.raises(InputError, match=r"below the sample size, for area\(s\) q"):
        read("x", TABLE.assign(N=[30, 14, 15, 1]), population_size="N")


def test_a_census_is_counted_and_takes_any_term():
    means, expected = read("sqrt(x) * g", CENSUS)
    np.testing.assert_allclose(means.matrix, expected)
    assert list(means.size) == list(means.frame["population_size"]) == [30] * 4
