"""Estimators that use an area's own respondents alone: the weighted ratio, and GREG (Ardilly, §3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import positive_number
from sae_jax.data import columns
from sae_jax.data.area_means import holds_records
from sae_jax.data.formulas import Design, build_design
from sae_jax.data.informative import warn_of_informative_weights
from sae_jax.data.tables import as_frame
from sae_jax.design_based.indicators import of_indicators
from sae_jax.design_based.plan import stage_columns
from sae_jax.design_based.respondents import read_respondents, record_areas
from sae_jax.design_based.tables import Domains, find_domains, tabulate, with_carried
from sae_jax.errors import InputError, collecting, listing, warn
from sae_kernels.design_based import means

_PER_COEFFICIENT = 5  # respondents that GREG asks for by default


@collecting()
def direct(
    response: str,
    sample: Any,
    *,
    area: str,
    time: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | Sequence[str] | None = None,
    fpc: str | Sequence[str] | None = None,
    lonely_psu: str = "adjust",
    deff: float | str | None = None,
    covariates: Any = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_method: str | None = None,
    fay: float | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    replicate_centre: str = "full",
    indicators: Any = None,
    poverty_line: float | None = None,
) -> pd.DataFrame:
    """The weighted mean Σwy/Σw in each area, with its design-based variance, as the area models take them.

    Args:
        response: A column, or an expression such as ``"I(income < 900)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each respondent.
        area: The column of area ids.
        time: The column of periods, for a row in each area and period.
        weights: The column of survey weights. By default they follow from ``fpc``, or else are 1.
        strata, clusters: The columns of strata, and of primary sampling units within them. For several
            stages, ``clusters`` is a list with a column for each.
        fpc: The column of each stratum's number of clusters in the population, or its sampling fraction; or
            a list with a column for each stage.
        lonely_psu: For a stratum of one cluster: ``"adjust"`` compares it with the overall mean, and warns;
            ``"certainty"`` gives it no variance; ``"fail"`` refuses it.
        deff: A design effect, or a column of them, for the variance deff·s²/n instead.
        covariates: A table of all areas, sampled or not, whose rows and columns the result then has.
        replicate_weights: In place of the design: a list of columns, or a regular expression that matches
            their whole names.
        replicate_method: ``"brr"``, ``"fay"`` with its coefficient ``fay``, ``"jackknife"``, ``"bootstrap"``
            or ``"successive-differences"``.
        fay: The coefficient of ``replicate_method="fay"``, such as 0.5.
        replicate_scale: The factor of the squared deviations, or one for each replicate, if it is not the
            method's.
        replicate_centre: The ``"full"`` sample's estimate, or the ``"mean"`` of the replicates' ones.
        indicators, poverty_line: As in ``PovertyMap``. With either, the result has a row for each area and
            indicator, with linearised errors.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> table = sae.direct("income", survey, area="district", weights="weight")
        >>> table[["area", "n", "direct", "se"]].head(3).round()
           area   n   direct      se
        0     1  20  12480.0  1108.0
        1     3  20   9502.0   886.0
        2     4  20  10363.0  1106.0
    """
    frame = as_frame(sample, ids=(area, time, strata, *stage_columns(clusters)))
    values = read_response(response, frame, record_areas(frame, area))
    table = None if covariates is None else as_frame(covariates, ids=(area, time))
    domains = find_domains(frame, area, time, table)
    plan: dict[str, Any] = {"strata": strata, "clusters": clusters, "fpc": fpc, "lonely_psu": lonely_psu}
    replication = {
        "replicate_weights": replicate_weights,
        "replicate_method": replicate_method,
        "fay": fay,
        "replicate_scale": replicate_scale,
        "replicate_centre": replicate_centre,
    }
    units = read_respondents(
        frame, values, response, domains, weights=weights, deff=deff, replication=replication, **plan
    )
    if indicators is not None or poverty_line is not None:
        return with_carried(*of_indicators(units, domains, indicators, poverty_line), [area, time])
    ratio = means.ratio(units.response, units.weights, units.row, len(units.n))
    warn_of_informative_weights(units.response, units.weights, units.row)
    variance = units.variance(ratio)
    sizes = units.sizes() | {columns.DESIGN_N: units.design_sizes(ratio, variance)}
    result = tabulate(domains, ratio.estimate, variance, units.degrees(), **sizes)
    return with_carried(result, domains, [area, time])


@collecting()
def greg(
    formula: str,
    sample: Any,
    *,
    area: str,
    population: Any,
    population_weights: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | Sequence[str] | None = None,
    fpc: str | Sequence[str] | None = None,
    lonely_psu: str = "adjust",
    deff: float | str | None = None,
    min_n: int | None = None,
) -> pd.DataFrame:
    """The regression estimator of each area's mean, fitted within the area.

    Covariates that are constant or collinear in an area's sample are dropped there.

    Args:
        formula: The response and the covariates, such as ``"income ~ age + sex"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each respondent.
        area: The column of area ids, in both tables.
        population: A row of covariate means for each area; or, if ids repeat, census records or cells.
        population_weights: The column of the counts or weights of census records.
        weights, strata, clusters, fpc, lonely_psu, deff: The sampling design, as for ``direct``.
        min_n: An area with fewer respondents keeps its direct estimate. By default 5 for each of its
            coefficients, and never less than one more than it has coefficients.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> table = sae.greg(
        ...     "income ~ schooling", survey, area="district", population=census, weights="weight"
        ... )
        >>> table[["area", "direct", "se", "ratio", "ratio_se"]].dropna().head(3).round()
           area   direct      se    ratio  ratio_se
        0     1  12404.0  1079.0  12480.0    1108.0
        2     3   9843.0   801.0   9502.0     886.0
        3     4  10410.0  1099.0  10363.0    1106.0
    """
    frame = as_frame(sample, ids=(area, strata, *stage_columns(clusters)))
    design = build_design(formula, frame, record_areas(frame, area))
    slopes = slopes_of(design)
    needed = respondents_needed(min_n, len(slopes))
    table, known = _population(population, design, frame, area, population_weights)
    domains = find_domains(frame, area, None, table)
    plan: dict[str, Any] = {"strata": strata, "clusters": clusters, "fpc": fpc, "lonely_psu": lonely_psu}
    units = read_respondents(
        frame, design.response, design.response_name, domains, weights=weights, deff=deff, **plan
    )
    arrays = (units.response, units.weights, units.row)
    ratio = means.ratio(*arrays, len(units.n))
    found, how = means.greg(*arrays, design.matrix[units.answered][:, slopes], known[:, slopes], needed)
    dropped = _report(how, np.array(design.names)[slopes], units.n, domains)
    _check_range(found.estimate, units.response, domains)
    result = tabulate(
        domains,
        found.estimate,
        units.variance(found, how.calibrated),
        how.degrees(units.degrees(), units.n),
        **units.sizes(),
        ratio=ratio.estimate,
        ratio_se=np.where(units.n > 0, np.sqrt(units.variance(ratio)), np.nan),
        calibrated=how.calibrated,
        dropped=dropped,
    )
    return with_carried(result, domains, [area])


def response_formula(response: Any, frame: pd.DataFrame) -> str | None:
    """The formula of a response that is an expression; None for the name of a column."""
    if not isinstance(response, str) or response in frame or not set("(~") & set(response):
        return None
    return response if "~" in response else f"{response} ~ 1"


def read_response(response: str, frame: pd.DataFrame, labels: np.ndarray) -> np.ndarray:
    if (formula := response_formula(response, frame)) is None:
        return columns.numbers(frame, response, "response", labels)
    design = build_design(formula, frame, labels)
    if design.variables:
        raise InputError(f"direct takes a response alone, not {response!r}. For covariates, use greg.")
    return design.response


def slopes_of(design: Design) -> list[int]:
    """The columns of GREG's covariates."""
    if "1" not in design.terms or len(design.names) < 2:
        raise InputError("GREG needs an intercept and a covariate, as in 'y ~ x'. Without one, use direct.")
    return [j for j in range(len(design.names)) if j not in design.terms["1"]]


def respondents_needed(min_n: int | None, covariates: int) -> np.ndarray:
    """For GREG to calibrate an area, by its number of usable covariates."""
    coefficients = np.arange(covariates + 1) + 1
    if min_n is None:
        return _PER_COEFFICIENT * coefficients
    return np.maximum(positive_number(min_n, "min_n"), coefficients + 1)


def _population(
    population: Any, design: Design, sample: pd.DataFrame, area: str, weights: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of areas, and their means of the columns of the design."""
    from sae_jax.data import area_means, census

    if weights is None and not holds_records(population, area):
        given = area_means.read_area_means(population, design, sample, area=area)
        return given.frame, given.matrix
    found = census.area_means(population, design, sample, area=area, weights=weights)
    return found.as_table(design, area), found.means


def _report(how: means.Calibration, names: np.ndarray, n: np.ndarray, domains: Domains) -> list[str]:
    """Warn of what was not calibrated, and return the covariates that each calibrated area dropped."""
    labels, dropped = domains.labels, ~how.usable & how.calibrated[:, None]
    if dropped.any():
        each = (
            f"{names[j]} in {listing(labels[dropped[:, j]])}" for j in np.flatnonzero(dropped.any(axis=0))
        )
        warn(
            "Covariates that are constant or collinear in an area's sample are dropped there: "
            f"{'; '.join(each)}. The column 'dropped' lists them all."
        )
    if (plain := (n > 0) & ~how.calibrated).any():
        warn(
            f"Area(s) {listing(labels[plain], 20)} have too few respondents for a regression, or no "
            "covariate that varies. They keep the direct estimate, with calibrated false. To calibrate "
            "more areas, drop covariates or lower min_n."
        )
    return [", ".join(names[row]) for row in dropped]


def _check_range(estimate: np.ndarray, response: np.ndarray, domains: Domains) -> None:
    low, high = response.min(), response.max()
    slack = 1e-9 * (high - low)
    if (outside := (estimate < low - slack) | (estimate > high + slack)).any():
        warn(
            f"The GREG estimate of area(s) {listing(domains.labels[outside], 20)} is outside the range of "
            f"all responses, {low:g} to {high:g}. Check that the population's covariates are means in the "
            "sample's units; if they are, drop covariates or raise min_n."
        )
