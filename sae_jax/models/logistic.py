"""The unit-level logistic model (Ardilly, §6)."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.data.area_matching import match_areas
from sae_jax.data.census import Census, Chunk
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models import options
from sae_jax.models.base import Model, keeping_warnings, refuse_reserved_names
from sae_jax.models.binary import population as predictions
from sae_jax.models.binary import separation
from sae_jax.models.binary.respondents import cells_of, direct_columns, read_respondents, scaled
from sae_jax.models.counts import classical, sampling
from sae_jax.models.simulated import require_writable
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_kernels.core.priors import Prior
from sae_kernels.counts.data import Cells, Data, Form, Population

_NOTABLE_DESIGN_EFFECT = 1.5


class Logistic(Model):
    """Responses y ~ Bernoulli(p), with logit p = x'β + v and v ~ N(0, A) in each area.

    An area's estimate is the mean of p over its population, and its ``total`` the sum.

    Args:
        formula: The response, 0 or 1, and the covariates, such as ``"unemployed ~ sex + C(age)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each respondent.
        area: The column of ids, in the sample and in the population.
        population: Records or cells with the covariates: a frame, a Parquet file or folder, or a CSV.
        weights: The sample's column of survey weights. They multiply the log likelihood.
        population_weights: The population's column of weights, or of counts if its rows are cells.
        area_effect: False leaves v out.
        weight_scaling: ``"scaled"`` makes the weights sum to the sample size: in each area with an area
            effect, and overall without. ``"raw"`` takes them as they are.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
    """

    _samplers = ("auto", "nuts")

    @keeping_warnings
    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        population: Any,
        weights: str | None = None,
        population_weights: str | None = None,
        area_effect: bool = True,
        weight_scaling: str = "scaled",
        prior: str = "flat",
    ) -> None:
        self._settings = settings = options.plain(
            formula=formula,
            area=area,
            weights=weights,
            population_weights=population_weights,
            area_effect=area_effect,
            weight_scaling=one_of(weight_scaling, "weight_scaling", ("scaled", "raw")),
            prior=prior,
        )
        area_effect = one_of(settings["area_effect"], "area_effect", (True, False))
        self._prior = options.area_prior(prior, area_effect)
        if weights is None and weight_scaling == "raw":
            raise InputError("weight_scaling has no meaning without `weights`.")
        self._respondents = read_respondents(formula, as_frame(sample, ids=(area,)), area, weights)
        frame, ids, design, _ = self._respondents
        self._labels = {"beta": list(design.names)}
        if area_effect:
            self._labels["area_variance"] = ["area_variance"]
        refuse_reserved_names(self._labels)
        self._whitened = whiten(design, np.ones(len(ids), bool), ids.to_numpy(), noun="record")
        self._census = census = Census(population, design, frame, area=area, weights=population_weights)
        self._area = match_areas(ids, census.areas, area)
        direct = direct_columns(self._respondents, self._area, len(census.areas))
        self._rows = pd.DataFrame({"area": census.areas, **direct, "population_size": census.size})
        cells = self._collapse_sample()
        self._population = held = self._hold_population(cells)
        records = Chunk(self._area, self._respondents.weights, design.matrix)
        if message := predictions.disagreement(records, held, self._whitened, design.names):
            warn(message)
        fields: tuple[Any, ...] = (
            Form("binomial", area_effect),
            cells,
            Population._make((held.weight, held.matrix, held.area)),
            direct["in_sample"],
            Prior(self._prior),
            self._whitened.to_coefficients,
        )
        self._data: Any = options.cast(Data(*fields), "float64")

    def _likelihood_weights(self) -> np.ndarray:
        weights, mixed = self._respondents.weights, self._settings["area_effect"]
        if self._settings["weight_scaling"] == "scaled":
            return scaled(weights, self._area if mixed else np.zeros_like(self._area))
        if mixed and weights.mean() > _NOTABLE_DESIGN_EFFECT:
            warn(
                f"The raw weights average {weights.mean():.3g}, so each respondent counts as that many. That "
                "inflates the area variance and undoes the shrinkage: prefer weight_scaling='scaled'."
            )
        return weights

    def _collapse_sample(self) -> Cells:
        design, weights = self._respondents.design, self._likelihood_weights()
        cell, first = cells_of(self._area, design.matrix)
        self._cell, self._weights = cell, weights
        total, size = np.bincount(cell, weights * design.response), np.bincount(cell, weights)
        self._squares = None
        if self._settings["weights"] is not None and not np.allclose(weights, 1, rtol=1e-12, atol=0):
            self._squares = np.bincount(cell, weights**2 * design.response), np.bincount(cell, weights**2)
        area, matrix = self._area[first].astype(np.int32), design.matrix[first]
        self._arrays = {"total": total, "size": size, "area_index": area, "design": matrix}
        self._outcomes = separation.outcomes(total, size)
        separation.refuse_separation(design, matrix, self._whitened.matrix[first], self._outcomes)
        return Cells._make((total, size, self._whitened.matrix[first], area))

    def _hold_population(self, cells: Any) -> Chunk:
        chunks = predictions.whitened_chunks(self._census, self._whitened)
        if self._census.held:
            return predictions.joined(list(chunks))
        probes = predictions.plausible_coefficients(cells.total, cells.size, cells.design)
        few, error = predictions.condense(chunks, len(self._rows), probes)
        self._settings["condensing_error"] = error
        warn(
            f"The population has too many distinct cells to hold. The estimates of fit() use every record; "
            f"their errors, and the draws of sample(), use {len(few.area):,} points that stand for them. At "
            f"plausible coefficients those moved no proportion by more than {error:.1e}."
        )
        return few

    def _proportions(self, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Exactly, from whitened coefficients, whatever the size of the population."""
        chunks: Iterable[Chunk] = [self._population]
        if not self._census.held:
            chunks = predictions.whitened_chunks(self._census, self._whitened)
        return np.asarray(sum(predictions.shares(chunk, beta, effects) for chunk in chunks))

    @cached_property
    def _informative_areas(self) -> tuple[int, int]:
        return separation.informative_areas(self._data.cells.design, self._data.cells.area, self._outcomes)

    def _tails(self) -> Tails:
        if not self._settings["area_effect"] or self._prior.rate != 0:
            return Tails()
        areas, free = self._informative_areas
        return Tails.of_areas(areas - free, self._prior, np.zeros(len(self._rows), bool))

    def _check_posterior(self) -> list[str]:
        warnings, cells = [], self._data.cells
        if self._settings["area_effect"] and self._prior.rate == 0:
            areas, free = self._informative_areas
            tail = areas - free + 2 * float(np.asarray(self._prior.shape))
            if tail <= 0:
                raise InputError(
                    f"The posterior under prior={self._settings['prior']!r} is improper: {areas} area(s) "
                    "have both outcomes in a way that the covariates do not explain, and it takes "
                    f"{int(areas - tail) + 1}. Set prior='half-normal', or area_effect=False."
                )
        if self._squares is not None:
            effect = self._squares[1].sum() / cells.size.sum()
            if not 1 / _NOTABLE_DESIGN_EFFECT < effect < _NOTABLE_DESIGN_EFFECT:
                warnings.append(
                    f"The weighted likelihood counts the sample as {effect:.3g} times its effective size, so "
                    f"the posterior is too {'narrow' if effect > 1 else 'wide'}. The errors of fit() allow "
                    "for the weights."
                )
        return [warn(message) for message in warnings]

    def _job(self, sampler: str, dtype: str) -> Job:
        return sampling.job(self._data, dtype)

    def _fit(
        self,
        method: str,
        columns: dict[str, Any],
        settings: dict[str, Any],
        warnings: list[str],
        **parts: Any,
    ) -> Fit:
        size = self._census.size
        totals = {"total": size * columns["estimate"], "total_se": size * columns["se"]}
        return super()._fit(method, columns | totals, settings, warnings, **parts)

    def _further_arrays(self) -> dict[str, np.ndarray]:
        return {} if self._squares is None else {"squares": self._squares[1]}

    def fit(self, method: str = "pql", *, mse: str = "analytic", replicates: int = 200, seed: int = 0) -> Fit:
        """Fit without MCMC.

        Args:
            method: ``"pql"``, restricted pseudo-likelihood, or ``"laplace"``, maximum likelihood by the
                Laplace approximation. Without an area effect both give the ordinary logistic regression.
            mse: ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
        """
        if self._settings["area_effect"]:
            self._require_area_variance()
        data, squares = (self._data, self._squares) if mse == "bootstrap" else self._padded()
        result = classical.fit(
            data,
            method,
            self._labels,
            mse=mse,
            replicates=replicates,
            seed=seed,
            squares=squares,
            observations=len(self._area),
        )
        columns = result.columns
        if not self._census.held:
            columns = columns | {"estimate": self._proportions(result.beta, result.effects)}
        return self._fit(method, columns, result.settings, result.warnings, **result.parts)

    def _padded(self) -> tuple[Data, Any]:
        """With empty cells up to a round number, so that samples of one design share a compiled fit."""
        cells = self._data.cells
        spare = -len(cells.area) % 2 ** max(len(cells.area).bit_length() - 4, 0)
        total, size, *squares = (np.pad(x, (0, spare)) for x in (*cells[:2], *(self._squares or ())))
        rows = np.minimum(np.arange(len(total)), len(cells.area) - 1)
        cells = Cells._make((total, size, cells.design[rows], cells.area[rows]))
        return self._data._replace(cells=cells), tuple(squares) or None

    def _require_area_variance(self) -> None:
        _, _, basis, area = self._data.cells
        if not len(separation.mixed_areas(area, self._outcomes)):
            fault = "No area has both outcomes in its sample"
        elif separation.explains_areas(basis, area):
            fault = "The formula already gives each sampled area its own level"
        else:
            return
        raise InputError(
            f"{fault}, so the area variance cannot be estimated. Set area_effect=False, or use sample() "
            "with prior='half-normal'."
        )

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with new responses, and the true proportion of each record's area in ``truth``.

        ``parameters`` is a Fit, or a mapping with ``beta`` or each coefficient, and any ``area_variance``.
        """
        frame, _, design, *_ = self._respondents
        values, rng = self._read_parameters(parameters), np.random.default_rng(checked_seed(seed))
        effects = np.sqrt(values.get("area_variance", 0)) * rng.normal(size=len(self._rows))
        log_odds = design.matrix @ values["beta"] + effects[self._area]
        truth = self._proportions(np.linalg.solve(self._whitened.to_coefficients, values["beta"]), effects)
        return self._simulated(rng.logistic(size=len(frame)) < log_odds, truth)

    def _simulated(self, response: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
        frame, _, design, *_ = self._respondents
        require_writable(frame, design.response_name, self._settings)
        return frame.assign(**{design.response_name: response * 1, "truth": truth[self._area]})
