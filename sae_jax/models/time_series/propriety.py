"""Refusing improper posteriors, and warning of what the data cannot determine."""

from typing import Any

import numpy as np

from sae_jax.data.columns import refuse
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.prepared import on_host
from sae_jax.models.tails import Tails, tail_degrees, tail_power
from sae_jax.models.time_series.panel import Panel
from sae_jax.models.time_series.regression import Regression, within_areas
from sae_kernels.core.priors import VariancePrior
from sae_kernels.time_series.data import Data, Form
from sae_kernels.time_series.model import EDGES, LOST, distance_from_edge, typical_variance
from sae_kernels.time_series.survey import Rows

# Standard errors from the edge beyond which a chain seldom leaves the peak of a fixed effect's likelihood.
_DOUBTFUL = 5.5
_SIMPLER = "Set trend='none' or irregular=False, or add periods."


def check_overall_level(survey: Rows, link: str) -> None:
    """Estimates that all lie on an edge send the intercept to infinity."""
    values = survey.value[survey.observed]
    for edge in EDGES[link]:
        if (values == edge).all():
            raise InputError(
                f"Every direct estimate in the fit is {edge}, so under link={link!r} the posterior is "
                "improper. Check the left side of the formula."
            )


def check_levels(data: Data, panel: Panel, kind: str) -> None:
    """Refuse fixed effects that the data do not hold away from the edge."""
    form, distance = data.form, on_host(distance_from_edge, data, kind)
    edge = "0" if form.link == "log" else "0 or 1"

    def fault(limit: float) -> str:
        return (
            f"Taken together, the direct estimates of area(s) {listing(panel.areas[distance < limit])} "
            f"are within {limit:g} standard errors of {edge}. With fixed area effects and link={form.link!r}"
        )

    if (distance < LOST).any():
        raise InputError(f"{fault(LOST)} their level is not determined. Set area_effect='random'.")
    if (distance < _DOUBTFUL).any():
        message = f"their level is barely determined, and may drift to {edge}. Set area_effect='random'."
        warn(f"{fault(_DOUBTFUL)} {message}")


def _degrees(form: Form, panel: Panel, observed: np.ndarray, regression: Regression) -> list[tuple]:
    """Sets of variances, each with the contrasts that bear on it and what those are made of."""
    variances = [name for name in form.parameters if name.endswith("_variance")]
    areas, p = int((panel.grid.counts(observed) > 0).sum()), len(regression.names)
    sets: list[tuple] = []
    if form.area_effect == "random":
        within = within_areas(regression.whitened, panel, observed)[observed]
        between = p - np.linalg.matrix_rank(within, tol=1e-8 * np.sqrt(len(within)))
        sets.append((["area_variance"], areas - between, f"{areas} area(s) with data"))
        counts = panel.grid.counts(observed)
        if form.sloped:
            series = int((counts > 1).sum())
            sets.append((["area_slope_variance"], series - 1, f"{series} area(s) with two periods"))
        if form.seasonal:
            contrasts = int(np.clip(counts - 1, 0, form.seasonal - 1).sum()) - (form.seasonal - 1)
            sets.append((["area_seasonal_variance"], contrasts, f"the seasons of {areas} area(s)"))
    if form.trend or form.irregular or form.seasonal:
        spare = observed.sum() - p - areas * form.flat(1).shape[1]
        sets.append((variances, spare, f"{observed.sum()} direct estimate(s) in {areas} area(s)"))
    return sets


def check_degrees(
    form: Form, panel: Panel, observed: np.ndarray, regression: Regression, prior: VariancePrior
) -> None:
    for names, degrees, source in _degrees(form, panel, observed, regression):
        if tail_power(degrees, prior, len(names)) < 0.1:  # a vague inverse gamma alone is proper in name only
            raise InputError(
                f"Too few areas or periods: {source} leave {degrees} degree(s) of freedom for "
                f"{listing(names)}, so the posterior is improper under this prior. Add data, drop covariates "
                "or effects, or set prior='half-normal'."
            )


def variance_degrees(
    form: Form, panel: Panel, observed: np.ndarray, regression: Regression
) -> dict[str, int]:
    """The contrasts that bear on each variance."""
    sets = reversed(_degrees(form, panel, observed, regression))
    return {name: degrees for names, degrees, _ in sets for name in names}


def check_estimable(form: Form, panel: Panel, observed: np.ndarray, regression: Regression) -> None:
    """For REML, which has no prior to rest on."""
    for names, degrees, source in _degrees(form, panel, observed, regression):
        if degrees < len(names):
            raise InputError(
                f"Too few areas or periods: {source} leave {degrees} degree(s) of freedom for "
                f"{listing(names)}. Add data, or drop covariates or effects."
            )
    if fault := _inseparable(form, panel, observed):
        raise InputError(f"{fault}. {_SIMPLER}")


def tails(form: Form, panel: Panel, survey: Rows, regression: Regression, prior: VariancePrior) -> Tails:
    """For every row of the data."""
    observed, counts = survey.observed, panel.grid.counts(survey.observed)[panel.area_index]
    variances: dict[str, float] = {}
    rows = np.full(len(observed), np.inf)
    for names, degrees, _ in _degrees(form, panel, observed, regression):
        power = tail_power(degrees, prior, len(names))
        variances |= {name: min(variances.get(name, np.inf), power) for name in names}
        spread = counts == 0 if names == ["area_variance"] else True
        rows = np.where(spread, np.minimum(rows, tail_degrees(degrees, prior, len(names))), rows)
    rows = np.where(observed | (form.link == "logit"), np.nan, rows)
    logarithm = np.full(len(rows), form.link == "log")
    constant_cv = survey.variance is None and not survey.linear.any()
    if form.link == "log" and form.area_effect == "fixed" and constant_cv:
        # Under a constant CV each direct estimate bounds its area's level only by a factor 1/θ.
        rows, logarithm = np.where(observed, counts, rows), ~observed
    return Tails(variances, {"beta": 2 * min(variances.values(), default=np.inf)}, rows, logarithm)


def _inseparable(form: Form, panel: Panel, observed: np.ndarray) -> str | None:
    """Short series have fewer distinct variances and covariances than the model has parameters."""
    longest = int(panel.grid.counts(observed).max())
    moments = longest - form.flat(1).shape[1]
    if (
        form.area_effect == "random"
        and form.trend in ("random-walk", "local-linear")
        and panel.periods.count > 1
    ):
        moments += 1  # the variance grows with time
    if len(form.parameters) <= moments:
        return None
    return (
        f"No area has more than {longest} period(s) of data, so {listing(form.parameters)} are not identified"
    )


def check_separation(form: Form, panel: Panel, observed: np.ndarray) -> None:
    if fault := _inseparable(form, panel, observed):
        warn(f"{fault}, and rest on their prior. {_SIMPLER}")


def check_zeros(survey: Rows, panel: Panel, form: Form, sampling_variance: str) -> None:
    """Where σ vanishes with θ, a rate of 0 rewards θ → 0 without bound, which inflates the variances."""
    zero = survey.observed & (survey.value == 0)
    share = zero.sum() / survey.observed.sum()
    if form.link == "identity" or not sampling_variance.startswith("constant") or share <= 0.1:
        return
    warn(
        f"{share:.0%} of the direct estimates are 0 ({listing(panel.labels[zero])}). With "
        f"sampling_variance={sampling_variance!r} so many zeros inflate the model's variances, and can make "
        "the chains run away. Pool periods or areas, or give smoothed variances as 'known'."
    )


def check_variances(
    survey: Rows, panel: Panel, form: Form, settings: dict[str, Any], prior: VariancePrior
) -> None:
    """What can go wrong only under the identity link."""
    if form.link != "identity":
        return
    if settings["sampling_variance"] == "constant-cv" and (form.trend or form.irregular or form.seasonal):
        fault = "Under link='identity' and sampling_variance='constant-cv' the posterior is improper, as the "
        cure = "Use sampling_variance='constant-deff', or blank them."
        refuse(survey.observed & (survey.value == 0), panel.labels, f"{fault}direct estimate is 0", cure)
    typical, scale = typical_variance(survey, panel.grid), float(np.asarray(prior.scale))
    if settings["prior"].strip() != "inverse-gamma" or not form.parameters or scale <= 0.01 * typical:
        return
    warn(
        f"The inverse-gamma prior's scale, {scale:g}, is not small beside the typical sampling variance, "
        f"{typical:.3g}, so it is informative. Set prior='flat' or 'inverse-gamma(shape, scale)'."
    )
