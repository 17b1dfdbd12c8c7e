"""What the fits without MCMC share: options, warnings, tests, intervals and information criteria."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of, whole_number
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import ConvergenceWarning, listing, warn
from sae_jax.results.correlations import Correlations
from sae_jax.results.summaries import SUMMARY_COLUMNS, parameter_frame
from sae_kernels.core.model import NORMAL_QUANTILE, Estimates, Shared
from sae_kernels.vectors.eblup import Eblup


def mse_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options of the MSE. Only the bootstrap has ``replicates`` and a ``seed``."""
    if (mse := one_of(options["mse"], "mse", ("analytic", "bootstrap"))) == "analytic":
        return {"mse": mse}
    replicates = whole_number(options["replicates"], "replicates", 2)
    return {"mse": mse, "replicates": replicates, "seed": checked_seed(options["seed"])}


def columns_of(estimates: Estimates) -> dict[str, Any]:
    return dict(zip(SUMMARY_COLUMNS, estimates, strict=False))


def correlations(shared: Shared) -> dict[str, Any]:
    """The field of a Record with which its areas can be aggregated."""
    with np.errstate(all="ignore"):
        return {"arrays": Correlations.of(shared).arrays()}


def warn_of_search(converged: Any) -> None:
    if not converged:
        warn("The search for the area variance did not converge.", ConvergenceWarning)


def inference(
    names: list[str], beta: Any, se: Any, degrees: Any, variances: dict[str, np.ndarray], converged: Any
) -> dict[str, Any]:
    """The parameters, the t tests of the coefficients and the verdict, as fields of a Record.

    ``variances`` holds the ``variance_interval`` of each other parameter.
    """
    from scipy import special

    with np.errstate(all="ignore"):
        margin, t = special.stdtrit(degrees, 0.975) * se, beta / se
    tests = {"t": t, "df": degrees, "p_value": 2 * special.stdtr(degrees, -np.abs(t))}
    columns = np.column_stack([np.array([beta, se, beta - margin, beta + margin]), *variances.values()])
    return {
        "parameters": parameter_frame([*names, *variances], columns),
        "tests": pd.DataFrame(tests, pd.Index(names, name="parameter")),
        "convergence": Convergence(_optimised=bool(converged)),
    }


def variance_interval(estimate: float, se: float, degrees: float) -> np.ndarray:
    """Estimate, se and 95% limits of a variance component.

    The estimate plus a constant is taken as a scaled χ², with the constant chosen to match the se. That is
    the exact interval when all sampling variances are equal, and it holds up at an estimate of 0.
    """
    from scipy import special

    total = se * math.sqrt(degrees / 2)
    limits = estimate + total * (degrees / special.chdtri(degrees, [0.025, 0.975]) - 1)
    return np.array([estimate, se, *np.maximum(limits, 0)])


def criteria(log_likelihood: float, parameters: int, observations: float) -> dict[str, float]:
    return {
        "log_likelihood": float(log_likelihood),
        "aic": float(2 * parameters - 2 * log_likelihood),
        "bic": float(math.log(observations) * parameters - 2 * log_likelihood),
    }


def correlation_interval(estimate: float, se: float) -> np.ndarray:
    """Normal on Fisher's scale. From an edge that would have no width, so there it is on the plain one."""
    margin = NORMAL_QUANTILE * se * np.array([-1, 1])
    if se < (room := 1 - estimate**2):
        return np.array([estimate, se, *np.tanh(np.arctanh(estimate) + margin / room)])
    return np.array([estimate, se, *np.clip(estimate + margin, -1, 1)])


def warn_of_edges(values: dict[str, float], variances: Collection[str], edge: float = 1.0) -> None:
    if zero := [name for name in variances if values[name] == 0]:
        warn(
            f"{listing(zero)} is estimated as 0, so the estimates have no such effect and their errors may "
            "be too small. sample() (--method mcmc) allows for a positive value."
        )
    if outer := [name for name in values if name not in variances and abs(values[name]) > edge - 1e-6]:
        warn(
            f"{listing(outer)} is estimated at the edge of its range, where the errors are doubtful. "
            "sample() (--method mcmc) allows for its uncertainty."
        )


def warn_of_failed_search() -> None:
    message = "The search for the variances did not converge, so do not use this fit."
    warn(f"{message} Drop a term, or use sample().", ConvergenceWarning)


def satterthwaite(variance: np.ndarray, rotation: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The degrees of freedom of rotation·β, from the ``slopes`` (d, p, p) of β's covariance, per se."""
    changes = np.einsum("ia,jab,ib->ij", rotation, slopes, rotation)
    with np.errstate(divide="ignore"):
        return np.maximum(2 * variance**2 / (changes**2).sum(1), 1)


def of_vectors(
    names: list[str], origin: Any, rotation: Any, fitted: Eblup, others: dict[str, np.ndarray], converged: Any
) -> dict[str, Any]:
    """``inference`` for areas with vectors of estimates. The user's β is origin + rotation·β."""
    variance = ((rotation @ fitted.beta_covariance) * rotation).sum(1)
    degrees = satterthwaite(variance, rotation, fitted.beta_slopes)
    return inference(names, origin + rotation @ fitted.beta, np.sqrt(variance), degrees, others, converged)
