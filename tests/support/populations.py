"""A small population in shuffled order, with strata and clusters that cut across its areas."""

import numpy as np
import pandas as pd


def _units():
    rng, sizes = np.random.default_rng(5), np.r_[6, 9, 12, np.linspace(25, 110, 17).astype(int)]
    county = np.repeat(np.arange(20), sizes)
    count = len(county)
    x, region = rng.normal(size=count) + rng.normal(0, 0.7, 20)[county], rng.choice(["n", "s", "w"], count)
    units = pd.DataFrame({"county": county + 101, "x": x, "region": region})
    units["kind"] = rng.choice(["a", "b"], count)
    units["village"] = (np.arange(count) + rng.integers(0, 12, count)) // 24
    units["y"] = 20 + x + rng.normal(size=20)[county] + rng.normal(size=count)
    units["poor"] = (units["y"] + rng.normal(size=count) < 19.6).astype(int)
    units["turnover"] = np.exp(0.4 * x + rng.normal(0, 0.3, count))
    units.loc[[40, 400], "turnover"] = 80.0  # sure to be drawn
    return units.sample(frac=1, random_state=1).reset_index(drop=True)


UNITS = _units()
AREAS = UNITS.groupby("county", as_index=False).agg(
    x=("x", "mean"), y=("y", "mean"), poor=("poor", "mean"), people=("x", "size")
)
DESIGNS = {
    "simple": {"sample_size": 150},
    "most": {"sample_size": 0.8},
    "stratified": {"strata": "region", "sample_size": {"n": 30, "s": 50, "w": 90}},
    "clusters": {"strata": "region", "clusters": "village", "sample_size": 12},
    "two stages": {"clusters": "village", "sample_size": 22, "cluster_size": 8},
    "by size": {"strata": "region", "size": "turnover", "sample_size": 50},
    "clusters by size": {"clusters": "village", "size": "turnover", "sample_size": 20, "cluster_size": 8},
}
