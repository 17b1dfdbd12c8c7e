"""What the fits without MCMC share: options, warnings, tests, intervals and information criteria."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of, whole_number
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import ConvergenceWarning, warn
from sae_jax.results.correlations import Correlations
from sae_jax.results.summaries import SUMMARY_COLUMNS, parameter_frame
from sae_kernels.core.model import Estimates, Shared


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
