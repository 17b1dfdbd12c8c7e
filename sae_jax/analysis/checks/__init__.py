"""Checks of a Fit. Tables come back indexed by ``area``, and by any ``time`` or ``indicator``.

Examples:
    >>> import sae_jax as sae
    >>> milk = sae.datasets.milk()
    >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
    >>> list(sae.checks.publication_flags(model.fit()).columns)
    ['cv', 'flag']
"""

from sae_jax.analysis.checks.bias import bias_regression, regional_gaps, share_inside_direct_intervals
from sae_jax.analysis.checks.households import covariate_means, normality
from sae_jax.analysis.checks.ordinates import cpo, cpo_ratios
from sae_jax.analysis.checks.precision import absolute_relative_error, cv_reduction, publication_flags
from sae_jax.analysis.checks.predictive import (
    convergence,
    laud_ibrahim,
    posterior_predictive_p_value,
    standardised_residuals,
)
from sae_jax.analysis.checks.spatial import morans_i

__all__ = [
    "absolute_relative_error",
    "bias_regression",
    "convergence",
    "covariate_means",
    "cpo",
    "cpo_ratios",
    "cv_reduction",
    "laud_ibrahim",
    "morans_i",
    "normality",
    "posterior_predictive_p_value",
    "publication_flags",
    "regional_gaps",
    "share_inside_direct_intervals",
    "standardised_residuals",
]


def __dir__() -> list[str]:
    return __all__
