"""The parametric bootstrap of the Poisson and logistic fits, in batches of bounded memory."""

from typing import Any

import numpy as np

from sae_jax.engine.compiled import call
from sae_kernels.core.random import HostSource
from sae_kernels.core.transforms import link
from sae_kernels.counts.data import Data
from sae_kernels.counts.mse import refits
from sae_kernels.counts.variates import poisson

_BATCH_ENTRIES = 2_000_000  # of the designs, over a batch
_LARGEST_BATCH = 25  # a batch iterates for as long as its slowest replicate


@np.errstate(over="ignore")
def _draw(source: HostSource, data: Data, fitted: Any, squares: Any) -> tuple[np.ndarray, np.ndarray]:
    """New totals and area effects. A weighted cell is drawn at its effective size, and scaled back."""
    _, size, design, area = map(np.asarray, data.cells[:4])
    effects = np.sqrt(fitted.area_variance) * source.normal(data.sampled.shape)
    mean = data.form.mean(design @ fitted.beta + effects[area])
    if data.form.family == "poisson":
        return fitted.dispersion * poisson(source, size * mean / fitted.dispersion), effects
    effective = size if squares is None else size**2 / np.where(size > 0, squares.size, 1)
    trials = np.maximum(np.rint(effective), 1).astype(np.int64)
    return size * (source.generator.binomial(trials, mean) / trials), effects


def bootstrap(
    data: Data, fitted: Any, static: tuple, squares: Any, replicates: int, seed: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The root MSE of θ and of its link, over the replicates that converged, and the number that did not."""
    entries = data.cells.design.size + data.population.design.size
    batch = int(np.clip(_BATCH_ENTRIES // entries, 1, _LARGEST_BATCH))
    name, sums, good = data.form.link, np.zeros((2, len(data.sampled))), 0
    for first in range(0, replicates, batch):
        numbers = np.arange(first, first + batch)
        drawn = [_draw(HostSource([seed, int(n)]), data, fitted, squares) for n in numbers]
        totals, effects = map(np.stack, zip(*drawn, strict=True))
        estimate, truth, converged = call(refits, static, data, fitted.beta, totals, effects)
        kept = converged & (numbers < replicates)
        with np.errstate(all="ignore"):
            errors = np.stack([estimate - truth, link(name, estimate) - link(name, truth)])
        sums += (errors[:, kept] ** 2).sum(1)
        good += int(kept.sum())
    se, link_se = np.sqrt(sums / good) if good else np.full_like(sums, np.nan)
    return se, link_se, replicates - good
