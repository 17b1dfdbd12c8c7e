"""Whether the model could have made the data, and whether its chains agree."""

import numpy as np
import pandas as pd

from sae_jax.analysis import likelihoods
from sae_jax.analysis.alignment import ids_of, record_of
from sae_jax.arguments import checked_seed
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit


def posterior_predictive_p_value(fit: Fit, *, seed: int = 0) -> float:
    """The chance that replicated data lie further from θ than the data do (You 2008, §5.2).

    The discrepancy is Σ(y−θ)'Σ⁻¹(y−θ). A value near 0 or 1 speaks against the model.

    Args:
        fit: The result of a model's ``sample``.
        seed: The seed of the replicated data.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> 0.05 < sae.checks.posterior_predictive_p_value(fit) < 0.95
        True
    """
    likelihood, random = likelihoods.of(record_of(fit)), np.random.default_rng(checked_seed(seed))
    tails = [likelihood.tail_probability(chunk, random) for chunk in likelihood.chunks()]
    return float(np.concatenate(tails).mean())


def laud_ibrahim(fit: Fit, *, seed: int = 0) -> float:
    """The expected mean square of replicated less observed data, in their units. Smaller is better.

    Args:
        fit: The result of a model's ``sample``.
        seed: The seed of the replicated data.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> plain = sae.FayHerriot("direct ~ 1", milk, area="area", se="se").sample(seed=1)
        >>> sae.checks.laud_ibrahim(fit) < sae.checks.laud_ibrahim(plain)  # the regions help
        True
    """
    likelihood, random = likelihoods.of(record_of(fit)), np.random.default_rng(checked_seed(seed))
    direct = likelihood.record.rows["direct"].to_numpy(float)[likelihood.observed]
    squares = [
        ((likelihood.replicate(chunk, random) - direct) ** 2).mean(axis=1) for chunk in likelihood.chunks()
    ]
    return float(np.concatenate(squares).mean())


def standardised_residuals(fit: Fit) -> pd.Series:
    """(y − x'β)/√(A+ψ) on the model's scale, for the rows in the fit (Dick 1995, §3.2).

    Over time they are deletion residuals: each direct estimate less its prediction from all the others,
    in that prediction's standard deviations.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> residuals = sae.checks.standardised_residuals(fit)
        >>> residuals[residuals.abs() > 2].round(1).to_dict()  # by area
        {11: -2.9}
    """
    likelihood = likelihoods.of(record_of(fit))
    ids = ids_of(likelihood.record.rows[likelihood.observed])
    return pd.Series(likelihood.residuals(), ids, name="residual")


def convergence(fit: Fit) -> pd.DataFrame:
    """``rhat``, ``gelman_rubin``, ``ess_bulk`` and ``ess_tail`` of each drawn quantity.

    Args:
        fit: The result of a model's ``sample``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> table = sae.checks.convergence(fit)
        >>> bool(table.loc["area_variance", "rhat"] <= 1.01)
        True
    """
    if record_of(fit).draws is None:
        raise InputError("This fit has no chains. fit.convergence.converged is its optimiser's verdict.")
    return fit.convergence.table.copy()
