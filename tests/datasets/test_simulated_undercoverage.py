import numpy as np
from scipy import stats

import sae_jax as sae


def test_the_table_is_as_its_docstring_says():
    cells = sae.datasets.simulated_undercoverage().set_index("cell")
    assert cells.groupby(["province", "group"]).size().unstack().eq(1).sum().tolist() == [12] * 8
    effect = cells["group"].map({"M 20-29": 0.055, "M 30-44": 0.02, "F 20-29": 0.025}).fillna(0)
    variance = np.exp(-6.133) * cells["census"] ** -0.285
    for z in (
        (cells["truth"] - 1.005 - 0.06 * cells["renters"] - 0.08 * cells["language"] - effect) / 0.004,
        (cells["direct"] - cells["truth"]) / np.sqrt(variance),
        np.log(cells["variance"] / variance) / 0.5,
    ):
        assert 0.001 < stats.chi2.cdf((z**2).sum(skipna=False), 96) < 0.999
    fine = sae.datasets.simulated_undercoverage(fine=True)
    assert fine.groupby("cell")["census"].sum().to_dict() == cells["census"].to_dict()
