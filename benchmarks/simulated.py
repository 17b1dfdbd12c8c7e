"""Seeded surveys for the benchmarks."""

import numpy as np
import pandas as pd


def cross_section(areas: int, seed: int = 0) -> pd.DataFrame:
    """Rates in per cent with one covariate, from samples so small that most areas shrink strongly.

    `true_variance` falls as 1/n with log-normal scatter, and `variance` is its chi-squared estimate
    on n − 1 degrees of freedom. The area variance is 0.5.
    """
    rng = np.random.default_rng(seed)
    n = np.maximum(2, np.rint(rng.lognormal(2.45, 0.9, areas))).astype(int)
    x = rng.lognormal(1.15, 0.5, areas)
    truth = rng.normal(3.2 + 1.1 * x, np.sqrt(0.5))
    true_variance = rng.lognormal(3.6 - np.log(n), 0.35)
    return pd.DataFrame(
        {
            "area": [f"A{i:05d}" for i in range(areas)],
            "direct": rng.normal(truth, np.sqrt(true_variance)),
            "variance": true_variance * rng.chisquare(n - 1) / (n - 1),
            "true_variance": true_variance,
            "n": n,
            "x": x,
            "truth": truth,
        }
    )
