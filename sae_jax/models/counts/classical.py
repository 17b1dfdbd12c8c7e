"""The Poisson and logistic models without MCMC: the kernels' results, named and in the user's units.

The functions that take ``xp`` compute with NumPy here, and with ``jax.numpy`` in a study.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_jax.arguments import one_of
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import ConvergenceWarning, InputError, warn
from sae_jax.models.classical import coefficient_tests, criteria, mse_settings, variance_interval
from sae_jax.models.counts.bootstrap import bootstrap, inverse_link, link, run
from sae_jax.models.options import cast
from sae_jax.results.summaries import NORMAL_QUANTILE, SUMMARY_COLUMNS, parameter_frame
from sae_kernels.counts.data import Data
from sae_kernels.counts.estimation import estimate
from sae_kernels.counts.mse import Errors, Squares, analytic, linearised


@dataclass(frozen=True, eq=False)
class Result:
    """For ``model._fit(method, result.columns, result.settings, result.warnings, **result.parts)``."""

    beta: np.ndarray  # whitened
    effects: np.ndarray
    dispersion: float
    errors: Errors
    columns: dict[str, Any]
    settings: dict[str, Any]
    warnings: list[str]
    parts: dict[str, Any]  # parameters, tests, statistics and convergence


def everything(method: str, overdispersion: bool, data: Data, squares: Squares | None) -> tuple:
    fitted = estimate(method, overdispersion, data)
    errors = analytic(method, overdispersion, data, fitted, squares)
    return fitted, errors, data.predict(fitted.beta, fitted.effects), linearised(data, fitted, errors)


def checked_options(method: str, mixed: bool, overdispersion: bool) -> tuple[str, bool]:
    """The first two arguments of ``everything``."""
    one_of(method, "method", ("pql", "laplace"))
    if overdispersion and mixed and method == "laplace":
        raise InputError("An overdispersed count has no likelihood to approximate: use method='pql'.")
    return method if mixed else "pql", overdispersion


def fit(
    data: Data,
    method: str,
    labels: Mapping[str, list[str]],
    *,
    overdispersion: bool = False,
    mse: str = "analytic",
    replicates: int = 200,
    seed: int = 0,
    squares: tuple[np.ndarray, np.ndarray] | None = None,
    observations: int | None = None,
) -> Result:
    """Check the options, fit, and warn of whatever is doubtful.

    ``labels["beta"]`` names the coefficients. With survey weights, ``squares`` must hold each cell's Σw²y and
    Σw², on the scale of its total and size. ``observations`` is for the BIC: by default the cells or trials.
    """
    static, warnings = checked_options(method, data.form.area_effect, overdispersion), []
    settings = mse_settings(mse, replicates, seed)
    mixed, family = data.form.area_effect, data.form.family
    data, weights = cast((data, None if squares is None else Squares._make(squares)), "float64")
    fitted, errors, theta, variance = run(everything, static, data, weights)
    dispersion = float(fitted.dispersion)
    if overdispersion and mixed and lost_dispersion(data, fitted, errors):
        data, dispersion, message = _hold_dispersion(data)
        static, warnings = (method, False), [warn(message)]
        fitted, errors, theta, variance = run(everything, static, data, weights)
    elif overdispersion and mixed and (weight := float(apparent_weight(data))) > max(10 * dispersion, 1):
        message = (
            f"The dispersion, {dispersion:.3g}, is far below the smallest count above 0, {weight:.6g}. Zeros "
            "can draw it down, and the errors are then too small. Compare with area_effect=False."
        )
        warnings.append(warn(message))
    warnings += _doubts(fitted, errors, mixed)

    statistics = {}
    if not overdispersion and weights is None and (method == "laplace" or not mixed):
        statistics = _criteria(data, float(fitted.objective), observations)
    if mse == "bootstrap":
        se, link_se, failed = bootstrap(
            data, fitted, static, weights, settings["replicates"], settings["seed"]
        )
        statistics["failed_replicates"] = float(failed)
        if failed:
            message = (
                f"{failed} of {replicates} bootstrap replicates did not converge and are left out, so the "
                "errors may be too small. Merge sparse levels, or use mse='analytic'."
            )
            warnings.append(warn(message, ConvergenceWarning))
    else:
        se, link_se = analytic_errors(data, theta, variance, float(fitted.area_variance))
    columns = dict(zip(SUMMARY_COLUMNS, (theta, se, *limits(family, theta, se, link_se)), strict=True))
    parts = _parameters(data, fitted, errors, labels["beta"], dispersion if overdispersion else None)
    parts |= {"statistics": statistics, "convergence": Convergence(_optimised=bool(fitted.converged))}
    return Result(fitted.beta, fitted.effects, dispersion, errors, columns, settings, warnings, parts)


def limits(family: str, theta: Any, se: Any, link_se: Any, xp: Any = np) -> Any:
    """The two ends of 95% intervals that are normal on the scale of the link."""
    with np.errstate(invalid="ignore"):
        margins = NORMAL_QUANTILE * link_se * np.array([[-1], [1]])
        return xp.where(se == 0, theta, inverse_link(family, link(family, theta, xp) + margins, xp))


def apparent_weight(data: Data, xp: Any = np) -> Any:
    """Where some counts are 0, the smallest of the others is about one respondent's weight, and so φ."""
    total, size = xp.asarray(data.cells.total), xp.asarray(data.cells.size)
    smallest = xp.where(total > 0, total, np.inf).min()
    return xp.where(((total == 0) & (size > 0)).any(), xp.maximum(smallest, 1), 1)


def divided(data: Data, dispersion: Any) -> Data:
    """The data whose log likelihood is divided by φ."""
    cells = data.cells
    return data._replace(cells=cells._replace(total=cells.total / dispersion, size=cells.size / dispersion))


def _hold_dispersion(data: Data) -> tuple[Data, float, str]:
    """The data divided by a φ that stands in for an estimate of 0, that φ, and a warning."""
    held = float(apparent_weight(data))
    message = (
        f"The dispersion is held at {held:.6g}{', the smallest count above 0' if held > 1 else ''}: the data "
        "put it near 0, or cannot tell it from the area variance. If a respondent's weight is larger than "
        "that, the errors are too small: divide the counts and exposures by it, and drop overdispersion."
    )
    return divided(data, held), held, message


def analytic_errors(data: Data, theta: Any, mse: Any, area_variance: Any, xp: Any = np) -> tuple:
    """The root MSE of θ and of its link. An unsampled count is lognormal, which needs no linearising."""
    poisson = data.form.family == "poisson"
    with np.errstate(all="ignore"):
        link_se = xp.sqrt(mse) / (theta if poisson else theta * (1 - theta))
        if poisson:
            excess = xp.expm1(2 * area_variance) - 2 * xp.expm1(area_variance / 2) - area_variance
            mse = xp.where(data.sampled, mse, mse + theta**2 * excess)
        return xp.sqrt(mse), link_se


def lost_dispersion(data: Data, fitted: Any, errors: Errors, xp: Any = np) -> Any:
    """Whether φ is put at 0, or has a correlation of −1 with the area variance, or was drawn down by zeros.

    In the last case the area effects stand in for φ, which leaves far too few zeros to be expected.
    """
    product = errors.components[0, 0] * errors.components[1, 1]
    confounded = (product > 0) & (errors.components[0, 1] < (1e-9 - 1) * abs(product) ** 0.5)
    total, size, design, _ = map(xp.asarray, data.cells)
    expected = xp.where(size > 0, xp.exp(-size * xp.exp(design @ fitted.beta) / fitted.dispersion), 0).sum()
    surplus = ((total == 0) & (size > 0)).sum() > 1.5 * expected + 2
    drawn_down = surplus & (apparent_weight(data, xp) > xp.maximum(3 * fitted.dispersion, 1))
    return fitted.at_ceiling | confounded | drawn_down


def _doubts(fitted: Any, errors: Errors, mixed: bool) -> list[str]:
    if not fitted.converged:
        message = (
            "The fit did not converge, so do not use it. The usual cause is that the covariates or the areas "
            "separate the zeros from the other outcomes: merge levels, or drop covariates."
        )
        return [warn(message, ConvergenceWarning)]
    warnings = []
    if mixed and fitted.ratio == 0:
        warnings.append(
            "The area variance is estimated as 0, so the estimates are purely synthetic. sample() "
            "(--method mcmc) allows for a positive value."
        )
    dispersion_cv = np.sqrt(errors.components[1, 1]) / fitted.dispersion
    if mixed and dispersion_cv > 0.5:
        warnings.append(
            "The dispersion and the area variance are poorly separated (the dispersion has a CV of "
            f"{dispersion_cv:.0%}), so the shrinkage and the errors are uncertain. Compare with "
            "area_effect=False."
        )
    return [warn(message) for message in warnings]


def _criteria(data: Data, objective: float, observations: int | None) -> dict[str, float]:
    """The likelihood is that of the counts, or of the unit records behind binomial cells."""
    from scipy import special

    total, size, design, _ = map(np.asarray, data.cells)
    count = size.sum()
    if data.form.family == "poisson":
        objective += (special.xlogy(total, size) - special.gammaln(total + 1)).sum()
        count = np.count_nonzero(size)
    return criteria(objective, design.shape[1] + data.form.area_effect, observations or count)


def _parameters(
    data: Data, fitted: Any, errors: Any, names: list[str], dispersion: float | None
) -> dict[str, Any]:
    """Tests are normal, or t where a dispersion is estimated."""
    rotation, p = np.asarray(data.to_coefficients), len(names)
    degrees = int(np.count_nonzero(data.cells.size)) - p
    with np.errstate(all="ignore"):
        se = np.sqrt(((rotation @ errors.covariance) * rotation).sum(1))
        variance_se, dispersion_se = np.sqrt(np.diag(errors.components))
        coefficients, tests = coefficient_tests(
            names, rotation @ fitted.beta, se, np.full(p, np.inf if dispersion is None else degrees)
        )
    others = {}
    if data.form.area_effect:
        areas = int(np.sum(data.sampled))
        spare = areas - p if data.form.family == "poisson" else areas - 1
        others["area_variance"] = variance_interval(fitted.area_variance, variance_se, max(spare, 1))
    if dispersion is not None:
        others["dispersion"] = variance_interval(dispersion, dispersion_se, degrees)
    frame = parameter_frame([*names, *others], np.column_stack([coefficients, *others.values()]))
    return {"parameters": frame, "tests": tests}
