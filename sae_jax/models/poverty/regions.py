"""Quantiles and inequality of regions, from what a fit holds.

They need the incomes of a region's households taken together, and a fit holds no households. It holds each
area's distribution of x'β̂, in narrow cells, and the regression of the covariates on that. From those comes a
stand-in for the census, which goes through the same worlds as the census did.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sae_jax.data.households import Households
from sae_jax.engine.devices import in_threads
from sae_jax.engine.settings import Settings
from sae_jax.engine.tasks import Runner
from sae_jax.indicators.wanted import Indicators
from sae_jax.models.poverty import prediction
from sae_jax.models.poverty.census import Census
from sae_jax.models.poverty.estimation import family_of
from sae_jax.results.indicators import Regions
from sae_jax.results.record import Record
from sae_jax.results.summaries import interval
from sae_kernels.poverty.transforms import Transform
from sae_kernels.poverty.worlds import Fitted, Worlds

_CELLS_IN_SIGMA, _CELLS_IN_SD = 4, 16  # a cell is that part of σ or of the sd of x'β̂, whichever is wider
#: A region's stand-in needs no more households than the greater of these: in all, and for each respondent.
#: Their own variance then adds about a fiftieth to the MSE at most.
_MOST, _MOST_EACH = 100_000, 50


def _described(
    households: Households, beta: np.ndarray, sigma: float, area: int
) -> tuple[np.ndarray, np.ndarray]:
    design, weights = households.of_area(area)
    shares = weights / weights.sum()
    gaps = (design := design - shares @ design) @ beta
    variance = shares @ gaps**2
    slope = (shares * gaps) @ design / variance if variance > (1e-9 * sigma) ** 2 else 0 * beta
    cell = np.floor(gaps / max(sigma / _CELLS_IN_SIGMA, variance**0.5 / _CELLS_IN_SD) + 0.5).astype(int)
    sums = np.array([np.bincount(cell - cell.min(), weights * x) for x in (1, weights, gaps, gaps**2)])
    total, squares, first, second = sums[:, sums[0] > 0]
    sd = np.sqrt(np.maximum(second / total - (first / total) ** 2, 0))
    return np.column_stack([0 * total + area, total**2 / squares, total, first / total, sd]), slope


def stand_in(households: Households, beta: np.ndarray, sigma: float) -> dict[str, np.ndarray]:
    """The arrays for a Record.

    A row of ``census_cells`` has the area, the effective number of households, their weight, and the mean and
    the sd of x'β̂ less the area's mean.
    """
    parts = np.array_split(np.arange(len(households.count)), 1 + households.count.sum() // 2**17)
    described = in_threads(lambda areas: [_described(households, beta, sigma, a) for a in areas], parts)
    cells, slopes = zip(*(pair for pairs in described for pair in pairs), strict=True)
    means = households.totals / households.size[:, None]
    return {
        "census_cells": np.vstack(cells),
        "census_sizes": households.size,
        "census_means": means,
        "census_slopes": np.array(slopes),
    }


def of_bootstrap(fitted: Fitted, bootstrap: prediction.Bootstrap | None) -> dict[str, np.ndarray]:
    """The arrays for a Record. The first row of each ``fitted_`` one is the survey's own."""
    fits = [fitted] if bootstrap is None else [fitted, bootstrap.fitted]
    arrays = {f"fitted_{name}": np.vstack(rows) for name, *rows in zip(Fitted._fields, *fits, strict=True)}
    return arrays | ({} if bootstrap is None else {"true_effect": bootstrap.effect})


def posterior_worlds(draws: Mapping[str, np.ndarray], transform: Transform) -> Worlds:
    beta, effect, variance = (
        draws[name].reshape(draws["unit_variance"].size, -1).astype(float)
        for name in ("beta", "area_effect", "unit_variance")
    )
    return Worlds.of(beta, transform, effect, np.sqrt(variance))


def _households(arrays: Mapping[str, np.ndarray], group: np.ndarray, scale: np.ndarray) -> Households:
    area, count, weight, mean, sd = arrays["census_cells"].T
    area = area.astype(int)
    most = np.maximum(_MOST, _MOST_EACH * np.bincount(group, arrays["respondents"] * (scale > 0)))
    kept = np.minimum(most / np.bincount(group[area], count * (scale[area] > 0), len(most)).clip(1), 1)
    # Rounding the running total keeps each area's number of households.
    count = np.diff(np.round((count * kept[group[area]]).cumsum()), prepend=0).astype(int).clip(1) * (
        scale[area] > 0
    )
    cell = np.repeat(np.arange(len(area)), count)
    rank, n = np.arange(len(cell)) - (count.cumsum() - count)[cell], count[cell]
    gaps = mean[cell] + sd[cell] * (rank - (n - 1) / 2) * np.sqrt(12 / np.maximum(n**2 - 1, 1))
    households, area = Households(np.ones(arrays["census_means"].shape[1])), area[cell]
    design = arrays["census_means"][area] + gaps[:, None] * arrays["census_slopes"][area]
    households.add(area, design, weight[cell] / n * scale[area])
    households.close(np.arange(len(group)))
    return households


def regions(record: Record, names: list[str], group: Any, scale: Any) -> Regions:
    """``group`` and ``scale`` are by area of the census. A scale multiplies the weights of its households."""
    arrays, settings = record.arrays, record.settings
    power, shift, ceiling = arrays["transform"]
    wanted = Indicators(tuple(names), 1.0, {k: f for k, f in record.functions.items() if k in names})
    domains = [np.flatnonzero((group == each) & (scale > 0)) for each in range(group.max() + 1)]
    family, runner = family_of(settings["transform"]), Runner(Settings())
    census = Census(_households(arrays, group, scale), wanted, family, ceiling, domains)
    if record.draws is not None:
        worlds = posterior_worlds(record.draws, Transform(power, shift))
        draws = prediction.realise(census, worlds, settings["seed"], prediction.DRAWS, runner)
        lower, upper = interval(draws.reshape(1, len(draws), -1)).reshape(2, *draws.shape[1:])
        return Regions(draws.mean(axis=0), draws.std(axis=0, ddof=1), lower, upper, draws=draws)
    every = [arrays[f"fitted_{name}"] for name in Fitted._fields]
    fitted, refitted = (Fitted._make(x[rows] for x in every) for rows in (slice(1), slice(1, None)))
    bootstrap = prediction.Bootstrap(arrays["true_effect"], refitted) if "true_effect" in arrays else None
    return prediction.predict(census, fitted, bootstrap, settings["simulations"], settings["seed"], runner)
