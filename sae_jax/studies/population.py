"""Repeated sampling from a finite population, whose area means, or totals, are the truth."""

from functools import cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.data.checked import positive_values
from sae_jax.data.columns import identifiers
from sae_jax.data.keys import positions
from sae_jax.design_based.designs import read_design
from sae_jax.design_based.estimators import read_response
from sae_jax.errors import InputError, listing
from sae_jax.indicators.survey import direct_by_area, values_by_area
from sae_jax.models.prepared import Prepared, View
from sae_jax.studies.lanes import Lane
from sae_jax.studies.sources import Batch, Vmapped
from sae_jax.studies.variants import response_of, takes_units
from sae_kernels.core.model import Drawn, Sample
from sae_kernels.design_based import sampling

_VALUES_PER_UNIT, _VALUES_PER_RESPONDENT = 1, 16  # about what drawing and fitting a sample hold at once


def _draw(key: Array, arrays: tuple[sampling.Population, Any]) -> tuple[Sample, Drawn]:
    (sample, drawn), scale = sampling.draw(key, arrays[0]), arrays[1]
    return Sample(scale * sample.truth, scale * sample.direct, scale**2 * sample.variance), drawn


class Finite(Vmapped):
    """Samples of the units of a population."""

    def __init__(self, model: Prepared, units: pd.DataFrame, response: str | None, **design: Any) -> None:
        super().__init__(model, _draw, None)
        settings, self.has_units = model.settings, True
        #: The rows that a unit can lie in.
        self._places = self.ids.drop(columns="indicator", errors="ignore").drop_duplicates(ignore_index=True)
        if any(settings[key] is None for key in self._places):
            raise InputError("Sampling from a population needs a model with `area` named.")
        if takes_units(model) and response not in (None, response_of(model)):
            raise InputError("A model of units names its response in its formula: leave `response` out.")
        self._weights = settings.get("weights") or "weight"
        if self._weights in units and self._weights in settings["formula"]:
            raise InputError(f"Each sample gets its weights in {self._weights!r}: rename that covariate.")
        keys = pd.DataFrame({key: identifiers(units, settings[key], key) for key in self._places})
        self.units, self.response = units, response or response_of(model)
        self.values = read_response(self.response, units, keys["area"].to_numpy())
        if not np.isfinite(self.values).all():
            areas = listing(keys["area"][~np.isfinite(self.values)].unique())
            raise InputError(f"The population lacks the response for units in area(s) {areas}: fill it in.")
        self.row = row = self._rows(keys)
        self.sizes = np.bincount(row)
        #: From the areas' means to the study's values.
        self.scale = np.ones(len(self.sizes)) if model.definition.of_means else 1.0 * self.sizes
        drawn, means = read_design(units, row, **design), np.bincount(row, self.values) / self.sizes
        self.population = sampling.Population(drawn, self.values[drawn.row], means, self.sizes)
        self._arrays = self.population, self.scale
        self.footprint = _VALUES_PER_UNIT * len(units) + _VALUES_PER_RESPONDENT * drawn.capacity

    def _rows(self, keys: pd.DataFrame) -> np.ndarray:
        """Each unit's row of the places."""
        group = keys.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
        distinct = keys.drop_duplicates()
        row = positions(distinct, self._places)
        if len(
            odd := [
                *distinct["area"][row < 0].unique(),
                *self._places["area"].drop(row[row >= 0]),
            ]
        ):
            raise InputError(f"Area(s) {listing(odd)} must be in both the model and the population.")
        return row[group]

    def _weighted(self, model: Prepared, rows: Any = slice(None)) -> pd.DataFrame:
        """With the design's weights in the study's column, and in the model's own if that is not there."""
        design, own = self.population.design, model.settings.get("weights")
        weights = np.empty(len(self.units))
        weights[design.row] = np.where(
            design.weight > 0, design.weight, design.weight.max()
        )  # or never drawn
        names = [self._weights, *([own] if own and own not in self.units else [])]
        return self.units.iloc[rows].assign(**dict.fromkeys(names, weights[rows])).reset_index(drop=True)

    def _view(self, model: Prepared) -> View | None:
        if not takes_units(model):
            return model.view_of_areas(self._typical_sizes())
        own = read_response(response_of(model), self.units, np.arange(1, len(self.units) + 1))
        if not np.array_equal(own, self.values):
            raise InputError(f"Its model must have the study's response, {self.response!r}.")
        return model.view_of_units(self._weighted(model))

    def _typical_sizes(self) -> np.ndarray:
        """Sample sizes that are all equal only if those of every sample are."""
        design, areas = self.population.design, len(self.sizes)
        expected = np.bincount(design.area, 1 / np.where(design.weight > 0, design.weight, np.inf), areas)
        shared = np.bincount(design.piece_stratum)[design.piece_stratum] > 1
        varying = shared.any() or (design.clusters is not None and np.ptp(design.clusters.taken) > 0)
        return np.arange(1.0, areas + 1) if varying else expected.round()

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        batch = super().draw(lane, seed, replicates, real)
        on_host = cache(lambda: jax.device_get((batch.drawn.unit, batch.drawn.answered)))

        def table(model: Prepared, index: int) -> pd.DataFrame:
            if not takes_units(model):
                return batch.table(model, index)
            unit, answered = (values[index] for values in on_host())
            return self._weighted(model, np.sort(unit[answered]))

        return batch._replace(table=table)


class FiniteIndicators(Finite):
    """The truth is the population's own indicators, and the direct estimates take the design's weights."""

    def __init__(self, model: Prepared, units: pd.DataFrame, response: str | None, **design: Any) -> None:
        super().__init__(model, units, response, **design)
        name, self._people = model.settings["population_weights"], np.ones(len(units))
        if name is not None:
            self._people = positive_values(
                units, name, "population_weights", units[model.settings["area"]].to_numpy()
            )
        self._unit_weights = self._weighted(model)[self._weights].to_numpy() * self._people
        with model.indicators.tracing():
            self._truth = values_by_area(
                model.indicators, self.values, self._people, self.row, len(self.sizes)
            )

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        batch, columns = (
            super().draw(lane, seed, replicates, real),
            np.empty((3, len(replicates), len(self.ids))),
        )
        for i, (unit, answered) in enumerate(zip(*jax.device_get(batch.drawn[2:4]), strict=True)):
            sample = (values[unit[answered]] for values in (self.values, self._unit_weights, self.row))
            found = direct_by_area(self.model.indicators, *sample, len(self.sizes))  # type: ignore[call-arg]
            columns[:, i] = np.reshape([self._truth, *found], (3, -1))
        return batch._replace(sample=Sample(*columns), drawn=Drawn())
