"""From a sample of zeros and ones, and a census, to the arrays of the logistic model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.data.area_matching import match_areas
from sae_jax.data.census import Census, Chunk
from sae_jax.data.checked import read_weights
from sae_jax.data.informative import warn_of_informative_weights
from sae_jax.data.random_terms import grouping_columns
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.counts import separation
from sae_jax.models.counts.prepare import Counts, at_most_one_cell
from sae_jax.models.logistic import population as predictions
from sae_jax.models.logistic.options import LOGISTIC
from sae_jax.models.logistic.respondents import cells_of, read_respondents
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import area_prior, plain
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Sampler, View, on_host, rows_of
from sae_jax.models.simulated import require_writable
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_kernels.core.arrays import segment_sum
from sae_kernels.core.model import Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import HostSource
from sae_kernels.counts.data import Form, Population
from sae_kernels.counts.layers import Layers, layers_for
from sae_kernels.counts.logistic import (
    Frame,
    Layout,
    Parameters,
    of_units,
    posterior,
    respond,
    scaled,
)
from sae_kernels.counts.model import mixed_areas
from sae_kernels.mixed.structure import Structure

_NOTABLE_DESIGN_EFFECT = 1.5


class PreparedLogistic(Counts):
    definition = LOGISTIC

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        self.population, area = options.pop("population"), options["area"]
        neighbours = options.pop("neighbours")
        one_of(options["weight_scaling"], "weight_scaling", ("scaled", "raw"))
        one_of(options["errors"], "errors", ("population", "model"))
        self.settings = settings = plain(**options)
        self.further = further = Further(settings, neighbours)
        form = Form("binomial", one_of(settings["area_effect"], "area_effect", (True, False)))
        self.prior = area_prior(settings["prior"], form.area_effect)
        if settings["weights"] is None and settings["weight_scaling"] == "raw":
            raise InputError("weight_scaling has no meaning without `weights`.")
        frame = as_frame(sample, ids=(area, *grouping_columns(settings["formula"])))
        self.table, ids, design, weights = read_respondents(further.fixed, frame, area, settings["weights"])
        further.read_terms(design, self.table, slopes=True, area_effect=form.area_effect)
        self._design, self.response, everyone = design, design.response_name, np.ones(len(ids), bool)
        self.labels = parameter_labels(
            design.names, *further.parameters(*["area_variance"] * form.area_effect)
        )
        self._whitened = whitened = whiten(design, everyone, ids.to_numpy(), noun="record")
        self._census = census = Census(
            self.population,
            design,
            self.table,
            area=area,
            weights=settings["population_weights"],
            groups=further.columns,
        )
        self.holds_population, self._area = census.held, match_areas(ids, census.areas, area)
        warn_of_informative_weights(design.response, weights, self._area)

        if not census.held and (further.groups or (further.local and further.local.slopes)):
            raise InputError(
                "The population has too many distinct cells to hold, and random terms need them all. Round "
                "its continuous covariates."
            )
        further.read_levels(census.groupings())
        further.read_areas(census.areas)
        codes = further.codes(self.table)
        cell, first = cells_of(self._area, np.column_stack([design.matrix, codes]))
        self.layout = Layout(
            form,
            np.ones(len(census.areas), bool),
            everyone,
            cell,
            weights,
            self._likelihood_weights(weights),
            whitened.matrix[first],
            self._area[first].astype(np.int32),
            whitened.to_coefficients,
            Prior(self.prior),
        )
        cells = self.layout.cells(design.response)
        self._outcomes = separation.outcomes(cells.total, cells.size)
        separation.refuse_separation(design, design.matrix[first], cells.design, self._outcomes)
        held = self._hold_population(cells)
        respondents = Chunk(self._area, weights, design.matrix)
        predictions.warn_of_disagreement(respondents, held, whitened, design.names)
        population = Population._make((held.weight, held.matrix, held.area))
        n, counted = np.bincount(self._area, minlength=len(census.areas)), np.ones(len(held.area), bool)
        self.layout = self.layout._replace(population=population, counted=counted, size=self._people(n))
        if further:
            further.check_groupings(codes, self._area, everyone)
            self.layout = self.layout._replace(
                structure=self._structure(design.matrix[first], codes[first], held)
            )
        self.sample = on_host(self.layout.sample, np.nan * census.size, design.response)
        self.standardise()
        direct, se = self.sample.direct, np.sqrt(self.sample.variance)
        self.rows = rows_of(census.areas, direct, se, n > 0, n=n, population_size=census.size)
        self.arrays = {"total": cells.total, "size": cells.size, "area_index": cells.area}
        self.arrays["design"] = design.matrix[first]
        self.arrays |= {} if self.data.squares is None else {"squares": self.data.squares.size}

    def _structure(self, matrix: np.ndarray, codes: np.ndarray, held: Chunk) -> Structure:
        """From the design and the levels of the sample's cells, and the population's cells."""
        further, census = self.further, self._census
        levels = np.zeros((len(held.area), 0), np.int32)
        if further.groups:
            order = np.argsort(np.concatenate([chunk.area for chunk in census.chunks()]), kind="stable")
            levels = np.concatenate(list(map(further.codes, census.groupings())))[order]
            further.data["population levels"] = segment_sum(
                held.weight[:, None] * levels, held.area, len(census.areas)
            )
        population = further.placement(
            np.linalg.solve(self.layout.to_coefficients.T, held.matrix.T).T, levels
        )
        further.save(placement := further.placement(matrix, codes), self.layout.area, np.arange(len(codes)))
        return further.structure(placement, population, relative=False)

    def _likelihood_weights(self, weights: np.ndarray) -> np.ndarray | None:
        mixed = self.settings["area_effect"]
        if self.settings["weight_scaling"] == "scaled":
            weights = scaled(weights, self._area * mixed, len(self._census.areas))
        elif mixed and weights.mean() > _NOTABLE_DESIGN_EFFECT:
            warn(
                f"The raw weights average {weights.mean():.3g}, so each respondent counts as that many. That "
                "inflates the area variance and undoes the shrinkage: prefer weight_scaling='scaled'."
            )
        return None if np.allclose(weights, 1, rtol=1e-12, atol=0) else weights

    def _people(self, n: np.ndarray) -> np.ndarray | None:
        """The sizes of the populations whose own shares the errors are of."""
        size, areas = self._census.size, self._census.areas
        if self.settings["errors"] == "model":
            return None
        cure = "Give numbers of people in population_weights, or set errors='model'."
        if size.sum() < n.sum():
            warn(
                f"The population has {size.sum():,.6g} people, fewer than the sample. So the errors are "
                f"those of the model's rate, and too small for a population's own share. {cure}"
            )
            return np.full(len(n), np.inf)
        if (over := size < n - 0.5).any():
            warn(
                f"Area(s) {listing(np.asarray(areas)[over], 20)} have more respondents than people, so their "
                f"errors are those of the model's rate. {cure}"
            )
        return np.asarray(size)

    def _hold_population(self, cells: Any) -> Chunk:
        chunks = predictions.whitened_chunks(self._census, self._whitened)
        if self._census.held:
            return predictions.joined(list(chunks))
        probes = predictions.plausible_coefficients(cells.total, cells.size, cells.design)
        few, error = predictions.condense(chunks, len(self._census.areas), probes)
        self.settings["condensing_error"] = error
        warn(
            f"The population has too many distinct cells to hold. The estimates of fit() use every record; "
            f"their errors, and the draws of sample(), use {len(few.area):,} points that stand for them. At "
            f"plausible coefficients those moved no proportion by more than {error:.1e}."
        )
        return few

    def proportions(self, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Exactly, from whitened coefficients, for a population that is too large to hold."""
        chunks = predictions.whitened_chunks(self._census, self._whitened)
        return np.asarray(sum(predictions.shares(chunk, beta, effects) for chunk in chunks))

    @cached_property
    def _informative_areas(self) -> tuple[int, int]:
        return separation.informative_areas(self.layout.design, self.layout.area, self._outcomes)

    @property
    def _power_tail(self) -> bool:
        return bool(self.settings["area_effect"] and self.prior.rate == 0)

    def tails(self) -> Tails:
        if not self._power_tail:
            return Tails()
        areas, free = self._informative_areas
        return Tails.of_areas(areas - free, self.prior, np.zeros(len(self.rows), bool))

    def _fewest_areas(self, free: int) -> int:
        """With both outcomes, for a proper posterior."""
        return int(np.floor(free - 2 * float(np.asarray(self.prior.shape)))) + 1

    def check_posterior(self) -> None:
        if self._power_tail:
            areas, free = self._informative_areas
            if areas < self._fewest_areas(free):
                raise InputError(
                    f"The posterior under prior={self.settings['prior']!r} is improper: {areas} area(s) "
                    "have both outcomes in a way that the covariates do not explain, and it takes "
                    f"{self._fewest_areas(free)}. Set prior='half-normal', or area_effect=False."
                )
        effect = self.arrays.get("squares", self.arrays["size"]).sum() / self.arrays["size"].sum()
        if self.data.dispersion is None and not 1 / _NOTABLE_DESIGN_EFFECT < effect < _NOTABLE_DESIGN_EFFECT:
            warn(
                f"The weighted likelihood counts the sample as {effect:.3g} times its effective size, so the "
                f"posterior is too {'narrow' if effect > 1 else 'wide'}. The errors of fit() allow for "
                "the weights, and so does errors='population'."
            )

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        return self._sampler(self.layout, dtype, varying)

    def _sampler(self, layout: Layout, dtype: str, varying: bool) -> Sampler:
        fewest = 0
        if varying and self._power_tail:
            _, free = separation.informative_areas(layout.design, layout.area, 0 * layout.area)
            fewest = self._fewest_areas(free)
        cells = layout.area, layout.population.area
        single = (False, False) if self.further else tuple(map(at_most_one_cell, cells))
        own = layout is self.layout  # a sample of a population has few of the layout's cells
        layers = Layers(*(layers_for(area, len(self.rows)) for area in cells)) if own else Layers()
        return self.tuned_sampler(dtype, posterior, single, fewest, layers)

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        fault = None
        if self.settings["area_effect"] and not mixed_areas(self.data.data).any():
            fault = "No area has both outcomes in its sample"
        elif self.settings["area_effect"] and separation.explains_areas(self.layout.design, self.layout.area):
            fault = "The formula already gives each sampled area its own level"
        if fault:
            raise InputError(
                f"{fault}, so the area variance cannot be estimated. Set area_effect=False, or use sample() "
                "with prior='half-normal'."
            )
        return super().method(name, options)

    def named(self, method: str, columns: dict[str, Any], *others: Any, **parts: Any) -> Fit:
        totals = {
            "total": self._census.size * columns["estimate"],
            "total_se": self._census.size * columns["se"],
        }
        if method == "mcmc" and self.data.dispersion is not None:
            parts["arrays"] |= {"cell_dispersion": self.data.dispersion}
        return super().named(method, columns | totals, *others, **parts)

    def view_of_units(self, units: pd.DataFrame) -> View:
        area, name = self.rows_of_units(units), self.settings["weights"]
        matrix = self._design.matrix_for(units, np.arange(1, len(units) + 1), noun="unit")
        weights = (
            np.ones(len(area))
            if name is None
            else read_weights(units, name, self.rows["area"].to_numpy()[area])
        )
        codes = self.further.codes(units)
        (cell, first), scaling = (
            cells_of(area, np.column_stack([matrix, codes])),
            self.settings["weight_scaling"],
        )
        even = np.allclose(weights, 1 if scaling == "raw" else weights.mean(), rtol=1e-12, atol=0)
        whole = self.layout._replace(
            answered=None,
            cell=cell.astype(np.int32),
            survey_weights=weights,
            weights=None,
            design=self._whitened.apply(matrix[first]),
            area=area[first],
        )
        if whole.structure is not None:
            placement = self.further.placement(matrix[first], codes[first])
            whole = whole._replace(structure=whole.structure._replace(placement=placement))
        frame = Frame(whole, None if even else scaling)
        return View(of_units, frame, lambda name, dtype: self._sampler(whole, dtype, varying=True))

    def area_design(self) -> np.ndarray:
        weight, design, area = self.layout.population
        means = segment_sum(weight[:, None] * design, area, len(self.rows))
        return np.linalg.solve(self.layout.to_coefficients.T, means.T).T

    def parameters(self, given: Any) -> Parameters:
        values = read_parameters(given, self.labels)
        beta = np.linalg.solve(self.layout.to_coefficients, values["beta"])
        return Parameters(beta, values.get("area_variance", 0.0), self.further.values(values))

    def draw(self, layout: Layout, parameters: Parameters, seed: int) -> Sample:
        """Its truth is the mean of p, whatever the errors are of."""
        if self._census.held:
            return super().draw(layout._replace(size=None), parameters, seed)
        effects, responses = on_host(respond, HostSource(checked_seed(seed)), layout, parameters)
        effects = effects.local[:, 0] if self.further else effects
        return on_host(layout.sample, self.proportions(parameters.beta, effects), responses)

    def table_of(self, sample: Sample) -> pd.DataFrame:
        require_writable(self.table, self.response, self.settings)
        return self.table.assign(
            **{self.response: sample.records.astype(int), "truth": sample.truth[self._area]}
        )

    def further_data(self) -> dict[str, Any]:
        return {"population sizes": self._census.size, "population means": self.area_design().T}
