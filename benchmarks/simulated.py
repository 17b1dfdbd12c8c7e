"""Seeded surveys for the benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit

#: Of the sampling errors in the Canadian Labour Force Survey (You 2008).
LAG_CORRELATIONS = (0.48, 0.31, 0.21, 0.16, 0.11, 0.10)
SHORT_PANEL_VARIANCES = {"trend_variance": 0.005, "irregular_variance": 0.0012}
LONG_PANEL_VARIANCES = {"trend_variance": 0.00025}
SEASONAL_VARIANCES = {
    "area_variance": 0.03,
    "area_slope_variance": 1e-6,
    "area_seasonal_variance": 4e-4,
    "trend_variance": 2.5e-4,
    "slope_variance": 1e-7,
    "seasonal_variance": 2e-6,
}


def cross_section(areas: int, seed: int = 0) -> pd.DataFrame:
    """Rates in per cent with one covariate, from samples so small that most areas shrink strongly.

    `true_variance` falls as 1/n with log-normal scatter, and `variance` is its chi-squared estimate
    on n − 1 degrees of freedom. The area variance is 0.5.
    """
    rng = np.random.default_rng(seed)
    n = np.maximum(2, np.rint(rng.lognormal(2.45, 0.9, areas))).astype(int)
    x = rng.lognormal(1.15, 0.5, areas)
    truth = rng.normal(3.2 + 1.1 * x, np.sqrt(0.5))
    true_variance = rng.lognormal(3.6 - np.log(n), 0.35)
    return pd.DataFrame(
        {
            "area": [f"A{i:05d}" for i in range(areas)],
            "direct": rng.normal(truth, np.sqrt(true_variance)),
            "variance": true_variance * rng.chisquare(n - 1) / (n - 1),
            "true_variance": true_variance,
            "n": n,
            "x": x,
            "truth": truth,
        }
    )


def error_correlation(periods: int) -> np.ndarray:
    """The correlation matrix of one area's sampling errors."""
    return toeplitz(np.r_[1, LAG_CORRELATIONS, np.zeros(periods)][:periods])


def _walks(rng: np.random.Generator, variance: float, areas: int, periods: int) -> np.ndarray:
    return rng.normal(0, np.sqrt(variance), (areas, periods)).cumsum(axis=1)


def _survey(rng: np.random.Generator, truth: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Direct rates with correlated errors. None is below 0.005, so that every preset can take them."""
    errors = rng.normal(size=truth.shape) @ np.linalg.cholesky(error_correlation(truth.shape[1])).T
    return np.maximum(truth + np.sqrt(variance) * errors, 0.005)


def _panel(**grids: np.ndarray) -> pd.DataFrame:
    """Arrays of shape (area, month) as a table, sorted by area and then month."""
    area, month = np.indices(grids["direct"].shape).reshape(2, -1)
    labels = {"area": [f"A{i:05d}" for i in area], "month": month + 1}
    return pd.DataFrame(labels | {name: grid.ravel() for name, grid in grids.items()})


def short_panel(areas: int = 71, seed: int = 0) -> pd.DataFrame:
    """Six months of unemployment rates from the model of You (2008), with CVs from about 8% to 40%.

    `variance` is a noisy estimate, as a survey would publish it.
    """
    rng, periods = np.random.default_rng(seed), 6
    x = np.exp(rng.normal(-2.8, 0.33, (areas, 1)) + _walks(rng, 0.006, areas, periods))
    irregular = rng.normal(0, np.sqrt(SHORT_PANEL_VARIANCES["irregular_variance"]), x.shape)
    level = rng.normal(-2.95, 0.12, (areas, 1))
    truth = np.exp(level + 6 * x + _walks(rng, SHORT_PANEL_VARIANCES["trend_variance"], *x.shape) + irregular)
    tau = np.exp(rng.uniform(np.log(0.0005), np.log(0.011), (areas, 1)))
    direct = _survey(rng, truth, tau * truth * (1 - truth))
    variance = tau * direct * (1 - direct) * rng.chisquare(20, x.shape) / 20
    return _panel(direct=direct, variance=variance, x=x, truth=truth)


def long_panel(periods: int, seed: int = 0) -> pd.DataFrame:
    """Monthly unemployment rates of 51 states from the model of Bonnéry, Cheng and Lahiri.

    CVs are from about 5% to 17%, and `x` follows a business cycle.
    """
    rng, areas = np.random.default_rng(seed), 51
    cycle = 0.5 * np.sin(np.arange(periods) / 18)
    x = rng.normal(2.45, 0.35, (areas, 1)) + cycle + _walks(rng, 0.0004, areas, periods)
    level = rng.normal(-3.6, 0.18, (areas, 1))
    truth = expit(level + 0.3 * x + _walks(rng, LONG_PANEL_VARIANCES["trend_variance"], areas, periods))
    variance = np.exp(rng.uniform(np.log(0.00017), np.log(0.0017), (areas, 1))) * truth * (1 - truth)
    return _panel(direct=_survey(rng, truth, variance), variance=variance, x=x, truth=truth)


def with_outliers(areas: int, seed: int = 0) -> pd.DataFrame:
    """`cross_section`, but every fifteenth area is moved by 5 to 12: 7 to 17 times the usual effect."""
    data, rng = cross_section(areas, seed), np.random.default_rng(seed + 1)
    shift = (data.index % 15 == 7) * rng.choice([-1, 1], areas) * rng.uniform(5, 12, areas)
    return data.assign(direct=data["direct"] + shift, truth=data["truth"] + shift, outlier=shift != 0)


def two_responses(areas: int, seed: int = 0) -> pd.DataFrame:
    """Two rates in per cent from one survey, of which the second is the more precise.

    Their area effects have the variances 1 and 4 and a correlation of 0.7. Their errors' correlation is 0.2.
    """
    rng = np.random.default_rng(seed)
    n, x = np.maximum(5, rng.lognormal(3.2, 0.7, areas)), rng.lognormal(1.15, 0.5, areas)
    truth = (
        np.array([3.2, 20])
        + np.outer(x, [1.1, 1.5])
        + rng.multivariate_normal([0, 0], [[1, 1.4], [1.4, 4]], areas)
    )
    spread = np.sqrt(np.outer(1 / n, [50, 40]))
    direct = truth + spread * rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], areas)
    columns = {"area": [f"A{i:05d}" for i in range(areas)], "x": x, "covariance": 0.2 * spread.prod(1)}
    for j, name in enumerate(("first", "second")):
        columns |= {name: direct[:, j], f"{name}_variance": spread[:, j] ** 2, f"{name}_truth": truth[:, j]}
    return pd.DataFrame(columns)


def monthly_waves(periods: int) -> np.ndarray:
    """(periods, 11): the cosine and the sine of each seasonal frequency, less the last sine, which is 0."""
    angles = np.outer(np.arange(periods), np.arange(1, 7)) * np.pi / 6
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(periods, -1)[:, :-1]


def seasonal_panel(periods: int, areas: int = 51, seed: int = 0) -> pd.DataFrame:
    """As `long_panel`, but with a slope, and a seasonal pattern that differs by area and drifts."""
    rng, times, spread = (
        np.random.default_rng(seed),
        np.arange(periods),
        {k: v**0.5 for k, v in SEASONAL_VARIANCES.items()},
    )
    x = rng.normal(2.45, 0.35, (areas, 1)) + 0.5 * np.sin(times / 18) + _walks(rng, 0.0004, areas, periods)
    slopes = rng.normal(0, spread["area_slope_variance"], (areas, 1)) + _walks(
        rng, spread["slope_variance"] ** 2, areas, periods
    )
    trend = _walks(rng, spread["trend_variance"] ** 2, areas, periods) + slopes.cumsum(1) - slopes
    adjusted, seasons = (
        rng.normal(-3.6, spread["area_variance"], (areas, 1)) + 0.3 * x + trend,
        np.zeros(x.shape),
    )
    for wave, common in zip(monthly_waves(periods).T, [0.08, 0.03, 0.05, -0.02, *[0] * 7], strict=True):
        sizes = rng.normal(common, spread["area_seasonal_variance"], (areas, 1))
        seasons += wave * (sizes + _walks(rng, spread["seasonal_variance"] ** 2, areas, periods))
    truth = expit(adjusted + seasons)
    variance = np.exp(rng.uniform(np.log(0.00017), np.log(0.0017), (areas, 1))) * truth * (1 - truth)
    direct = _survey(rng, truth, variance)
    return _panel(direct=direct, variance=variance, x=x, truth=truth, adjusted_truth=expit(adjusted))


def persistent_panel(areas: int = 30, periods: int = 12, seed: int = 0) -> pd.DataFrame:
    """Values from the model of Rao and Yu, with an autocorrelation of 0.98."""
    rng = np.random.default_rng(seed)
    x, steps = rng.normal(size=(2, areas, periods))
    lags = np.arange(periods)[:, None] - np.arange(periods)
    steps[:, 0] /= np.sqrt(1 - 0.98**2)
    truth = 20 + 0.5 * x + rng.normal(size=(areas, 1)) + 0.4 * steps @ np.tril(0.98**lags).T
    variance = rng.uniform(0.2, 1, (areas, 1)) + 0 * x
    return _panel(direct=_survey(rng, truth, variance), variance=variance, x=x, truth=truth)


def high_rates(areas: int = 30, seed: int = 0) -> pd.DataFrame:
    """Six months of rates from about 0.9 to 0.99, from 50 to 150 respondents, so that a few of them are 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(areas, 6))
    truth = expit(
        rng.uniform(2.2, 3.9, (areas, 1))
        + 0.1 * x
        + _walks(rng, 0.02, areas, 6)
        + rng.normal(0, 0.1, x.shape)
    )
    tau = 1 / rng.uniform(50, 150, (areas, 1))
    direct = np.minimum(_survey(rng, truth, tau * truth * (1 - truth)), 1)
    return _panel(direct=direct, variance=tau * direct * (1 - direct), x=x, truth=truth)


#: Panels on which a sampler can mix badly, with the options of their models.
HARD_PANELS: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, Any]]] = {
    "autocorrelation-near-1": (persistent_panel, {"trend": "ar1"}),
    "two-variances-8x6": (partial(short_panel, 8), {"preset": "you-2008"}),
    "rates-near-1": (high_rates, {"preset": "you-2008"}),
}
