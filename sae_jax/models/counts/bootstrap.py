"""The parametric bootstrap of the Poisson and logistic fits, in batches of bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sae_jax.engine.compiled import compiled
from sae_kernels.counts.data import Data
from sae_kernels.counts.mse import refits

_BATCH_ENTRIES = 2_000_000  # of the designs, over a batch
_LARGEST_BATCH = 25  # a batch iterates for as long as its slowest replicate


def run(function: Callable, static: tuple, *arguments: Any) -> Any:
    """Call a kernel in float64, compiled once for each shape, and bring back NumPy values."""
    with jax.enable_x64(True):
        placed = jax.device_put(arguments)
        (device,) = jax.tree.leaves(placed)[0].devices()
        return jax.device_get(compiled(function, static, placed, device)(*placed))


def link(family: str, theta: Any, xp: Any = np) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.log(theta) if family == "poisson" else xp.log(theta) - xp.log1p(-xp.minimum(theta, 1))


def inverse_link(family: str, eta: Any, xp: Any = np) -> Any:
    with np.errstate(over="ignore"):
        return xp.exp(eta) if family == "poisson" else 1 / (1 + xp.exp(-eta))


def draw_counts(rng: np.random.Generator, mean: np.ndarray, dispersion: float) -> np.ndarray:
    """φ·Poisson(mean/φ), whose variance is φ·mean. Past NumPy's range it is normal to within rounding."""
    scaled = mean / dispersion
    counts = rng.poisson(np.minimum(scaled, 1e15)).astype(float)
    huge = scaled > 1e15
    counts[huge] = rng.normal(scaled[huge], np.sqrt(scaled[huge]))
    return dispersion * counts


def _draw(rng: np.random.Generator, data: Data, fitted: Any, squares: Any) -> tuple[np.ndarray, np.ndarray]:
    """New totals and area effects. A weighted cell is drawn at its effective size, and scaled back."""
    _, size, design, area = map(np.asarray, data.cells)
    effects = np.sqrt(fitted.area_variance) * rng.normal(size=len(data.sampled))
    mean = inverse_link(data.form.family, design @ fitted.beta + effects[area])
    if data.form.family == "poisson":
        return draw_counts(rng, size * mean, fitted.dispersion), effects
    effective = size if squares is None else size**2 / np.where(size > 0, squares.size, 1)
    trials = np.maximum(np.rint(effective), 1).astype(np.int64)
    return size * (rng.binomial(trials, mean) / trials), effects


def bootstrap(
    data: Data, fitted: Any, static: tuple, squares: Any, replicates: int, seed: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The root MSE of θ and of its link, over the replicates that converged, and the number that did not."""
    entries = data.cells.design.size + data.population.design.size
    batch = int(np.clip(_BATCH_ENTRIES // entries, 1, _LARGEST_BATCH))
    family, sums, good = data.form.family, np.zeros((2, len(data.sampled))), 0
    for first in range(0, replicates, batch):
        numbers = np.arange(first, first + batch)
        drawn = [_draw(np.random.default_rng([seed, int(n)]), data, fitted, squares) for n in numbers]
        totals, effects = map(np.stack, zip(*drawn, strict=True))
        estimate, truth, converged = run(refits, static, data, fitted.beta, totals, effects)
        kept = converged & (numbers < replicates)
        with np.errstate(invalid="ignore"):
            errors = np.stack([estimate - truth, link(family, estimate) - link(family, truth)])
        sums += (errors[:, kept] ** 2).sum(1)
        good += int(kept.sum())
    se, link_se = np.sqrt(sums / good) if good else np.full_like(sums, np.nan)
    return se, link_se, replicates - good
