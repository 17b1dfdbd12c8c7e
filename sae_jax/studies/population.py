"""Repeated sampling from a finite population, whose area means are the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.lookup import positions
from sae_jax.data.columns import identifiers
from sae_jax.engine.settings import whole_number
from sae_jax.errors import InputError, listing
from sae_jax.models import design_based
from sae_jax.models.batched.protocol import Batched, Sample
from sae_jax.studies.lanes import DATA, Lane, host_seed
from sae_jax.studies.sources import Batch, Source, aligned, area_table, ids_of
from sae_jax.studies.variants import response_of, takes_units

_RESPONSE, _STRATUM, _SIZE = "study_response", "study_stratum", "study_stratum_size"


def _sizes(sample_size: Any, labels: pd.Index, available: np.ndarray) -> np.ndarray:
    """The number to draw from each stratum: given for each, or one number or fraction for all."""
    if isinstance(sample_size, Mapping | pd.Series):
        given = dict(sample_size)
        place = positions(pd.DataFrame({"key": list(given)}), labels.to_frame(index=False))
        if sorted(place) != list(range(len(labels))):
            raise InputError(
                f"sample_size must have a number for each stratum, and no other: {listing(labels)}."
            )
        sizes = np.array([whole_number(n, "sample_size", 0) for n in given.values()])[np.argsort(place)]
    elif isinstance(sample_size, float) and 0 < sample_size < 1:
        sizes = np.maximum(np.rint(sample_size * available), 1).astype(int)
    else:
        sizes = np.full(len(labels), whole_number(sample_size, "sample_size, unless it is a fraction,", 1))
    if (over := sizes > available).any():
        where = f"strata {listing(labels[over])}" if len(labels) > 1 else "the population"
        raise InputError(f"sample_size is more than the number of units in {where}: lower it.")
    return sizes


class Finite(Source):
    """Simple random samples without replacement, within strata if there are any."""

    def __init__(
        self, form: Batched, units: pd.DataFrame, sample_size: Any, strata: str | None, response: str | None
    ) -> None:
        super().__init__(form)
        settings = form.model._settings
        if "exposure" in settings or any(settings[key] is None for key in self.ids):
            raise InputError("Sampling from a population needs a model of area means, with `area` named.")
        if takes_units(form.model) and response not in (None, response_of(form.model)):
            raise InputError("A model of units names its response in its formula: leave `response` out.")
        self._columns = {key: settings[key] for key in self.ids}
        self._weights = settings.get("weights") or "weight"
        if self._weights in units and self._weights in settings["formula"]:
            raise InputError(f"Each sample gets its weights in {self._weights!r}: rename that covariate.")
        keys = pd.DataFrame({key: identifiers(units, name, key) for key, name in self._columns.items()})
        values = design_based.read_response(
            response or response_of(form.model), units, keys["area"].to_numpy()
        )
        self._truth = self._means(values, keys)
        stratum = pd.Series(0, units.index) if strata is None else identifiers(units, strata, "strata")
        codes, labels = pd.factorize(stratum)
        available = np.bincount(codes)
        self._sizes = _sizes(sample_size, pd.Index(labels), available)
        self._members = np.split(np.argsort(codes, kind="stable"), np.cumsum(available)[:-1])
        weights = (available / np.maximum(self._sizes, 1))[codes]
        design = {_RESPONSE: values, _STRATUM: codes, _SIZE: available[codes], self._weights: weights}
        self._units = units.assign(**design)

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
        rng = np.random.default_rng(seed)
        chosen = [
            rng.choice(own, n, replace=False) for own, n in zip(self._members, self._sizes, strict=True)
        ]
        return self._units.iloc[np.sort(np.concatenate(chosen))].reset_index(drop=True)

    def _direct(self, sample: pd.DataFrame) -> np.ndarray:
        """Estimates, variances and sizes. One respondent gives no variance, unless that is the whole area."""
        design = {"weights": self._weights, "strata": _STRATUM, "fpc": _SIZE}
        table = design_based.direct(_RESPONSE, sample, **self._columns, **design)
        keys = ids_of(table) if "area" in table else table[list(self._columns.values())]
        direct, variance, n = aligned(table[["direct", "variance", "n"]], keys, self.ids).T
        return np.stack([direct, np.where((n == 1) & (self._count > 1), np.nan, variance), np.nan_to_num(n)])

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        samples = [self._sample(host_seed(seed, replicate, DATA)) for replicate in replicates[:real]]
        columns = np.full((3, len(replicates), len(self.ids)), np.nan)
        columns[:, :real] = np.stack(list(map(self._direct, samples)), axis=1)

        def table(form: Batched, index: int) -> pd.DataFrame:
            if takes_units(form.model):
                return samples[index].drop(columns=[_RESPONSE, _STRATUM, _SIZE])
            return area_table(form, self.ids, *columns[:, index])

        sample = Sample._make([np.tile(self._truth, (len(replicates), 1)), *columns[:2], None])
        return Batch(seed, replicates, real, sample, table)
