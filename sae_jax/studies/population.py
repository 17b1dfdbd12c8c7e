"""Repeated sampling from a finite population, whose area means are the truth."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import identifiers
from sae_jax.data.keys import positions
from sae_jax.design_based import estimators
from sae_jax.design_based.designs import Stratified
from sae_jax.errors import InputError, listing
from sae_jax.models.prepared import Prepared
from sae_jax.studies.lanes import DATA, Lane, host_seed
from sae_jax.studies.sources import Batch, Source, aligned, area_table, ids_of
from sae_jax.studies.variants import response_of, takes_units
from sae_kernels.core.model import Sample

_RESPONSE, _STRATUM, _SIZE = "study_response", "study_stratum", "study_stratum_size"


class Finite(Source):
    """Samples of the units of a population."""

    def __init__(
        self, model: Prepared, units: pd.DataFrame, sample_size: Any, strata: str | None, response: str | None
    ) -> None:
        super().__init__(model)
        settings = model.settings
        if not model.definition.of_means or any(settings[key] is None for key in self.ids):
            raise InputError("Sampling from a population needs a model of area means, with `area` named.")
        if takes_units(model) and response not in (None, response_of(model)):
            raise InputError("A model of units names its response in its formula: leave `response` out.")
        self._columns = {key: settings[key] for key in self.ids}
        self._weights = settings.get("weights") or "weight"
        if self._weights in units and self._weights in settings["formula"]:
            raise InputError(f"Each sample gets its weights in {self._weights!r}: rename that covariate.")
        keys = pd.DataFrame({key: identifiers(units, name, key) for key, name in self._columns.items()})
        values = estimators.read_response(response or response_of(model), units, keys["area"].to_numpy())
        self._truth = self._means(values, keys)
        self._design = design = Stratified(units, sample_size, strata)
        columns = {_STRATUM: design.stratum, _SIZE: design.stratum_size, self._weights: design.weight}
        self._units = units.assign(**{_RESPONSE: values} | columns)

    def _means(self, values: np.ndarray, keys: pd.DataFrame) -> np.ndarray:
        if not np.isfinite(values).all():
            areas = listing(keys["area"][~np.isfinite(values)].unique())
            raise InputError(f"The population lacks the response for units in area(s) {areas}: fill it in.")
        row = positions(keys, self.ids)
        count = np.bincount(row[row >= 0], minlength=len(self.ids))
        if len(odd := [*keys["area"][row < 0].unique(), *self.ids["area"][count == 0]]):
            raise InputError(f"Area(s) {listing(odd)} must be in both the model and the population.")
        self._count = count
        return np.bincount(row, values) / count

    def _sample(self, seed: int) -> pd.DataFrame:
        return self._units.iloc[self._design.draw(seed)].reset_index(drop=True)

    def _direct(self, sample: pd.DataFrame) -> np.ndarray:
        """Estimates, variances and sizes. One respondent gives no variance, unless that is the whole area."""
        design = {"weights": self._weights, "strata": _STRATUM, "fpc": _SIZE}
        table = estimators.direct(_RESPONSE, sample, **self._columns, **design)
        keys = ids_of(table) if "area" in table else table[list(self._columns.values())]
        direct, variance, n = aligned(table[["direct", "variance", "n"]], keys, self.ids).T
        return np.stack([direct, np.where((n == 1) & (self._count > 1), np.nan, variance), np.nan_to_num(n)])

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        samples = [self._sample(host_seed(seed, replicate, DATA)) for replicate in replicates[:real]]
        columns = np.full((3, len(replicates), len(self.ids)), np.nan)
        columns[:, :real] = np.stack(list(map(self._direct, samples)), axis=1)

        def table(model: Prepared, index: int) -> pd.DataFrame:
            if takes_units(model):
                return samples[index].drop(columns=[_RESPONSE, _STRATUM, _SIZE])
            return area_table(model, self.ids, *columns[:, index])

        sample = Sample._make([np.tile(self._truth, (len(replicates), 1)), *columns[:2], None])
        return Batch(seed, replicates, real, sample, table)
