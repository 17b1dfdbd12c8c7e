"""Where a study's data come from, and how each model is to read them."""

from collections.abc import Callable
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sae_jax.data.columns import id_names
from sae_jax.data.keys import positions
from sae_jax.models.prepared import Prepared, View, unchanged
from sae_jax.models.simulated import with_direct
from sae_jax.studies.lanes import DATA, Lane, keyed
from sae_jax.studies.variants import response_of, takes_units
from sae_jax.studies.views import Translation, errors_read_by
from sae_kernels.core.model import Drawn, Sample


def ids_of(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[id_names(rows)]


def aligned(values: Any, keys: pd.DataFrame, ids: pd.DataFrame) -> np.ndarray:
    """Values (rows, ...) with these ``keys``, in the order of ``ids``. NaN where they have none."""
    values = np.asarray(values, float)
    if keys.equals(ids):
        return values
    place = positions(keys, ids)
    result = np.full((len(ids), *values.shape[1:]), np.nan)
    result[place[place >= 0]] = values[place >= 0]
    return result


class Batch(NamedTuple):
    """Consecutive replicates: as arrays, and on request as tables."""

    seed: int
    replicates: np.ndarray
    #: The replicates after this many only fill the batch.
    real: int
    sample: Sample
    drawn: Drawn
    #: (a model, a place in the batch) → that model's input table, without the truth.
    table: Callable[[Prepared, int], pd.DataFrame]

    @property
    def seeds(self) -> np.ndarray:
        return np.full(len(self.replicates), self.seed, np.int64)


class Source:
    """The data of one scenario."""

    #: Whether it draws on the device, and runs no Python for a replicate.
    vmapped = False
    #: About how many numbers a replicate holds, beyond those of its areas.
    footprint = 0

    def __init__(self, model: Prepared) -> None:
        self.model, self.ids = model, ids_of(model.rows)
        #: Whether the direct estimates come from a sample of units.
        self.has_units = takes_units(model)
        #: The respondents and the units of each area, where the model knows them.
        self.n: Any = np.asarray(model.rows["n"], float) if "n" in model.rows else model.arrays.get("n")
        self.sizes: Any = model.population_sizes()

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        raise NotImplementedError

    def _view(self, model: Prepared) -> View | None:
        if self.has_units and not takes_units(model):
            return model.view_of_areas(self.n)
        return View(unchanged, model.layout)

    def view(self, model: Prepared) -> tuple[View, Translation] | None:
        """How a model reads the samples on the device; None if it must be rebuilt on each one's table."""
        if not (self.vmapped and model.vmappable) or (view := self._view(model)) is None:
            return None
        translation, ids = Translation(factor=self.factor(model)), ids_of(model.rows)
        if ((order := positions(ids, self.ids)) != np.arange(len(ids))).any():
            translation = translation._replace(order=order, back=np.argsort(order))
        if not takes_units(model) and self.has_units:
            # One respondent has a variance of 0 in sae.direct, and the model's `zero_variance` deals with it.
            return view, translation._replace(blank=0.0)
        return view, translation._replace(errors=errors_read_by(model, self.model))

    def factor(self, model: Prepared) -> np.ndarray | None:
        """The model's values over the study's, where one is of the units' means and the other of counts."""
        power = int(self.model.definition.of_means) - int(model.definition.of_means)
        return (1.0 * self.sizes) ** power if power and self.has_units and self.sizes is not None else None

    def _batch(
        self, seed: int, replicates: np.ndarray, real: int, sample: Sample, drawn: Drawn, own: Callable
    ) -> Batch:
        """``own(index)`` gives the tables of the study's model. Another model keeps its own other columns."""
        vectors = [*sample[1:3], *drawn[:2], drawn.n if drawn.design_n is None else drawn.design_n]
        own, columns = cache(own), cache(lambda: np.array(jax.device_get(vectors)))

        def table(model: Prepared, index: int) -> pd.DataFrame:
            if self.has_units and not takes_units(model):
                return self._area_table(model, columns()[:, index])
            found = own(index).drop(columns=self.model.truths, errors="ignore")
            extra = model.table.drop(columns=[*found, *model.truths], errors="ignore")
            return found.join(extra) if len(extra.columns) else found

        return Batch(seed, replicates, real, sample, drawn, table)

    def _area_table(self, model: Prepared, columns: np.ndarray) -> pd.DataFrame:
        """An area-level model's table, with these direct estimates, variances, sizes and degrees."""
        if (factor := self.factor(model)) is not None:
            columns = columns * factor ** np.array([[1], [2], [0], [0], [0]])
        direct, variance, n, degrees, design_n = aligned(columns.T, self.ids, ids_of(model.rows)).T
        variance = np.where(np.isnan(variance) & ~np.isnan(direct), 0, variance)
        if model.vmappable:
            table = model.table_of(Sample(direct, direct, variance))
        else:
            table = with_direct(model.table, response_of(model), model.settings, direct, direct, variance)
        table = model.with_sizes(table, Sample(direct, direct, variance), Drawn(n, design_n=design_n))
        for keyword, values in (("n", n), ("degrees", degrees)):
            if isinstance(name := model.settings.get(keyword), str):
                table[name] = np.where(n > 0, values, np.nan)
        return table.drop(columns="truth")


class Vmapped(Source):
    """Samples drawn on the device."""

    vmapped = True

    def __init__(self, model: Prepared, function: Callable[..., tuple[Sample, Drawn]], arrays: Any) -> None:
        """``function(key, arrays)`` draws one."""
        super().__init__(model)
        self._function, self._arrays = function, arrays

    def _table(self, sample: Sample, drawn: Drawn) -> pd.DataFrame:
        return self.model.table_of(sample)

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        own = np.full(len(replicates), seed), replicates
        found = lane.each(keyed, (self._function, DATA), own, (self._arrays,))
        on_host = cache(lambda: jax.device_get(found))

        def table(index: int) -> pd.DataFrame:
            return self._table(*jax.tree.map(itemgetter(index), on_host()))

        return self._batch(seed, replicates, real, found[0], found[1], table)
