"""Moran's I holds its level where the covariates and the sample sizes change across the map."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import sae_jax as sae
from tests.support.maps import lattice_pairs, row_weights

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
PAIRS, _place = lattice_pairs(9, 12), np.arange(108)
AREAS = pd.DataFrame({"area": _place, "east": _place % 12 / 12, "north": np.sin(_place // 12 / 2)})
AREAS = AREAS.assign(v=np.exp(4 * AREAS["east"] - 3), n=np.ceil(np.exp(3 * AREAS["east"])), y=_place % 2)
MODELS = {
    "fay-herriot": lambda data, **options: sae.FayHerriot(
        "y ~ east + north", data, area="area", variance="v", **options
    ),
    "poisson": lambda data, **options: sae.Poisson(
        "y ~ east + north", data, area="area", exposure="n", **options
    ),
    "binomial": lambda data, **options: sae.Binomial(
        "y ~ east + north", data, area="area", effective_n="n", **options
    ),
}


def p_values(name, share, count):
    truth = {"beta": [-1, 1, 0.3], "area_variance": 1.0, "spatial_share": share}
    source = MODELS[name](AREAS, neighbours=PAIRS)
    fits = (MODELS[name](source.simulate(truth, seed)).fit() for seed in range(count))
    return np.array([sae.checks.morans_i(fit, PAIRS)["p_value"] for fit in fits])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_level_and_power(name):
    null = p_values(name, 0, 200)
    for level in (0.05, 0.5):
        assert (null <= level).sum() <= binom.isf(0.001, len(null), level)
    assert (null <= 0.5).mean() > 0.3
    assert (p_values(name, 1, 20) <= 0.05).mean() > (0.3 if name == "binomial" else 0.6)


def test_the_statistic_is_morans_over_the_areas_in_the_fit(tmp_path):
    data = AREAS.assign(y=np.sin(_place**2), v=0.1).assign(y=lambda x: x["y"].where(x["area"] != 40))
    MODELS["fay-herriot"](data, neighbours=PAIRS, spatial="none").fit().save(tmp_path / "a.nc")
    fit = sae.load(tmp_path / "a.nc")
    residuals, kept = sae.checks.standardised_residuals(fit).to_numpy(), _place != 40
    weights = row_weights(PAIRS[(PAIRS != 40).all(1)], 108)[np.ix_(kept, kept)]
    found = sae.checks.morans_i(fit)
    assert found["i"] == pytest.approx(residuals @ weights @ residuals / (residuals @ residuals))
    assert found["areas"] == 107 and found["expected"] < -1 / 106
    assert found.equals(sae.checks.morans_i(fit, PAIRS[::-1]))


def test_it_needs_neighbours():
    with pytest.raises(sae.InputError, match="needs `neighbours`"):
        sae.checks.morans_i(MODELS["fay-herriot"](AREAS).fit())
    with pytest.raises(sae.InputError, match="Too few areas: 4"):
        sae.checks.morans_i(MODELS["fay-herriot"](AREAS).fit(), PAIRS[:3])
