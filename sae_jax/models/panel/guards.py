"""Refusing improper posteriors, and warning of what the data cannot determine."""

from typing import Any

import numpy as np

from sae_jax.data.checked import refuse
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.panel.layout import Layout
from sae_jax.models.panel.regression import Regression, within_areas
from sae_jax.models.panel.standardised import typical_variance
from sae_jax.models.panel.survey import PanelSurvey
from sae_jax.models.tails import Tails, tail_degrees, tail_power
from sae_kernels.core.priors import VariancePrior
from sae_kernels.time_series.data import Data, Form

# At z standard errors from the edge, the likelihood levels off at exp(−z²/2) of its peak: about 1e-2 and
# 3e-7 here. Chains leave the peak at once in the first case, and hardly ever beyond the second.
LOST, _DOUBTFUL = 3.0, 5.5
EDGES = {"identity": (), "log": (0,), "logit": (0, 1)}


def _distance(gap: Any, se: Any, data: Data, xp: Any) -> Any:
    """Each area's generalised least squares mean of ``gap`` (T, m), in its own standard errors."""
    weights, precision = data.survey.observed / se, data.survey.precision
    pull = precision @ weights if precision.ndim == 2 else xp.einsum("stm,tm->sm", precision, weights)
    return (pull * gap / se).sum(0) / xp.sqrt((pull * weights).sum(0))


def distance_from_edge(data: Data, kind: str, xp: Any = np) -> Any:
    """A fixed effect runs away where the likelihood stays high as θ goes to the edge of its range."""
    form, survey = data.form, data.survey
    distance = xp.full(survey.direct.shape[1], np.inf)
    if form.area_effect != "fixed" or form.link == "identity" or kind == "constant-deff":
        return distance
    se = xp.sqrt(survey.quadratic if survey.variance is None else survey.variance)  # the former at θ = 1
    if survey.variance is not None:
        distance = _distance(survey.direct, se, data, xp)
    if form.link == "logit":
        distance = xp.minimum(distance, _distance(1 - survey.direct, se, data, xp))
    return distance


def check_overall_level(survey: PanelSurvey, link: str) -> None:
    """Estimates that all lie on an edge send the intercept to infinity."""
    values = survey.value[survey.observed]
    for edge in EDGES[link]:
        if (values == edge).all():
            raise InputError(
                f"Every direct estimate in the fit is {edge}, so under link={link!r} the posterior is "
                "improper. Check the left side of the formula."
            )


def check_levels(data: Data, layout: Layout, kind: str) -> list[str]:
    """Refuse fixed effects that the data do not hold away from the edge."""
    form, distance = data.form, distance_from_edge(data, kind)
    edge = "0" if form.link == "log" else "0 or 1"

    def fault(limit: float) -> str:
        return (
            f"Taken together, the direct estimates of area(s) {listing(layout.areas[distance < limit])} "
            f"are within {limit:g} standard errors of {edge}. With fixed area effects and link={form.link!r}"
        )

    if (distance < LOST).any():
        raise InputError(f"{fault(LOST)} their level is not determined. Set area_effect='random'.")
    if (distance < _DOUBTFUL).any():
        message = f"their level is barely determined, and may drift to {edge}. Set area_effect='random'."
        return [warn(f"{fault(_DOUBTFUL)} {message}")]
    return []


def _degrees(form: Form, layout: Layout, observed: np.ndarray, regression: Regression) -> list[tuple]:
    """Sets of variances, each with the contrasts that bear on it and what those are made of."""
    variances = [name for name in form.parameters if name.endswith("_variance")]
    areas, p = int((layout.counts(observed) > 0).sum()), len(regression.names)
    sets: list[tuple] = []
    if form.area_effect == "random":
        within = within_areas(regression.whitened, layout, observed)[observed]
        between = p - np.linalg.matrix_rank(within, tol=1e-8 * np.sqrt(len(within)))
        sets.append((["area_variance"], areas - between, f"{areas} area(s) with data"))
    if form.trend or form.irregular:
        spare = observed.sum() - p - (areas if form.area_effect == "fixed" else 0)
        sets.append((variances, spare, f"{observed.sum()} direct estimate(s) in {areas} area(s)"))
    return sets


def check_degrees(
    form: Form, layout: Layout, observed: np.ndarray, regression: Regression, prior: VariancePrior
) -> None:
    for names, degrees, source in _degrees(form, layout, observed, regression):
        if tail_power(degrees, prior, len(names)) < 0.1:  # a vague inverse gamma alone is proper in name only
            raise InputError(
                f"Too few areas or periods: {source} leave {degrees} degree(s) of freedom for "
                f"{listing(names)}, so the posterior is improper under this prior. Add data, drop covariates "
                "or effects, or set prior='half-normal'."
            )


def tails(
    form: Form, layout: Layout, survey: PanelSurvey, regression: Regression, prior: VariancePrior
) -> Tails:
    """For every row of the data."""
    observed, counts = survey.observed, layout.counts(survey.observed)[layout.area_index]
    variances: dict[str, float] = {}
    rows = np.full(len(observed), np.inf)
    for names, degrees, _ in _degrees(form, layout, observed, regression):
        power = tail_power(degrees, prior, len(names))
        variances |= {name: min(variances.get(name, np.inf), power) for name in names}
        spread = counts == 0 if names == ["area_variance"] else True
        rows = np.where(spread, np.minimum(rows, tail_degrees(degrees, prior, len(names))), rows)
    rows = np.where(observed | (form.link == "logit"), np.nan, rows)
    logarithm = np.full(len(rows), form.link == "log")
    if (
        form.link == "log"
        and form.area_effect == "fixed"
        and survey.variance is None
        and not survey.linear.any()
    ):
        # Under a constant CV each direct estimate bounds its area's level only by a factor 1/θ.
        rows, logarithm = np.where(observed, counts, rows), ~observed
    return Tails(variances, {"beta": 2 * min(variances.values(), default=np.inf)}, rows, logarithm)


def check_separation(form: Form, layout: Layout, observed: np.ndarray) -> list[str]:
    """Short series have fewer distinct variances and covariances than the model has parameters."""
    longest = int(layout.counts(observed).max())
    moments = longest - 1 if form.area_effect == "fixed" else longest
    if form.area_effect == "random" and form.trend == "random-walk" and layout.periods.count > 1:
        moments += 1  # the variance grows with time
    if len(form.parameters) <= moments:
        return []
    message = (
        f"No area has more than {longest} period(s) of data, so {listing(form.parameters)} are not "
        "identified, and rest on their prior. Set trend='none' or irregular=False, or add periods."
    )
    return [warn(message)]


def check_zeros(survey: PanelSurvey, layout: Layout, form: Form, sampling_variance: str) -> list[str]:
    """Where σ vanishes with θ, a rate of 0 rewards θ → 0 without bound, which inflates the variances."""
    zero = survey.observed & (survey.value == 0)
    share = zero.sum() / survey.observed.sum()
    if form.link == "identity" or not sampling_variance.startswith("constant") or share <= 0.1:
        return []
    message = (
        f"{share:.0%} of the direct estimates are 0 ({listing(layout.labels[zero])}). With "
        f"sampling_variance={sampling_variance!r} so many zeros inflate the model's variances, and can make "
        "the chains run away. Pool periods or areas, or give smoothed variances as 'known'."
    )
    return [warn(message)]


def check_variances(
    survey: PanelSurvey, layout: Layout, form: Form, settings: dict[str, Any], prior: VariancePrior
) -> list[str]:
    """What can go wrong only under the identity link."""
    if form.link != "identity":
        return []
    if settings["sampling_variance"] == "constant-cv" and (form.trend or form.irregular):
        fault = "Under link='identity' and sampling_variance='constant-cv' the posterior is improper, as the "
        cure = "Use sampling_variance='constant-deff', or blank them."
        refuse(survey.observed & (survey.value == 0), layout.labels, f"{fault}direct estimate is 0", cure)
    typical, scale = typical_variance(survey, layout), float(np.asarray(prior.scale))
    if settings["prior"].strip() != "inverse-gamma" or not form.parameters or scale <= 0.01 * typical:
        return []
    message = (
        f"The inverse-gamma prior's scale, {scale:g}, is not small beside the typical sampling variance, "
        f"{typical:.3g}, so it is informative. Set prior='flat' or 'inverse-gamma(shape, scale)'."
    )
    return [warn(message)]
