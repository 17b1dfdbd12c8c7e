"""The job that samples a model for counts."""

from typing import Any

import numpy as np

from sae_jax.engine.settings import Job
from sae_jax.models import options
from sae_kernels.counts import tuned
from sae_kernels.counts.data import Data


def _by_area(cells: Any, areas: int) -> Any:
    """Where no area has two cells, give each exactly one, which spares the kernel all indexing."""
    if len(np.unique(cells.area)) < len(cells.area):
        return cells

    def padded(values: np.ndarray) -> np.ndarray:
        full = np.zeros((areas, *values.shape[1:]), values.dtype)
        full[cells.area] = values
        return full

    return type(cells)(*map(padded, cells[:-1]), None)


def job(data: Data, dtype: str) -> Job:
    """The cells stay in double precision: the kernel centres them before it rounds."""
    areas = len(data.sampled)
    population = _by_area(data.population, areas)
    population = population._replace(weight=options.cast(population.weight, dtype))
    return Job(
        tuned.kernel,
        data._replace(cells=_by_area(data.cells, areas), population=population),
        width=3 * areas + len(population.weight) // 2,
        warmup=200,
        positive=frozenset({"area_variance"} if data.form.area_effect else ()),
        exact=tuple(np.flatnonzero(np.bincount(data.population.area, data.population.weight, areas) == 0)),
    )
