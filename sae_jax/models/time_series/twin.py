"""Areas over time in NumPyro, on the full grid of areas by periods.

The trend and the irregular term are non-centred. Each area's effect is sampled about the value that, given
everything else, would fit the area's mean, so that it does not trade off against the level of the trend.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sae_jax.models import twin_priors
from sae_jax.models.time_series.prepare import PreparedTimeSeries
from sae_jax.models.twin import Twin

#: A start lies within 2 units of zero. A bound on θ is kept at least this many units from an area's level.
_UNITS_TO_BOUND = 8


class Survey(NamedTuple):
    """The direct estimates as (area, period), with σ² = constant + linear·θ + quadratic·θ²."""

    observed: Any
    value: Any
    constant: Any
    linear: Any
    quadratic: Any
    #: The inverse Cholesky factor of the errors' correlation: one for each area, or one for all.
    whitening: Any


class Pilot(NamedTuple):
    """A normal approximation to the likelihood of link(θ). It only sets the parameterisation."""

    value: Any
    #: Each cell's part in its area's mean, and the precision of that mean.
    share: Any
    precision: Any


class Arrays(NamedTuple):
    survey: Survey
    pilot: Pilot
    fit: twin_priors.Regression
    #: For each variance, its prior in standard units, and the unit of its root.
    variances: dict[str, tuple[Any, float]]
    #: Places in the flattened grid: of the reported θ, and of the direct estimates.
    kept: Any
    inside: Any


def _spread(name: str, arrays: Arrays) -> Array:
    prior, unit = arrays.variances[name]
    return unit * jnp.sqrt(twin_priors.variance(name, prior, unit))


def _shocks(name: str, arrays: Arrays) -> Array:
    standard = dist.Normal().expand(arrays.survey.value.shape).to_event(2)
    return _spread(f"{name}_variance", arrays) * numpyro.sample(f"whitened_{name}", standard)


def _trend(kind: str, arrays: Arrays) -> Array:
    steps = _shocks("trend", arrays)
    if kind == "random-walk":
        return steps.cumsum(axis=1)
    rho = numpyro.sample("autocorrelation", dist.Uniform(-1.0, 1.0))
    steps = steps.at[:, 0].divide(jnp.sqrt((1 - rho) * (1 + rho)))
    return jax.lax.scan(lambda last, step: (rho * last + step,) * 2, 0 * steps[:, 0], steps.T)[1].T


def _area_effects(kind: str, others: Array, arrays: Arrays) -> Array:
    """The effect of each area, given the sum of the other terms."""
    pilot = arrays.pilot
    gap = (pilot.share * (pilot.value - others)).sum(axis=1)
    whitened = twin_priors.flat("whitened_area_effect", len(gap))
    if kind == "fixed":
        return gap + whitened / jnp.sqrt(pilot.precision)
    spread = _spread("area_variance", arrays)
    ratio = spread**2 * pilot.precision
    standard = (spread * pilot.precision * gap) / (1 + ratio) + whitened / jnp.sqrt(1 + ratio)
    numpyro.factor("area_effect_prior", (dist.Normal().log_prob(standard) - jnp.log1p(ratio) / 2).sum())
    return spread * standard


def _times(matrix: Array, series: Array) -> Array:
    return jnp.einsum("ts,is->it" if matrix.ndim == 2 else "its,is->it", matrix, series)


def _observe(theta: Array, arrays: Arrays, moving_variance: bool) -> None:
    survey = arrays.survey
    theta = jnp.where(survey.observed, theta, 0)
    variance = survey.constant
    if moving_variance:
        variance = theta * (survey.linear + survey.quadratic * theta)
        possible = (theta > 0) & (variance > 0)
        numpyro.factor("possible", jnp.where((possible | ~survey.observed).all(), 0.0, -jnp.inf))
        variance = jnp.where(possible, variance, 1)
        numpyro.factor("determinant", -jnp.log(variance).sum() / 2)
    errors = _times(survey.whitening, (survey.value - theta) / jnp.sqrt(variance))
    numpyro.factor("sampling_errors", -(errors**2).sum() / 2)
    if twin_priors.predicting():
        noise = _times(jnp.linalg.inv(survey.whitening), jax.random.normal(numpyro.prng_key(), theta.shape))
        numpyro.deterministic("direct", (theta + jnp.sqrt(variance) * noise).ravel()[arrays.inside])


def time_series(
    arrays: Arrays, link: str, area_effect: str, trend: str | None, irregular: bool, moving_variance: bool
) -> None:
    fit = arrays.fit
    linked = fit.origin
    if fit.basis.shape[1]:
        linked += fit.scale * twin_priors.flat_coefficients("beta", fit, 1.0)
    linked = linked.reshape(arrays.survey.value.shape)
    if trend is not None:
        linked += _trend(trend, arrays)
    if irregular:
        linked += _shocks("irregular", arrays)
    linked += _area_effects(area_effect, linked, arrays)[:, None]
    theta = jax.nn.sigmoid(linked) if link == "logit" else twin_priors.original_scale(link, linked)
    numpyro.deterministic("theta", theta.ravel()[arrays.kept])
    _observe(theta, arrays, moving_variance)


def _on_grid(given: dict[str, np.ndarray], values: np.ndarray) -> np.ndarray:
    """Values by row as (area, period, ...), with zeros where there is no row."""
    shape = given["area_index"].max() + 1, given["correlation"].shape[-1], *values.shape[1:]
    grid = np.zeros(shape, values.dtype)
    grid[given["area_index"], given["period_index"]] = values
    return grid


def _survey(given: dict[str, np.ndarray]) -> Survey:
    observed = _on_grid(given, given["observed"])
    value = np.where(observed, _on_grid(given, given["value"]), 0.0)
    constant = _on_grid(given, given["variance"]) if "variance" in given else 0.0
    linear, quadratic = (
        np.where(observed, given[name][:, None] if name in given else 0.0, 0.0)
        for name in ("linear", "quadratic")
    )
    seen = observed[0] if (observed == observed[0]).all() else observed
    both = seen[..., :, None] & seen[..., None, :]
    whitening = np.linalg.inv(np.linalg.cholesky(np.where(both, given["correlation"], np.eye(len(value.T)))))
    return Survey(observed, value, np.where(observed, constant, 1.0), linear, quadratic, whitening)


def _away_from_zero(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Values raised to a third of their area's mean, or of a small number if that is not positive."""
    mean = (values * observed).sum(axis=1) / np.maximum(observed.sum(axis=1), 1)
    typical = np.abs(values[observed]).mean() or 0.1
    return np.maximum(values, np.where(mean > 0, mean, typical / 10)[:, None] / 3)


def _pilot(survey: Survey, link: str, moving_variance: bool) -> tuple[Pilot, np.ndarray]:
    """The approximation, about direct estimates moved away from the bounds on θ, and each cell's weight."""
    guess, observed = survey.value, survey.observed
    below_one = link == "logit" or (survey.quadratic < 0).any()
    if link != "identity" or moving_variance:
        guess = _away_from_zero(guess, observed)
    if below_one:
        guess = 1 - _away_from_zero(1 - guess, observed)
    value, slope = guess, 1.0
    if link != "identity":
        value = np.log(guess / (1 - guess) if link == "logit" else guess)
        slope = guess * (1 - guess) if link == "logit" else guess
    weight = observed * slope**2 / (survey.constant + guess * (survey.linear + survey.quadratic * guess))
    total = weight.sum(axis=1, keepdims=True)
    share = weight / np.where(total > 0, total, 1)
    precision = ((survey.whitening @ np.sqrt(weight)[..., None]) ** 2).sum(axis=(1, 2))
    level = np.where(total[:, 0] > 0, (share * value).sum(axis=1), np.inf)
    if moving_variance and link == "identity":
        precision = np.maximum(precision, (_UNITS_TO_BOUND / level) ** 2)
    if below_one and link != "logit":
        precision = np.maximum(precision, (_UNITS_TO_BOUND / (level - (link == "identity"))) ** 2)
    return Pilot(value, share, precision), weight


def _regression(
    design: np.ndarray, pilot: Pilot, weight: np.ndarray, area_effect: str
) -> tuple[twin_priors.Regression, float]:
    """The design whitened by generalised least squares, and the rough area standard deviation used there."""
    columns = np.dstack([design, pilot.value])
    means, total = np.einsum("it,itp->ip", pilot.share, columns), weight.sum(axis=1)
    scale = float(weight.sum() ** -0.5)

    def fitted(removed: np.ndarray) -> twin_priors.Regression:
        """With a part of each area's means taken out."""
        rows = (columns - (removed[:, None] * means)[:, None]).reshape(weight.size, -1)
        return twin_priors.regression(rows[:, :-1], rows[:, -1], weight.ravel(), scale)

    removed, variance = np.ones_like(total), 0.0
    if area_effect == "random":
        residual = means[:, -1] - means[:, :-1] @ fitted(0 * total).centre
        variance = np.median(residual[total > 0] ** 2 + 1 / total[total > 0])
        removed = 1 - (1 + variance * total) ** -0.5
    fit, rows = fitted(removed), design.reshape(weight.size, design.shape[-1])
    return fit._replace(origin=rows @ fit.centre, basis=rows @ fit.rotation / scale), float(variance**0.5)


def twin(model: PreparedTimeSeries) -> Twin:
    given, settings = model.arrays, model.settings
    link, area_effect, trend, irregular = (settings[k] for k in ("link", "area_effect", "trend", "irregular"))
    survey, moving_variance = _survey(given), "variance" not in given
    pilot, weight = _pilot(survey, link, moving_variance)
    fit, area_spread = _regression(_on_grid(given, given["design"]), pilot, weight, area_effect)

    # Small units, so that a random start keeps θ within its bounds.
    periods, noise = weight.shape[1], float(np.median(weight[survey.observed]) ** -0.5) / _UNITS_TO_BOUND
    units = {"area_variance": area_spread} if area_effect == "random" else {}
    units |= {} if trend is None else {"trend_variance": noise / periods**0.5}
    units |= {"irregular_variance": noise} if irregular else {}
    variances = {name: (twin_priors.standard_prior(model.prior, unit), unit) for name, unit in units.items()}

    cells = given["area_index"] * periods + given["period_index"]
    arrays = Arrays(survey, pilot, fit, variances, cells[given["kept"]], cells[given["observed"]])
    outputs = ["theta", *["beta"] * bool(fit.centre.size), *units, *["autocorrelation"] * (trend == "ar1")]
    return Twin(time_series, arrays, tuple(outputs), (link, area_effect, trend, irregular, moving_variance))
