"""Published and simulated tables, small enough to ship with the package.

Examples:
    >>> import sae_jax as sae
    >>> sae.datasets.milk().shape
    (43, 5)
"""

from importlib.resources import files

import pandas as pd

from sae_jax.datasets._generated import (
    simulated_cities,
    simulated_household_census,
    simulated_household_survey,
    simulated_state_series,
    simulated_states,
    simulated_zone_census,
    simulated_zone_survey,
    simulated_zones,
)

__all__ = [
    "corn",
    "corn_counties",
    "milk",
    "simulated_cities",
    "simulated_household_census",
    "simulated_household_survey",
    "simulated_labour_force",
    "simulated_state_series",
    "simulated_states",
    "simulated_undercoverage",
    "simulated_zone_census",
    "simulated_zone_survey",
    "simulated_zones",
]


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def corn() -> pd.DataFrame:
    """Corn and soybeans in 37 sampled segments of 12 Iowa counties, in 1978.

    The figures are those of Battese, Harter and Fuller (1988), as the samplics package distributes them.

    Returns:
        A new frame with a row per segment and the columns `county` (1 to 12), `corn` and `soy` (hectares,
        from the survey), and `corn_pixels` and `soy_pixels` (from satellite images).

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.corn().head(3)
           county    corn     soy  corn_pixels  soy_pixels
        0       1  165.76    8.09          374          55
        1       2   96.32  106.03          209         218
        2       3   76.08  103.60          253         250
    """
    return _read("corn")


def corn_counties() -> pd.DataFrame:
    """The population behind ``corn``, from the same source.

    Returns:
        A new frame with a row per county and the columns `county`, `name`, `segments` (their number), and
        `corn_pixels` and `soy_pixels` (means over all segments).

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.corn_counties().head(3)
           county         name  segments  corn_pixels  soy_pixels
        0       1  Cerro Gordo       545       295.29      189.70
        1       2     Hamilton       566       300.40      196.65
        2       3        Worth       394       289.60      205.28
    """
    return _read("corn_counties")


def milk() -> pd.DataFrame:
    """Expenditure on fresh milk in 43 areas, from the 1989 US Consumer Expenditure Survey.

    The figures are those of Arora and Lahiri (1997) and You and Chapman (2006), as the samplics
    package distributes them.

    Returns:
        A new frame with a row per area and the columns `area` (1 to 43), `major_area` (1 to 4, the
        groups of You and Chapman), `n` (sample size), `direct` (the survey's estimate of mean
        expenditure) and `se` (its standard error).

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.milk().head(3)
           area  major_area    n  direct     se
        0     1           1  191   1.099  0.163
        1     2           1  633   1.075  0.080
        2     3           1  597   1.105  0.083
    """
    return _read("milk")


def simulated_labour_force() -> pd.DataFrame:
    """Simulated unemployment rates of 71 areas in 6 months. No figure comes from a real survey.

    They were drawn once from the model of You (2008): log θ = a + 0.6 x + u + w. The area levels a are
    N(log 0.07, 0.15²), u is a random walk from 0 with steps N(0, 0.04²), and w is N(0, 0.03²). Sampling
    errors are normal with variance 1.3 θ(1 − θ) over the area's usual sample size, which lies between 90
    and 6,000. Their lag correlations are 0.48, 0.31, 0.21, 0.16, 0.11 and 0.10.

    Returns:
        A new frame with a row per area and month and the columns `area` (1 to 71), `month` ("2005-01"
        to "2005-06"), `direct` (the simulated survey estimate), `variance` (its estimated variance,
        1.3 direct (1 − direct) / n), `n` (sample size), `x` (a covariate) and `truth` (θ).

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_labour_force().head(3).round(5)
           area    month   direct  variance     n       x    truth
        0     1  2005-01  0.08070   0.00005  1851  0.1764  0.06748
        1     1  2005-02  0.07531   0.00005  1883  0.1842  0.07103
        2     1  2005-03  0.06843   0.00005  1754  0.1460  0.06756
    """
    return _read("simulated_labour_force")


def simulated_undercoverage(*, fine: bool = False) -> pd.DataFrame:
    """Simulated census adjustment factors of 12 provinces by 8 age-sex groups. No figure is real.

    They were drawn once from a model like that of Dick (1995). The true factor, population over census
    count, is 1.005 + 0.06 renters + 0.08 language + an age-sex effect + N(0, 0.004²). The effect is 0.055
    for men aged 20-29, 0.02 for men aged 30-44, 0.025 for women aged 20-29, and otherwise 0. Sampling errors
    are normal with his variance, exp(−6.133) census^−0.285. Its estimate is that times exp N(0, 0.5²).

    Args:
        fine: Give instead the census counts by finer ages, in the columns `cell`, `fine_age` and `census`.

    Returns:
        A new frame with a row per province and group and the columns `cell` (the id), `province` ("A" to
        "L"), `sex`, `age`, `group` (the two together), `census` (the count), `direct` (the simulated survey's
        factor), `variance` (its estimated variance), `truth`, and four shares of the population: `renters`,
        `language` (speaking neither official language), `movers` and `urban`. The last two have no effect.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.simulated_undercoverage()[["cell", "census", "direct", "truth"]].head(3).round(3)
                cell   census  direct  truth
        0   A M 0-19  1312107   1.021  1.016
        1  A M 20-29   750536   1.088  1.090
        2  A M 30-44  1248455   1.066  1.059
    """
    return _read("simulated_undercoverage_fine" if fine else "simulated_undercoverage")


def __dir__() -> list[str]:
    return __all__
