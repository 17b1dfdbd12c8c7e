"""Whether a poverty map's survey suits its model and its census."""

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import record_of
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit


def stored(fit: Fit, name: str) -> np.ndarray:
    """What the model found from the survey's records."""
    record = record_of(fit)
    if name not in record.arrays:
        raise InputError(
            "This is for a fit of PovertyMap, from before it is aggregated, and not for this one of "
            f"{record.model}."
        )
    return record.arrays[name]


def normality(fit: Fit) -> pd.DataFrame:
    """How normal a poverty map's two residuals are on the transformed scale, at the REML estimates.

    The rows are ``unit`` and ``area``. ``skewness`` and the excess ``kurtosis`` are 0 for a normal
    distribution, and ``w`` and ``p_value`` are those of Shapiro and Wilk (1965). In a large survey any
    departure has a small p-value, so judge by the first two.

    Args:
        fit: A fit of a ``PovertyMap``.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
        >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
        >>> sae.checks.normality(model.fit(bootstrap=0))[["skewness", "kurtosis"]].round(2)
                   skewness  kurtosis
        residuals
        unit           0.07      0.16
        area          -0.74      2.94
    """
    rows, columns = (
        pd.Index(["unit", "area"], name="residuals"),
        ["count", "skewness", "kurtosis", "w", "p_value"],
    )
    return pd.DataFrame(stored(fit, "normality"), rows, columns).astype({"count": int})


def covariate_means(fit: Fit) -> pd.DataFrame:
    """The mean of each column of a poverty map's design, in the ``survey`` and in the ``census``.

    ``difference`` is the survey's mean less that of the census in the same areas, weighted as the survey
    weights them. It has its ``se`` and ``p_value``, and is ``standardised`` by the census's standard
    deviation.

    Args:
        fit: A fit of a ``PovertyMap``.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
        >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
        >>> sae.checks.covariate_means(model.fit(bootstrap=0))[["survey", "census"]].round(2)
                   survey  census
        covariate
        schooling    8.94    8.99
        size         2.96    3.01
    """
    values, names = stored(fit, "covariate_means"), pd.Index(record_of(fit).labels["beta"], name="covariate")
    table = pd.DataFrame(values, names, ["survey", "census", "difference", "se", "standardised", "p_value"])
    return table.drop(index="Intercept", errors="ignore")
