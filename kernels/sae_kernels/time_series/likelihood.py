"""The density of the direct estimates: y (T, m) ~ N(θ, Σ) in each area (You 2008, §4.1)."""

from jax import Array

from sae_kernels.core.arrays import namespace
from sae_kernels.core.elementary import log
from sae_kernels.time_series.data import Survey
from sae_kernels.time_series.products import over_periods, times_symmetric

# Where σ² would not be positive it is taken as this. The density then underflows to zero, as the model has
# it, but its logarithm still leads a chain that starts there back to where it belongs.
_NO_VARIANCE = 1e-24


def _variance(theta: Array, survey: Survey) -> Array:
    if survey.variance is not None:
        return survey.variance
    assert survey.linear is not None and survey.quadratic is not None
    xp = namespace(theta, survey)
    positive = xp.maximum(theta, 0)
    return xp.where(survey.observed, positive * (survey.linear + survey.quadratic * positive), 1)


def possible(theta: Array, survey: Survey) -> Array:
    """The cells where θ has a density."""
    return (_variance(theta, survey) > 0) & namespace(theta).isfinite(theta)


def errors(theta: Array, survey: Survey) -> tuple[Array, Array]:
    """(y − θ)/σ, and log σ² where it depends on θ; both (T, m), and 0 where nothing is observed."""
    xp, variance = namespace(theta, survey), _variance(theta, survey)
    if survey.variance is not None:
        return xp.where(survey.observed, (survey.direct - theta) / xp.sqrt(variance), 0), 0 * variance
    inside = variance > 0
    variance = xp.where(inside, variance, _NO_VARIANCE)
    gap = xp.where(inside, survey.direct - theta, 1 + xp.abs(theta))
    return xp.where(survey.observed, gap / xp.sqrt(variance), 0), log(variance)


def log_likelihood(theta: Array, survey: Survey) -> Array:
    """log |Σ|^−½ − ½(y − θ)'Σ⁻¹(y − θ) for each area, up to a constant. You (2008), appendix."""
    standardised, log_variance = errors(theta, survey)
    return -over_periods(standardised * times_symmetric(survey.precision, standardised) + log_variance) / 2
