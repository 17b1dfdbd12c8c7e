"""What the checks of a poverty map need from the survey's records, which a fit does not keep."""

from collections.abc import Sequence

import numpy as np

from sae_jax.data.households import Households
from sae_jax.errors import listing, warn
from sae_kernels.core.arrays import segment_sum

_POINTS = 200  # of a quantile plot
_RARE = 1e-4  # a p-value below which a warning is given, if the fault is also large enough to matter
_SKEWED, _LONG_TAILED, _APART = 1.0, 3.0, 0.1


def _shape(residuals: np.ndarray) -> np.ndarray:
    """Their number, skewness and excess kurtosis, and the W and p-value of Shapiro and Wilk (1965)."""
    import warnings

    from scipy import stats

    if len(residuals) < 3 or not np.ptp(residuals) > 0:
        return np.array([len(residuals), *[np.nan] * 4])
    with warnings.catch_warnings(action="ignore"):  # that the p-value is approximate past 5,000
        return np.array(
            [len(residuals), stats.skew(residuals), stats.kurtosis(residuals), *stats.shapiro(residuals)]
        )


def of_residuals(
    gaps: np.ndarray, area: np.ndarray, areas: int, variances: Sequence[float]
) -> dict[str, np.ndarray]:
    """Arrays for a Record, from each record's y − x'β. Both kinds of residuals are standardised."""
    from scipy import special

    (area_variance, unit_variance), count = variances, np.bincount(area, minlength=areas)
    n = np.where(count > 0, count, np.nan)
    mean, total = np.bincount(area, gaps, areas) / n, area_variance + unit_variance / n
    shrinkage, of_areas = area_variance / total, mean / np.sqrt(total)
    of_units = (gaps - (shrinkage * mean)[area]) / np.sqrt(unit_variance * (1 - shrinkage / n))[area]
    normal = special.ndtri((np.arange(len(gaps)) + 0.625) / (len(gaps) + 0.25))
    shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], _POINTS)))
    shapes = np.array([_shape(of_units), _shape(of_areas[count > 0])])
    for noun, (_, skewness, kurtosis, _, p_value) in zip(("households", "areas"), shapes, strict=True):
        if p_value < _RARE and (abs(skewness) > _SKEWED or kurtosis > _LONG_TAILED):
            warn(
                f"The residuals of the {noun} are far from normal on the transformed scale, with a skewness "
                f"of {skewness:.2g} and an excess kurtosis of {kurtosis:.2g}. That biases the indicators, "
                "and the errors do not allow for it. See plots.normality, and try another transform or more "
                "covariates."
            )
    quantiles = np.array([normal[shown], np.sort(of_units)[shown]])
    return {"area_residuals": of_areas, "unit_quantiles": quantiles, "normality": shapes}


@np.errstate(divide="ignore", invalid="ignore")
def of_covariates(
    design: np.ndarray, weights: np.ndarray, area: np.ndarray, census: Households, names: Sequence[str]
) -> dict[str, np.ndarray]:
    """The array of ``checks.covariate_means``, with a row for each column of the design.

    The survey is compared with the census of its own areas, weighted as it weights them, so that oversampling
    some areas shows no difference. The se is the larger of those with respondents and with areas as units.
    """
    from scipy import special

    shares, whole, areas = weights / weights.sum(), census.size.sum(), len(census.size)
    mean = census.totals.sum(axis=0) / whole
    gaps = design - (census.totals / census.size[:, None])[area]
    difference, survey, sampled = shares @ gaps, shares @ design, len(np.unique(area))
    terms = shares[:, None] * (gaps - difference)
    of_areas = (segment_sum(terms, area, areas) ** 2).sum(axis=0) * sampled / max(sampled - 1, 1)
    se = np.sqrt(np.maximum((terms**2).sum(axis=0), of_areas))
    sd = np.sqrt(np.maximum(census.squares.sum(axis=0) / whole - mean**2, 0))
    difference = np.where(abs(difference) > 1e-9 * abs(design).max(axis=0), difference, 0)
    p_value = np.where(difference == 0, 1, 2 * special.ndtr(-abs(difference) / se))
    if (differs := (p_value < _RARE) & (abs(difference) > _APART * sd)).any():
        each = (
            f"{names[j]} ({survey[j]:.4g} and {(survey - difference)[j]:.4g})"
            for j in np.flatnonzero(differs).tolist()
        )
        warn(
            "The means of these covariates differ between the survey and the census of its areas: "
            f"{listing(each)}. If they are not defined and coded alike in both, every estimate is biased: "
            "recode them, or take them out of the formula. A design that favours some households does this "
            "too, unless `weights` are given. See checks.covariate_means."
        )
    standardised = np.where(difference == 0, 0, difference / sd)
    return {"covariate_means": np.column_stack([survey, mean, difference, se, standardised, p_value])}
