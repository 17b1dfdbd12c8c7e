"""New surveys of a panel at its fitted parameters, and the best linear predictor of θ from each.

The predictor takes the link as linear about x'β, plus the area's fixed effects.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from sae_jax.models.likelihood import Predicted
from sae_kernels.core.transforms import inverse_link
from sae_kernels.time_series.data import Form


def effect_covariances(
    form: Form, periods: np.ndarray, values: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (T, T) of an area's effects, and what spans its derivatives in the parameters."""
    lag, within = np.abs(periods[:, None] - periods), np.ix_(periods, periods)
    shapes = {
        effect.variance: effect.covariance({**values, effect.variance: 1.0}, periods.max() + 1)[within]
        for effect in reversed(form.effects)
    }
    covariance = sum((values[name] * shape for name, shape in shapes.items()), np.zeros(lag.shape))
    bends = [lag * shapes["trend_variance"]] if form.trend == "ar1" else []
    return covariance, np.reshape([*shapes.values(), *bends], (-1, *lag.shape))


class Group:
    """Areas that have the same periods, and the same correlations of their sampling errors.

    Args:
        flat: (T, f), the columns on which each area has fixed effects.
        centre: (area, T), on the scale of the link.
        error_sd: The standard deviations of the sampling errors at values of θ (..., area, T).
    """

    def __init__(
        self,
        link: str,
        flat: np.ndarray,
        centre: np.ndarray,
        effects: tuple[np.ndarray, np.ndarray],
        correlation: np.ndarray,
        error_sd: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._inverse, self._centre = np.errstate(over="ignore")(partial(inverse_link, link)), centre
        self._error_sd = error_sd
        covariance, self._shapes = effects
        apart = np.eye(len(flat)) - flat @ np.linalg.pinv(
            flat
        )  # so that a simulated area keeps those effects
        covariance = apart @ covariance @ apart
        variances, axes = np.linalg.eigh(covariance)
        self._roots = (axes * np.sqrt(variances.clip(0))).T, np.linalg.cholesky(correlation).T
        self._mean = mean = self._inverse(centre)
        self._slope = slope = {"identity": np.ones(mean.shape), "log": mean, "logit": mean * (1 - mean)}[link]
        sd = error_sd(mean)
        self._errors = sd[:, :, None] * correlation * sd[:, None, :]
        self._precision = np.linalg.inv(slope[:, :, None] * covariance * slope[:, None, :] + self._errors)
        if flat.size:
            levels = self._precision @ (columns := slope[:, :, None] * flat)
            self._precision -= levels @ np.linalg.solve(columns.mT @ levels, levels.mT)

    def deletion_residuals(self, direct: np.ndarray) -> np.ndarray:
        """Each direct estimate (area, T) less its mean given the area's others, in standard deviations."""
        own = np.diagonal(self._precision, axis1=1, axis2=2)
        return ((direct - self._mean)[:, None] @ self._precision)[:, 0] / np.sqrt(
            np.where(own > 0, own, np.nan)
        )

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(survey, area, T)."""
        size = count * len(self._centre), self._centre.shape[1]
        effects, errors = (
            (random.standard_normal(size) @ root).reshape(count, *self._centre.shape) for root in self._roots
        )
        theta = self._inverse(self._centre + effects)
        return theta + self._error_sd(theta) * errors

    def predict(self, direct: np.ndarray, design: np.ndarray) -> Predicted:
        """From (survey, area, T), and the covariates (area, T, p)."""
        weighted = (direct - self._mean).swapaxes(0, 1) @ self._precision
        estimate = direct - (weighted @ self._errors).swapaxes(0, 1)
        pull = weighted.swapaxes(0, 1) * self._slope
        flat = pull.reshape(-1, pull.shape[-1])
        variances = ((flat @ self._shapes) * flat).reshape(len(self._shapes), len(pull), pull[0].size).sum(-1)
        return Predicted(direct, estimate, np.tensordot(pull, design, 2), variances.T)
