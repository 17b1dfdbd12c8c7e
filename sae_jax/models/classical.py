"""What the fits without MCMC share: options, warnings, tests, intervals and information criteria."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_jax.arguments import checked_seed, one_of, whole_number
from sae_jax.errors import ConvergenceWarning, warn


def mse_settings(mse: str, replicates: int, seed: int) -> dict[str, Any]:
    """The checked options of the MSE. Only the bootstrap has ``replicates`` and a ``seed``."""
    if one_of(mse, "mse", ("analytic", "bootstrap")) == "analytic":
        return {"mse": mse}
    return {"mse": mse, "replicates": whole_number(replicates, "replicates", 2), "seed": checked_seed(seed)}


def search_warnings(converged: Any) -> list[str]:
    """Warn if the search for the area variance failed, and return the warnings."""
    if converged:
        return []
    return [warn("The search for the area variance did not converge.", ConvergenceWarning)]


def coefficient_tests(
    names: list[str], estimate: np.ndarray, se: np.ndarray, degrees: ArrayLike
) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows estimate, se, lower and upper, and the frame of t tests."""
    from scipy import special

    margin, t = special.stdtrit(degrees, 0.975) * se, estimate / se
    columns = {"t": t, "df": degrees, "p_value": 2 * special.stdtr(degrees, -np.abs(t))}
    tests = pd.DataFrame(columns, pd.Index(names, name="parameter"))
    return np.array([estimate, se, estimate - margin, estimate + margin]), tests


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
