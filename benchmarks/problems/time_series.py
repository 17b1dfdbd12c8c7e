"""Areas over time: the models of You (2008) and of Bonnéry, Cheng and Lahiri."""

from functools import partial
from typing import Any

import pandas as pd

from benchmarks.entrants import sae_jax
from benchmarks.problem import Problem
from benchmarks.simulated import LAG_CORRELATIONS, long_panel, short_panel

QUANTITIES = ("theta", "beta", "trend_variance")


def build(preset: str, sae: Any, data: pd.DataFrame) -> Any:
    columns = {"area": "area", "time": "month", "variance": "variance"}
    return sae.TimeSeries("direct ~ x", data, lag_correlations=LAG_CORRELATIONS, preset=preset, **columns)


def you_2008() -> Problem:
    entrants = (sae_jax(partial(build, "you-2008")), sae_jax(partial(build, "you-2008"), sampler="gibbs"))
    return Problem("you-2008-71x6", short_panel, 20_000, (*QUANTITIES, "irregular_variance"), entrants)


def bonnery(periods: int) -> Problem:
    entrants = (sae_jax(partial(build, "bonnery")),)
    return Problem(f"bonnery-51x{periods}", partial(long_panel, periods), 4_000, QUANTITIES, entrants)


PROBLEMS = [you_2008(), bonnery(48), bonnery(288)]
