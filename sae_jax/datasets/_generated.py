"""Simulated tables of the sizes of three papers, made on request. No figure comes from a real survey.

They use NumPy's legacy generator, whose streams do not change between versions.
"""

from typing import Any

import numpy as np
import pandas as pd

_RESPONDENTS = 73_153


def _expit(log_odds: Any) -> Any:
    return 1 / (1 + np.exp(-log_odds))


def simulated_cities() -> pd.DataFrame:
    """Simulated unemployment rates of 117 cities, with sample sizes in the bands of You (2022).

    25 cities have an n of 2 to 4, 13 of 5 or 6, and 79 of 7 to 400. The true rate is 0.035 + 1.2 x +
    N(0, 0.01²). Sampling errors are normal, with variance 0.0036/n times exp N(0, 0.4²).

    Returns:
        A new frame with a row per city and the columns `area`, `n`, `x` (the share on employment
        insurance), `direct`, `variance` (the true sampling variance, not an estimate) and `truth`.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_cities().head(3).round(5)
           area  n        x   direct  variance    truth
        0     1  2  0.02999  0.10508   0.00371  0.07631
        1     2  2  0.02725  0.07721   0.00164  0.07401
        2     3  2  0.02857  0.07563   0.00148  0.06876
    """
    rng = np.random.RandomState(2022)
    large = np.rint(7 * (400 / 7) ** np.linspace(0, 1, 79) ** 2)
    n = np.r_[np.repeat([2, 3, 4, 5, 6], [8, 8, 9, 7, 6]), large].astype(int)
    x, variance = rng.lognormal(np.log(0.03), 0.35, 117), 0.0036 / n * rng.lognormal(0, 0.4, 117)
    truth = rng.normal(0.035 + 1.2 * x, 0.01)
    columns = {"n": n, "x": x, "direct": rng.normal(truth, np.sqrt(variance)), "variance": variance}
    return pd.DataFrame({"area": np.arange(1, 118), **columns, "truth": truth})


def simulated_states() -> pd.DataFrame:
    """Simulated unemployment rates of 51 states in 48 months, from the model of Bonnéry, Cheng and Lahiri.

    logit θ = a + 0.2 x + u, where a is N(logit 0.06, 0.16²) and u is a random walk with steps N(0, 0.005²).
    Sampling errors are normal, with lag correlations 0.45, 0.28, 0.17 and 0.08.

    Returns:
        A new frame with a row per state and month and the columns `area`, `month` (1 to 48), `x` (log
        insurance claims, about their usual level), `direct`, `se` (from 0.002 to 0.008) and `truth`.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_states().head(3).round(3)
           area  month      x  direct     se  truth
        0     1      1  0.004   0.076  0.005  0.069
        1     1      2  0.093   0.076  0.005  0.070
        2     1      3  0.126   0.072  0.005  0.070
    """
    return _states(48)


def simulated_state_series() -> pd.DataFrame:
    """Another draw from the model of ``simulated_states``, with its columns, over 288 months.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_state_series().head(3).round(3)
           area  month      x  direct     se  truth
        0     1      1  0.004   0.071  0.004  0.073
        1     1      2  0.093   0.071  0.004  0.075
        2     1      3  0.126   0.081  0.004  0.076
    """
    return _states(288)


def _states(length: int) -> pd.DataFrame:
    rng, shape, months = np.random.RandomState(2015), (51, length), np.arange(length)
    x = 0.3 * np.sin(months / 8) + rng.normal(0, 0.03, shape).cumsum(1)
    level = rng.normal(np.log(0.06 / 0.94), 0.16, (51, 1))
    truth = _expit(level + 0.2 * x + rng.normal(0, 0.005, shape).cumsum(1))
    se = np.broadcast_to(rng.uniform(0.002, 0.008, (51, 1)), shape)
    correlation = np.r_[1, 0.45, 0.28, 0.17, 0.08, np.zeros(length - 5)][np.abs(months - months[:, None])]
    direct = truth + se * (rng.normal(size=shape) @ np.linalg.cholesky(correlation).T)
    area, month = np.indices(shape) + 1
    columns = {"area": area, "month": month, "x": x, "direct": direct, "se": se, "truth": truth}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def simulated_zone_census() -> pd.DataFrame:
    """A simulated population of about 730,000 people in 348 zones, the number in Ardilly's study.

    The sizes are log-normal, so that a sample of a tenth has about his median of 128 in a zone. The log odds
    of being unemployed are −4.2 + 3.9 registered + 0.5 young + a zone's effect, which is N(0, 0.082).

    Returns:
        A new frame with a row per person and the columns `area`, and `registered` (as seeking work), `young`
        and `unemployed`, which are 0 or 1.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_zone_census().head(3)
           area  registered  young  unemployed
        0     1           0      0           0
        1     1           0      1           0
        2     1           0      1           0
    """
    rng = np.random.RandomState(2012)
    sizes = rng.lognormal(0, 0.95, 348)
    area = np.repeat(np.arange(348), np.rint(10 * _RESPONDENTS * sizes / sizes.sum()).astype(int))

    def drawn(mean: Any, sd: float) -> Any:
        return (rng.uniform(size=len(area)) < _expit(mean + rng.normal(0, sd, 348)[area])).astype(int)

    registered, young = drawn(-2.3, 0.3), drawn(-1.3, 0.2)
    unemployed = drawn(-4.2 + 3.9 * registered + 0.5 * young, 0.082**0.5)
    return pd.DataFrame(
        {"area": area + 1, "registered": registered, "young": young, "unemployed": unemployed}
    )


def simulated_zone_survey() -> pd.DataFrame:
    """A simple random sample of 73,153 people from ``simulated_zone_census``, with its columns.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_zone_survey().head(3)
           area  registered  young  unemployed
        0     1           0      0           0
        1     1           1      0           0
        2     1           0      1           0
    """
    census = simulated_zone_census()
    chosen = np.random.RandomState(1).choice(len(census), _RESPONDENTS, replace=False)
    return census.iloc[np.sort(chosen)].reset_index(drop=True)


def simulated_zones() -> pd.DataFrame:
    """The 348 zones of ``simulated_zone_census`` and ``simulated_zone_survey``.

    Returns:
        A new frame with a row per zone and the columns `area`; from the census `size`, the shares
        `registered` and `young`, and the share unemployed, `truth`; and from the survey `n`, `direct` and
        its `variance`.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_zones().head(3).round(5)
           area  registered    young    truth  size    n   direct  variance
        0     1     0.09790  0.15559  0.04458  1144  101  0.01980   0.00018
        1     2     0.09524  0.20680  0.05714   735   67  0.02985   0.00040
        2     3     0.05914  0.26022  0.03871   930   90  0.01111   0.00011
    """
    census, answers = simulated_zone_census().groupby("area"), simulated_zone_survey().groupby("area")
    zones = census.mean().rename(columns={"unemployed": "truth"})
    zones = zones.assign(size=census.size(), n=answers.size(), direct=answers["unemployed"].mean())
    zones["variance"] = (1 - zones["n"] / zones["size"]) * answers["unemployed"].var() / zones["n"]
    return zones.reset_index()


def simulated_household_census() -> pd.DataFrame:
    """A simulated census of about 40,000 households in 80 districts, which lie in 8 rows of 10.

    log income = 8.6 + 0.06 schooling − 0.09 size + 0.25 urban + N(0, 0.12²) for the district + N(0, 0.4²).

    Returns:
        A new frame with a row per household and the columns `district` (1 to 80), `region` ("north" or
        "south"), `size` (its people), `schooling` (its head's, in years), `urban` (0 or 1) and `income`
        (for each person, which a real census would lack).

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_household_census().head(3).round(3)
           district region  size  schooling  urban  income
        0         1  north     2          5      1  8692.0
        1         1  north     2          8      0  9710.0
        2         1  north     3         13      0  3741.0
    """
    rng = np.random.RandomState(2010)
    district = np.repeat(np.arange(80), np.rint(rng.lognormal(6.1, 0.5, 80)).astype(int))
    wealth = (np.cos(np.arange(80) % 10 / 3) - np.arange(80) // 10 / 5 + rng.normal(0, 0.3, 80))[district]
    size, urban = 1 + rng.poisson(1.8 - 0.3 * wealth), (rng.logistic(size=len(district)) < wealth).astype(int)
    schooling = np.rint(rng.normal(10 + 1.5 * wealth, 3)).clip(0, 20).astype(int)
    centre = 8.6 + 0.06 * schooling - 0.09 * size + 0.25 * urban + rng.normal(0, 0.12, 80)[district]
    columns = {
        "size": size,
        "schooling": schooling,
        "urban": urban,
        "income": rng.lognormal(centre, 0.4).round(),
    }
    return pd.DataFrame(
        {"district": district + 1, "region": np.where(district < 40, "north", "south"), **columns}
    )


def simulated_household_survey() -> pd.DataFrame:
    """20 households at random from each of 70 districts of ``simulated_household_census``.

    Returns:
        A new frame with the columns of the census, and `weight`.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_household_survey().head(3).round(3)
           district region  size  schooling  urban   income  weight
        0         1  north     1         12      0  13502.0   21.15
        1         1  north     1         12      0   8446.0   21.15
        2         1  north     3         12      0   7648.0   21.15
    """
    census, rng = simulated_household_census(), np.random.RandomState(1)
    members = census.groupby("district").indices
    chosen = [rng.choice(members[each], 20, replace=False) for each in np.sort(rng.permutation(80)[:70] + 1)]
    survey = census.iloc[np.concatenate(chosen)].reset_index(drop=True)
    return survey.assign(weight=survey["district"].map(census["district"].value_counts()) / 20)
