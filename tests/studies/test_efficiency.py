"""The paired ratio of mean squared errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.studies import metrics
from sae_jax.studies.result import Study
from sae_jax.studies.work import Part
from tests.support.toy_work import Toy

MILK = sae.datasets.milk()
MODEL = sae.FayHerriot("direct ~ 1", MILK, area="area", se="se")
THETA = MILK["direct"].to_numpy()


def with_gaps(key, parameters):
    """Each replicate misses some areas, and the errors of the rest are correlated."""
    noise, seen = jax.random.normal(key, (44,)), jax.random.uniform(jax.random.fold_in(key, 1), (43,)) < 0.8
    return THETA, jnp.where(seen, THETA + 0.2 * (noise[1:] + noise[0]), jnp.nan)


def shrunk(direct, variance):
    return jnp.where(jnp.isnan(direct), 1.0, 0.6 * direct + 0.4)


def study(estimators, **options):
    return sae.study(MODEL, simulate=with_gaps, estimators=estimators, batch_size=32, **options)


def test_it_is_the_ratio_over_the_areas_and_replicates_that_both_have():
    seen = []

    def fussy(table):
        seen.append(table["direct"].to_numpy())
        if np.isnan(seen[-1][0]):
            raise ValueError("no first area")
        return np.full(43, 1.0)

    with pytest.warns(sae.InputWarning, match="no first area"):
        result = study({"shrunk": jax.jit(shrunk), "raw": "direct", "fussy": fussy}, replicates=50)
    direct = np.array(seen)
    squares = {
        "shrunk": (np.where(np.isnan(direct), 1, 0.6 * direct + 0.4) - THETA) ** 2,
        "raw": (direct - THETA) ** 2,
        "fussy": np.where(np.isnan(direct[:, :1]), np.nan, (1 - THETA) ** 2),
    }
    pd.testing.assert_frame_equal(result.efficiency, result.efficiency_over("raw"))
    for baseline, theirs in squares.items():
        for label, row in result.efficiency_over(baseline).iterrows():
            both = ~np.isnan(squares[label] + theirs)
            top, bottom = (np.where(both, x, 0).sum(1)[both.any(1)] for x in (squares[label], theirs))
            ratio = top.sum() / bottom.sum()
            error = (top - ratio * bottom).std(ddof=1) / len(top) ** 0.5 / bottom.mean()
            expected = {"efficiency": ratio, "efficiency_mcse": error, "replicates": len(top)}
            assert row.to_dict() == pytest.approx(expected | {"baseline": baseline})
    assert "MSE over that of raw" in repr(result)
    with pytest.raises(sae.InputError, match="baseline"):
        result.efficiency_over("direct")


@pytest.mark.slow
def test_its_error_is_the_spread_of_repeated_studies():
    estimators = ["direct", jax.jit(shrunk)]
    rows = [study(estimators, replicates=96, seed=seed).efficiency.loc["shrunk"] for seed in range(40)]
    found = pd.DataFrame(rows).infer_objects()
    ratio = found["efficiency"].std() / (found["efficiency_mcse"] ** 2).mean() ** 0.5
    assert abs(ratio - 1) < 3.5 / (2 * 39) ** 0.5


def test_parts_saved_without_pairs_count_for_all_but_the_efficiency():
    toy = Toy(scenarios=1)
    older, newer = toy.run(Part(0, 0, 10)), toy.run(Part(0, 10, 40))
    whole, older = (
        Study(toy.description, {0: metrics.add(older, newer)}),
        older.query("metric != 'efficiency'"),
    )
    assert Study(toy.description, {0: older}).efficiency["efficiency"].isna().all()
    mixed = Study(toy.description, {0: metrics.add(older, newer)})
    pd.testing.assert_frame_equal(mixed.summary, whole.summary)
    pd.testing.assert_frame_equal(mixed.efficiency, Study(toy.description, {0: newer}).efficiency)
