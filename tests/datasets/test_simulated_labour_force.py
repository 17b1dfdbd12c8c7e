import numpy as np
from scipy import linalg, stats

import sae_jax as sae


def test_the_panel_is_as_its_docstring_says():
    panel = sae.datasets.simulated_labour_force()
    assert list(panel) == ["area", "month", "direct", "variance", "n", "x", "truth"]
    assert panel.notna().all(axis=None) and len(panel) == 71 * 6
    sd = np.sqrt(1.3 * panel["truth"] * (1 - panel["truth"]) / panel["n"])
    panel["error"] = (panel["direct"] - panel["truth"]) / sd
    errors = panel.pivot(index="area", columns="month", values="error").to_numpy()
    root = np.linalg.cholesky(linalg.toeplitz([1, 0.48, 0.31, 0.21, 0.16, 0.11]))
    white = np.linalg.solve(root, errors.T)
    assert 0.001 < stats.chi2.cdf((white**2).sum(), white.size) < 0.999
    assert abs((white[1:] * white[:-1]).mean()) < 4 / np.sqrt(white[1:].size)
