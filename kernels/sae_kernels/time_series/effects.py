"""The prior of an area's effects taken together, r = a + u + w, with the three parts integrated out.

In each area r (T,) is normal about 0, with the sum of the parts' covariances (T, T) (You 2008, §2.2).
"""

import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core.priors import Prior
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.products import over_periods

Parameters = dict[str, Array]


def _by_name(point: Array, form: Form) -> Parameters:
    return {name: point[..., j] for j, name in enumerate(form.parameters)}


def constrain(point: Array, form: Form) -> Parameters:
    """The parameters by name, from an unconstrained point (..., d)."""
    return {name: x for effect in form.effects for name, x in effect.constrain(_by_name(point, form)).items()}


def log_prior(point: Array, form: Form, prior: Prior) -> Array:
    """The log density of an unconstrained point (d,)."""
    terms = (effect.log_prior(_by_name(point, form), prior.variance) for effect in form.effects)
    return sum(terms, jnp.zeros((), point.dtype))


def rank(form: Form, periods: int) -> int:
    """The dimension of r: without a trend or an irregular term it is the same in every period."""
    return periods if form.trend or form.irregular else 1


def _innovations(effects: Array, parameters: Parameters, form: Form) -> tuple[Array, Array, Array, Array]:
    """r'M⁻¹r (m,), r'M⁻¹1 (m,), 1'M⁻¹1 and log det M, where M is the covariance of u + w."""
    noise, periods = parameters.get("irregular_variance"), len(effects)
    if form.drift is None:
        assert noise is not None
        sums = over_periods(effects**2), over_periods(effects)
        return sums[0] / noise, sums[1] / noise, periods / noise, periods * jnp.log(noise)
    first, carried, step = form.drift.dynamics(parameters)
    if noise is None:
        squares, cross, ones = effects[0] ** 2 / first, effects[0] / first, 1 / first
        if periods > 1:
            changes = effects[1:] - carried * effects[:-1]
            squares += over_periods(changes**2) / step
        if periods > 1 and "autocorrelation" in parameters:
            cross += over_periods(changes) * (1 - carried) / step
            ones += (periods - 1) * (1 - carried) ** 2 / step
        return squares, cross, ones, jnp.log(first) + (periods - 1) * jnp.log(step)

    def kalman(carry: tuple, value: Array) -> tuple[tuple, None]:
        forecast, forecast_of_one, variance, (squares, cross, ones, log_det) = carry
        error, error_of_one, total = value - forecast, 1 - forecast_of_one, variance + noise
        sums = (
            squares + error**2 / total,
            cross + error * error_of_one / total,
            ones + error_of_one**2 / total,
            log_det + jnp.log(total),
        )
        gain = variance / total
        forecasts = carried * (forecast + gain * error), carried * (forecast_of_one + gain * error_of_one)
        return (*forecasts, carried**2 * gain * noise + step, sums), None

    zeros, zero = jnp.zeros_like(effects[0]), jnp.zeros_like(step)
    start = zeros, zero, first, (zeros, zeros, zero, zero)
    return lax.scan(kalman, start, effects, unroll=periods if periods <= 8 else 1)[0][3]


def log_density(effects: Array, parameters: Parameters, form: Form) -> Array:
    """The log density (m,) of r (T, m), up to a constant. A fixed area effect has a flat prior."""
    area_variance = parameters.get("area_variance")
    if not (form.trend or form.irregular):
        if area_variance is None:
            return jnp.zeros_like(effects[0])
        return -(effects[0] ** 2 / area_variance + jnp.log(area_variance)) / 2
    if area_variance is None:
        squares, cross, ones, log_det = _innovations(effects - effects[0], parameters, form)
        return -(squares - cross**2 / ones + log_det + jnp.log(ones)) / 2
    squares, cross, ones, log_det = _innovations(effects, parameters, form)
    growth = 1 + area_variance * ones
    return -(squares - area_variance * cross**2 / growth + log_det + jnp.log(growth)) / 2
