"""Whether a model's own sampler agrees with NUTS on its NumPyro twin."""

import functools
import warnings

import numpy as np
import pandas as pd

import sae_jax as sae
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance


def small_survey():
    """Sixteen areas far from unit scale. Three have samples of 2, and the last has no direct estimate."""
    rng = np.random.default_rng(3)
    n = np.array([2, 2, 2, 3, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30, 40, 5])
    x = rng.normal(size=len(n))
    variance = 900 / n * rng.lognormal(0, 0.6, len(n))
    direct = 400 + 20 * x + rng.normal(0, np.sqrt(225 + variance))
    direct[-1] = np.nan
    return pd.DataFrame({"direct": direct, "x": x, "n": n, "v": variance * rng.chisquare(n - 1) / (n - 1)})


def small_model(sampling_variance="known", data=None, **options):
    data = small_survey() if data is None else data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        return sae.FayHerriot(
            "direct ~ x", data, variance="v", n="n", sampling_variance=sampling_variance, **options
        )


@functools.cache
def twin_fit(sampling_variance):
    """NUTS on the small model, run once for all tests."""
    return small_model(sampling_variance).sample(sampler="nuts", draws=3000, seed=1)


def disagreements(draws, twin_draws):
    """The quantities that differ by more than Monte Carlo error, with their largest |z|."""
    assert draws.keys() == twin_draws.keys()
    return beyond_chance(agreement_scores(draws, twin_draws))


def twin_faults(sampling_variance, sampler="auto", draws=10_000):
    """Empty if a sampler agrees with the twin on the small model."""
    fit = small_model(sampling_variance).sample(sampler=sampler, draws=draws, seed=2)
    return disagreements(fit.draws, twin_fit(sampling_variance).draws)
