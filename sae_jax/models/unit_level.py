"""What the linear models of unit records share: reading a sample, and the means of a population."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.area_means import AreaMeans, read_area_means
from sae_jax.data.checked import read_weights
from sae_jax.data.columns import identifiers, naming, quoted
from sae_jax.data.formulas import build_design
from sae_jax.data.random_terms import grouping_columns
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, warn
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import plain, stated_prior
from sae_jax.models.parameters import parameter_labels
from sae_jax.models.prepared import Prepared, on_host, rows_of
from sae_jax.models.simulated import require_writable
from sae_kernels.core.model import Sample
from sae_kernels.nested_error.model import Layout, Records, summarise


class UnitLevel(Prepared):
    """The pure functions see the records that have a response."""

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        self.read_sample(sample, options)
        settings = self.settings
        means = read_area_means(
            self.population,
            self.design,
            self.table,
            area=settings["area"],
            population_size=settings["population_size"],
            groups=self.further.columns,
        )
        self.lay_out(means)
        self._warn_of_far_means()

    @property
    def modelled(self) -> np.ndarray:
        """The response of each row of the table, on the model's scale."""
        return self.design.response

    def read_sample(self, sample: Any, options: dict[str, Any]) -> None:
        self.population, area = options.pop("population"), options["area"]
        neighbours = options.pop("neighbours", None)
        self.settings = settings = plain(**options)
        self.further = further = Further(settings, neighbours)
        self.table = table = as_frame(sample, ids=(area, *grouping_columns(settings["formula"])))
        self.record_areas = labels = identifiers(table, area, "area").to_numpy()
        self.design = design = build_design(further.fixed, table, labels)
        further.read_terms(design, table, slopes=True)
        self.response, self.answered = design.response_name, ~np.isnan(design.response)
        name = settings.get("weights")
        self.weights = weights = np.ones(len(table)) if name is None else read_weights(table, name, labels)
        if (missing := ~self.answered & (weights > 0)).any():
            warn(
                f"{missing.sum():,} record(s), in area(s) {quoted(labels[missing])}, have no value of "
                f"{self.response!r} and are left out."
            )
        self.answered &= weights > 0

    def lay_out(self, means: AreaMeans) -> None:
        """Place the records in the population's areas."""
        design, further, settings, self.means = self.design, self.further, self.settings, means
        self.frame, areas = means.frame, len(means.frame)
        self.labels = parameter_labels(design.names, *further.parameters("area_variance", "unit_variance"))
        self._whitened = whitened = whiten(design, self.answered, self.record_areas, noun="record")
        position = means.position[self.answered]
        size = np.full(areas, np.inf) if means.size is None else means.size
        self.records = Records(
            np.ones(len(position), bool),
            position,
            np.ones(areas, bool),
            size,
            None if settings.get("weights") is None else self.weights[self.answered],
        )
        self.layout = Layout(
            self.records,
            whitened.matrix[self.answered],
            whitened.apply(means.matrix),
            whitened.to_coefficients,
            stated_prior(settings["prior"]),
        )
        self.sample = self.records.sample(np.full(areas, np.nan), design.response[self.answered])
        self.count = n = self.records.count.astype(int)
        self.rows = rows_of(means.ids, self.sample.direct, np.sqrt(self.sample.variance), n > 0, n=n)

    def _warn_of_far_means(self) -> None:
        """Totals or percentages in place of means would give wrong estimates from a sound fit."""
        low, high = self.design.matrix.min(axis=0), self.design.matrix.max(axis=0)
        far = (np.abs(self.means.matrix - (low + high) / 2) > 1.5 * (high - low)) & (high > low)
        if far.any():
            warn(
                f"The population means of {quoted(np.array(self.design.names)[far.any(axis=0)])} lie far "
                f"outside the sample's range for {naming(self.means.ids.to_numpy(), far.any(axis=1))}. "
                "Check that they are means, not totals, and in the sample's units."
            )

    def refuse_response(self, layout: Layout, degrees: float, squares: float) -> None:
        """Say why it cannot be standardised. ``squares``, within areas, are in standard units."""
        if not on_host(summarise, self.sample, layout)[1]:
            raise InputError(
                f"Column {self.response!r} is constant, or the covariates give it exactly, so "
                "it has no variation that can be modelled."
            )
        if degrees < 1:
            raise InputError(
                f"Too few areas of {self.settings['area']!r} have two or more records to tell the unit "
                "variance from the area variance. For a table with a row per area, use FayHerriot."
            )
        if squares <= 1e-12 * degrees:
            raise InputError(
                f"Column {self.response!r} has no unexplained variation within areas, so the "
                "unit variance is 0. For values of whole areas, use FayHerriot."
            )

    def sample_means(self) -> np.ndarray:
        """Of the covariates, in the user's units."""
        return np.asarray(self.records.weighted_means(self.design.matrix[self.answered]))

    def population_sizes(self) -> np.ndarray | None:
        return self.means.size

    def area_design(self) -> np.ndarray:
        return self.means.matrix

    def frame_of(self, units: pd.DataFrame, layout: Layout) -> Layout:
        """The layout of all the units that a study's samples are drawn from."""
        matrix = self.design.matrix_for(units, np.arange(1, len(units) + 1), noun="unit")
        records = layout.records._replace(answered=None, area=self.rows_of_units(units))
        if (name := self.settings.get("weights")) is not None:
            records = records._replace(
                weights=read_weights(units, name, self.rows["area"].to_numpy()[records.area])
            )
        if layout.structure is not None:
            placement = self.further.placement(matrix, self.further.codes(units))
            layout = layout._replace(structure=layout.structure._replace(placement=placement))
        return layout._replace(records=records, design=self._whitened.apply(matrix))

    def table_of(self, sample: Sample) -> pd.DataFrame:
        require_writable(self.table, self.response, self.settings)
        table, values = self.table.copy(), self.design.response.copy()
        values[self.answered] = sample.records
        table[self.response], table["truth"] = values, sample.truth[self.means.position]
        return table

    def further_data(self) -> dict[str, Any]:
        return {"population means": self.means.matrix, "population sizes": self.records.size}
