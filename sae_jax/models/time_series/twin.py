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
from sae_jax.models.mixed import twin as mixed
from sae_jax.models.time_series.prepare import PreparedTimeSeries
from sae_jax.models.twin import Replicate, Twin
from sae_kernels.core.arrays import median, namespace
from sae_kernels.time_series.survey import read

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
    further: mixed.Arrays | None = None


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
    if kind == "local-linear":
        slopes = _shocks("slope", arrays).cumsum(axis=1)
        return (steps.at[:, 1:].add(slopes[:, :-1])).cumsum(axis=1)
    rho = numpyro.sample("autocorrelation", dist.Uniform(-1.0, 1.0))
    steps = steps.at[:, 0].divide(jnp.sqrt((1 - rho) * (1 + rho)))
    return jax.lax.scan(lambda last, step: (rho * last + step,) * 2, 0 * steps[:, 0], steps.T)[1].T


def _waves(cycle: int, periods: int) -> np.ndarray:
    """(cycle − 1, periods): cosine and sine in turn, at one, two, ... turns in a cycle."""
    turns = np.exp(2j * np.pi * np.outer(np.arange(1, cycle // 2 + 1), np.arange(periods)) / cycle)
    return np.stack([turns.real, turns.imag], 1).reshape(-1, periods)[: cycle - 1]


def _own_curves(name: str, kind: str, curves: np.ndarray, others: Array, arrays: Arrays) -> Array:
    """Each area's multiples of some curves (k, periods), sampled about those that would fit its data."""
    pilot = arrays.pilot
    centred = curves - (pilot.share @ curves.T)[..., None]
    sizes = (pilot.share[:, None] * centred**2).sum(axis=2)
    precision = pilot.precision[:, None] * sizes
    score = pilot.precision[:, None] * (centred * (pilot.share * (pilot.value - others))[:, None]).sum(axis=2)
    whitened = twin_priors.flat(f"whitened_{name}", *sizes.shape)
    if kind == "fixed":
        return (score / precision + whitened / jnp.sqrt(precision)) @ curves
    spread = _spread(f"{name}_variance", arrays)
    ratio = spread**2 * precision
    standard = spread * score / (1 + ratio) + whitened / jnp.sqrt(1 + ratio)
    numpyro.factor(f"{name}_prior", (dist.Normal().log_prob(standard) - jnp.log1p(ratio) / 2).sum())
    return spread * standard @ curves


def _seasons(cycle: int, kind: str, beta: Array, others: Array, arrays: Arrays) -> Array:
    """The areas' own part. Under random area effects, the common part is that of the last coefficients."""
    waves = _waves(cycle, others.shape[1])
    steps = numpyro.sample("whitened_seasonal", dist.Normal().expand((len(others), *waves.shape)).to_event(3))
    own = _spread("seasonal_variance", arrays) * (steps.cumsum(axis=2) * waves).sum(axis=1)
    own += _own_curves("area_seasonal", kind, waves, others + own, arrays)
    whole = own if kind == "fixed" else own + beta[1 - cycle :] @ waves
    numpyro.deterministic("seasonal_effect", whole.ravel()[arrays.kept])
    return own


def _area_effects(kind: str, others: Array, arrays: Arrays) -> Array:
    """The effect of each area, with any further ones, given the sum of the other terms."""
    pilot = arrays.pilot
    gap = (pilot.share * (pilot.value - others)).sum(axis=1)
    whitened = twin_priors.flat("whitened_area_effect", len(gap))
    if kind == "fixed":
        return (gap + whitened / jnp.sqrt(pilot.precision))[:, None]
    spread, offset = _spread("area_variance", arrays), jnp.zeros_like(others)
    if (further := arrays.further) is not None:
        variance, effects = mixed.sample(further, (spread / further.unit) ** 2)
        area = np.repeat(np.arange(len(others)), others.shape[1])
        offset = further.unit * further.placement.predict(area, effects).reshape(others.shape)
        spread, gap = further.unit * jnp.sqrt(variance), gap - (pilot.share * offset).sum(axis=1)
    ratio = spread**2 * pilot.precision
    standard = (spread * pilot.precision * gap) / (1 + ratio) + whitened / jnp.sqrt(1 + ratio)
    numpyro.factor("area_effect_prior", (dist.Normal().log_prob(standard) - jnp.log1p(ratio) / 2).sum())
    return (spread * standard)[:, None] + offset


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
    arrays: Arrays,
    link: str,
    area_effect: str,
    trend: str | None,
    irregular: bool,
    moving_variance: bool,
    seasonal: int | None,
) -> None:
    fit = arrays.fit
    linked, beta = fit.origin, fit.centre
    if fit.basis.shape[1]:
        coordinates = twin_priors.flat_coordinates("beta", fit, 1.0)
        linked, beta = linked + fit.scale * (fit.basis @ coordinates), beta + fit.rotation @ coordinates
    linked = linked.reshape(arrays.survey.value.shape)
    if trend is not None:
        linked += _trend(trend, arrays)
    if irregular:
        linked += _shocks("irregular", arrays)
    if trend == "local-linear":
        linked += _own_curves(
            "area_slope", area_effect, 1.0 * np.arange(linked.shape[1])[None], linked, arrays
        )
    if seasonal is not None:
        linked += _seasons(seasonal, area_effect, beta, linked, arrays)
    linked += _area_effects(area_effect, linked, arrays)
    theta = twin_priors.original_scale(link, linked)
    numpyro.deterministic("theta", theta.ravel()[arrays.kept])
    _observe(theta, arrays, moving_variance)


def _on_grid(given: dict[str, Any], values: Any) -> Any:
    """Values by row as (area, period, ...), with zeros where there is no row."""
    row = np.full((given["area_index"].max() + 1, given["correlation"].shape[-1]), len(values))
    row[given["area_index"], given["period_index"]] = np.arange(len(values))
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros_like(values[:1])])[row]


def _survey(given: dict[str, Any]) -> Survey:
    xp, observed = namespace(given), _on_grid(given, given["observed"])
    value = xp.where(observed, _on_grid(given, given["value"]), 0.0)
    constant = _on_grid(given, given["variance"]) if "variance" in given else 0.0
    linear, quadratic = (
        xp.where(observed, given[name][:, None] if name in given else 0.0, 0.0)
        for name in ("linear", "quadratic")
    )
    seen = observed[0] if xp is np and (observed == observed[0]).all() else observed
    both = seen[..., :, None] & seen[..., None, :]
    whitening = xp.linalg.inv(xp.linalg.cholesky(xp.where(both, given["correlation"], xp.eye(len(value.T)))))
    return Survey(observed, value, xp.where(observed, constant, 1.0), linear, quadratic, whitening)


def _away_from_zero(values: Any, observed: Any) -> Any:
    """Values raised to a third of their area's mean, or of a small number if that is not positive."""
    xp = namespace(values)
    mean = (values * observed).sum(axis=1) / xp.maximum(observed.sum(axis=1), 1)
    typical = (abs(values) * observed).sum() / observed.sum()
    typical = xp.where(typical > 0, typical, 0.1)
    return xp.maximum(values, xp.where(mean > 0, mean, typical / 10)[:, None] / 3)


def _pilot(survey: Survey, link: str, moving_variance: bool, below_one: bool) -> tuple[Pilot, Any]:
    """The approximation, about direct estimates moved away from the bounds on θ, and each cell's weight."""
    xp, guess, observed = namespace(survey), survey.value, survey.observed
    if link != "identity" or moving_variance:
        guess = _away_from_zero(guess, observed)
    if below_one:
        guess = 1 - _away_from_zero(1 - guess, observed)
    value, slope = guess, 1.0
    if link != "identity":
        value = xp.log(guess / (1 - guess) if link == "logit" else guess)
        slope = guess * (1 - guess) if link == "logit" else guess
    weight = observed * slope**2 / (survey.constant + guess * (survey.linear + survey.quadratic * guess))
    total = weight.sum(axis=1, keepdims=True)
    share = weight / xp.where(total > 0, total, 1)
    precision = ((survey.whitening @ xp.sqrt(weight)[..., None]) ** 2).sum(axis=(1, 2))
    level = xp.where(total[:, 0] > 0, (share * value).sum(axis=1), np.inf)
    if moving_variance and link == "identity":
        precision = xp.maximum(precision, (_UNITS_TO_BOUND / level) ** 2)
    if below_one and link != "logit":
        precision = xp.maximum(precision, (_UNITS_TO_BOUND / (level - (link == "identity"))) ** 2)
    return Pilot(value, share, precision), weight


def _regression(
    design: Any, pilot: Pilot, weight: Any, area_effect: str
) -> tuple[twin_priors.Regression, Any]:
    """The design whitened by generalised least squares, and the rough area standard deviation used there."""
    xp = namespace(weight)
    columns = xp.dstack([design, pilot.value])
    means, total = xp.einsum("it,itp->ip", pilot.share, columns), weight.sum(axis=1)
    scale = weight.sum() ** -0.5

    def fitted(removed: Any) -> twin_priors.Regression:
        """With a part of each area's means taken out."""
        rows = (columns - (removed[:, None] * means)[:, None]).reshape(weight.size, -1)
        return twin_priors.regression(rows[:, :-1], rows[:, -1], weight.ravel(), scale)

    removed, variance = xp.ones_like(total), 0.0
    if area_effect == "random":
        residual = means[:, -1] - means[:, :-1] @ fitted(0 * total).centre
        variance = median(residual**2 + 1 / xp.where(total > 0, total, 1), total > 0)
        removed = 1 - (1 + variance * total) ** -0.5
    fit, rows = fitted(removed), design.reshape(weight.size, design.shape[-1])
    return fit._replace(origin=rows @ fit.centre, basis=rows @ fit.rotation / scale), variance**0.5


def _arrays(model: PreparedTimeSeries, given: dict[str, Any], prior: Any) -> Arrays:
    form, moving_variance = model.layout.form, "variance" not in given
    survey, below_one = _survey(given), model.layout.errors.bounds(form.link)[1] == 1
    pilot, weight = _pilot(survey, form.link, moving_variance, below_one)
    fit, area_spread = _regression(_on_grid(given, given["design"]), pilot, weight, form.area_effect)

    # Small units, so that a random start keeps θ within its bounds.
    periods, noise = weight.shape[1], median(weight, survey.observed) ** -0.5 / _UNITS_TO_BOUND
    units = {"area_variance": area_spread} if form.area_effect == "random" else {}
    units |= {} if form.trend is None else {"trend_variance": noise / periods**0.5}
    units |= {"irregular_variance": noise} if form.irregular else {}
    further = {"slope_variance": noise / periods**1.5, "area_slope_variance": noise / periods}
    further |= {"seasonal_variance": noise / periods**0.5, "area_seasonal_variance": noise}
    units |= {name: unit for name, unit in further.items() if name in form.parameters}
    variances = {name: (twin_priors.standard_prior(prior, x, model.prior), x) for name, x in units.items()}
    cells = given["area_index"] * periods + given["period_index"]
    return Arrays(survey, pilot, fit, variances, cells[given["kept"]], cells[model.arrays["observed"]])


def twin(model: PreparedTimeSeries) -> Twin:
    form = model.layout.form

    def renew(replicate: Replicate) -> Arrays:
        rows = read(replicate.sample, replicate.layout)[0]
        data, _, correlation, _ = replicate.standardised
        new = {name: values for name, values in rows._asdict().items() if name in model.arrays}
        prior = data.prior.variance.rescaled(1 / data.units.scale if form.link == "identity" else 1)
        return jax.tree.map(
            jnp.asarray, _arrays(model, model.arrays | new | {"correlation": correlation}, prior)
        )

    arrays = _arrays(model, model.arrays, model.prior)
    outputs = ["theta", *["beta"] * bool(arrays.fit.centre.size), *arrays.variances]
    outputs += ["autocorrelation"] * (form.trend == "ar1") + ["seasonal_effect"] * bool(form.seasonal)
    options = (
        form.link,
        form.area_effect,
        form.trend,
        form.irregular,
        "variance" not in model.arrays,
        form.seasonal,
    )
    known = Twin(time_series, arrays, tuple(outputs), options, renew)
    if (structure := model.data.structure) is None:
        return known
    placement = structure.placement._replace(columns=np.ones((arrays.survey.value.size, 1)))
    priors = {name: stated.prior for name, stated in structure.priors.items()}
    return mixed.extended(known, mixed.arrays(model, placement, arrays.variances["area_variance"][1], priors))
