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
    """
    likelihood, random = likelihoods.of(record_of(fit)), np.random.default_rng(checked_seed(seed))
    tails = [likelihood.tail_probability(chunk, random) for chunk in likelihood.chunks()]
    return float(np.concatenate(tails).mean())


def laud_ibrahim(fit: Fit, *, seed: int = 0) -> float:
    """The expected mean square of replicated less observed data, in their units. Smaller is better."""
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
    """
    likelihood = likelihoods.of(record_of(fit))
    ids = ids_of(likelihood.record.rows[likelihood.observed])
    return pd.Series(likelihood.residuals(), ids, name="residual")


def convergence(fit: Fit) -> pd.DataFrame:
    """``rhat``, ``gelman_rubin``, ``ess_bulk`` and ``ess_tail`` of each drawn quantity."""
    if record_of(fit).draws is None:
        raise InputError("This fit has no chains. fit.convergence.converged is its optimiser's verdict.")
    return fit.convergence.table.copy()
