"""A Poisson or logistic fit without MCMC, under the user's names and with its warnings."""

from typing import Any

import numpy as np

from sae_jax.errors import ConvergenceWarning, warn
from sae_jax.models.classical import columns_of, correlations, criteria, inference, variance_interval
from sae_jax.models.mixed import running
from sae_jax.models.prepared import Prepared, Results
from sae_kernels.core.model import Estimates, Method
from sae_kernels.counts.data import Data
from sae_kernels.counts.model import Details, apparent_weight


def results(model: Prepared, method: Method, settings: Any, estimates: Estimates, found: Any) -> Results:
    (data, squares, _), form = model.data, model.layout.form
    if model.further:
        constant, count = _constant(data)
        found = found._replace(log_likelihood=found.log_likelihood + constant)
        counted = count if method.name == "laplace" and squares is None else None
        return running.results(model, estimates, found, (0, data.to_coefficients), 1.0, counted, False)
    fitted = found.fitted
    assert found.shared is not None
    if not fitted.converged:
        message = (
            "The fit did not converge, so do not use it. The usual cause is that the covariates or the areas "
            "separate the zeros from the other outcomes: merge levels, or drop covariates."
        )
        warn(message, ConvergenceWarning)
    elif form.area_effect and fitted.ratio == 0:
        averaged = found.shared.others is not None  # only errors that average over A have that part
        warn(
            "The area variance is estimated as 0, so the estimates are purely synthetic. sample() "
            f"(--method mcmc) allows for a positive value{', and so do the errors here' * averaged}."
        )
    warn_of_dispersion(data, found)
    statistics = {}
    if not form.overdispersion and squares is None and (method.name == "laplace" or not form.area_effect):
        constant, count = _constant(data)
        statistics = criteria(float(fitted.objective) + constant, len(fitted.beta) + form.area_effect, count)
    if settings["mse"] == "bootstrap":
        failed, replicates = int(found.failed), settings["replicates"]
        statistics["failed_replicates"] = float(failed)
        if failed:
            message = (
                f"{failed} of {replicates} bootstrap replicates did not converge and are left out, so the "
                "errors may be too small. Merge sparse levels, or use mse='analytic'."
            )
            warn(message, ConvergenceWarning)
    parts = _inference(data, found, model.labels["beta"]) | correlations(found.shared)
    return columns_of(estimates), parts | {"statistics": statistics}


def warn_of_dispersion(data: Data, found: Details) -> None:
    if not (data.form.overdispersion and data.form.area_effect):
        return
    weight, dispersion = float(apparent_weight(data)), float(found.dispersion)
    if found.held:
        warn(
            f"The dispersion is held at {weight:.6g}{', the smallest count above 0' if weight > 1 else ''}: "
            "the data put it near 0, or cannot tell it from the area variance. If a respondent's weight is "
            "larger than that, the errors are too small: divide the counts and exposures by it, and drop "
            "overdispersion."
        )
    elif weight > max(10 * dispersion, 1):
        warn(
            f"The dispersion, {dispersion:.3g}, is far below the smallest count above 0, {weight:.6g}. Zeros "
            "can draw it down, and the errors are then too small. Compare with area_effect=False."
        )
    fitted, variance = found.fitted, found.errors.components[1, 1]
    if fitted.converged and (cv := np.sqrt(variance) / fitted.dispersion) > 0.5:
        warn(
            "The dispersion and the area variance are poorly separated (the dispersion has a CV of "
            f"{cv:.0%}), so the shrinkage and the errors are uncertain. Compare with area_effect=False."
        )


def _constant(data: Data) -> tuple[float, int]:
    """That of the likelihood of the counts, or of the records behind binomial cells; and their number."""
    from scipy import special

    total, size = map(np.asarray, data.cells[:2])
    if data.form.family == "poisson":
        return (special.xlogy(total, size) - special.gammaln(total + 1)).sum(), int(np.count_nonzero(size))
    return 0.0, round(size.sum())


def _inference(data: Data, found: Details, names: list[str]) -> dict[str, Any]:
    """Tests are normal, or t where a dispersion is estimated."""
    (fitted, errors, dispersion), rotation, p = found[:3], np.asarray(data.to_coefficients), len(names)
    degrees, variances = int(np.count_nonzero(data.cells.size)) - p, {}
    with np.errstate(all="ignore"):
        se = np.sqrt(((rotation @ errors.covariance) * rotation).sum(1))
        variance_se, dispersion_se = np.sqrt(np.diag(errors.components))
    if data.form.area_effect:
        spare = int(np.sum(data.sampled)) - (p if data.form.family == "poisson" else 1)
        variances["area_variance"] = variance_interval(
            float(fitted.area_variance), variance_se, max(spare, 1)
        )
    if data.form.overdispersion:
        variances["dispersion"] = variance_interval(float(dispersion), dispersion_se, degrees)
    freedom = np.full(p, degrees if data.form.overdispersion else np.inf)
    return inference(names, rotation @ fitted.beta, se, freedom, variances, fitted.converged)
