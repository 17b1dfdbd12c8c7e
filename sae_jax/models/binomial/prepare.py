"""From a table of direct proportions to the arrays of the binomial model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.checked import positive_column
from sae_jax.data.columns import DESIGN_N, refuse
from sae_jax.data.whitening import whiten, whiten_matrix
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.binomial.options import BINOMIAL
from sae_jax.models.counts import separation
from sae_jax.models.counts.prepare import Counts
from sae_jax.models.definition import ERROR_COLUMNS
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import plain, variance_prior
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Sampler, View, on_host, rows_of
from sae_jax.models.tails import Tails, tail_power
from sae_kernels.core.model import Drawn, Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.counts.binomial import (
    FORM,
    Layout,
    Parameters,
    design_effect,
    effective_sizes,
    posterior,
    resized,
)
from sae_kernels.counts.model import mixed_areas

_COEFFICIENT_SCALE = 2.5  # of the normal prior on each whitened coefficient
_SOURCES = (*ERROR_COLUMNS, "effective_n")


class PreparedBinomial(Counts):
    definition = BINOMIAL

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        neighbours = options.pop("neighbours")
        self.settings = settings = plain(**options)
        self.further = further = Further(settings, neighbours)
        _check_options(settings)
        self.prior, self.keeps_errors = variance_prior(settings["prior"]), settings["effective_n"] is not None
        ids, design = self.read_areas(data)
        further.read_terms(design, self.table, slopes=False)
        self._design, labels, direct = design, ids.to_numpy(), design.response
        fault = f"Binomial needs proportions, but column {self.response!r} is outside [0, 1]"
        refuse((direct < 0) | (direct > 1), labels, fault, "Divide percentages by 100, and counts by n.")
        n, effective = self._sample_sizes(direct, labels)
        left = n
        if effective is None and DESIGN_N in self.table:
            left = positive_column(self.table, DESIGN_N, "from sae.direct", labels, n > 0)
        variance = self._variances(direct, n, left, effective, labels)
        self.sample = Sample(np.nan * direct, direct, variance)
        self.labels = parameter_labels(design.names, *further.parameters("area_variance"))
        everywhere, structure = (
            np.ones(len(ids), bool),
            further.of_areas(design, self.table, ids, n > 0, relative=False),
        )
        whiten(design, n > 0, labels)  # which checks the sampled areas; the prior must not depend on them
        whitened = whiten_matrix(design.matrix, design.names, everywhere)
        size, prior = self._population_sizes(n, labels), Prior(self.prior, _COEFFICIENT_SCALE**-2)
        self.layout = Layout(
            FORM,
            everywhere,
            n,
            left,
            effective,
            size,
            whitened.matrix,
            whitened.to_coefficients,
            prior,
            structure,
        )
        self.standardise()
        total, effective, _, index, _ = self.data.data.cells
        sizes = {"n": n if (n % 1).any() else n.astype(int)} if settings["n"] else {}
        sizes |= {"effective_n": effective} | ({} if size is None else {"population_size": size})
        self.rows = rows_of(ids, direct, np.sqrt(self.sample.variance), n > 0, **sizes)
        self.arrays = {"total": total, "size": effective, "area_index": index, "design": design.matrix}
        self.arrays["fraction"] = 0 * n if size is None else n / size

    def _sample_sizes(self, direct: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The respondents, who are 0 outside the fit, and any effective sizes that are given."""
        role = "effective_n" if self.settings["n"] is None else "n"
        name, given = self.settings[role], ~np.isnan(direct)
        n = columns.numbers(self.table, name, role, labels)
        refuse(
            given & ~(n >= 0), labels, f"Column {name!r} ({role}) is missing or negative", "Give the sizes."
        )
        if (odd := np.where(given, n == 0, n > 0)).any():
            warn(
                f"Area(s) {listing(labels[odd], 20)} have a sample in column {name!r} or an estimate in "
                f"{self.response!r}, but not both. They are predicted from the model, with in_sample false."
            )
        n, name = np.where(given, n, 0), self.settings["effective_n"]
        return n, None if name is None else positive_column(self.table, name, "effective_n", labels, n > 0)

    def _variances(
        self, direct: np.ndarray, n: np.ndarray, left: np.ndarray, effective: Any, labels: np.ndarray
    ) -> np.ndarray:
        if effective is not None:
            return np.asarray(direct * (1 - direct) / np.where(n > 0, effective, np.nan))
        errors = {key: self.settings[key] for key in (*ERROR_COLUMNS, "moe_level")}
        variance, name = columns.sampling_variances(self.table, direct, labels, **errors)
        effect = on_host(design_effect, direct, variance, n, left)
        if np.isnan(effect) and DESIGN_N not in self.table:
            warn(
                f"No area has both outcomes and a sampling error above 0 in column {name!r}, so the design "
                "effect is taken as 1. If the sample is weighted or clustered, give effective_n."
            )
        elif effect > n.max():
            warn(
                f"Column {name!r} gives a design effect of {effect:.3g}, more than any area has respondents. "
                "Check that it holds the errors of proportions, and not of percentages or counts."
            )
        return variance

    def _population_sizes(self, n: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
        if (name := self.settings["population_size"]) is None:
            return None
        size = columns.numbers(self.table, name, "population_size", labels)
        fault = f"Column {name!r} (population_size) is missing, or below 1 or the number of respondents,"
        refuse(~(size >= np.maximum(n, 1)), labels, fault, "Give each area's number of people.")
        return size

    @property
    def _mixed(self) -> int:
        return int(mixed_areas(self.data.data).sum())

    @property
    def _fewest_areas(self) -> int:
        """With both outcomes, for a proper posterior. The others keep their likelihood as A grows."""
        return int(max(np.floor(-2 * tail_power(0, self.prior)) + 1, 0))

    def tails(self) -> Tails:
        return Tails({"area_variance": tail_power(self._mixed, self.prior)})

    def check_posterior(self) -> None:
        if self._mixed < self._fewest_areas:
            raise InputError(
                f"The posterior under prior={self.settings['prior']!r} is improper: {self._mixed} area(s) "
                f"have both outcomes, and it takes {self._fewest_areas}. Leave prior at its default."
            )

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        return self.tuned_sampler(dtype, posterior, self._fewest_areas)

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        (total, size, basis, *_), used = self.data.data.cells, self.data.data.sampled
        if not self._mixed or used.sum() <= basis.shape[1]:
            fault = "There are no more sampled areas than coefficients" if self._mixed else ""
            raise InputError(
                f"{fault or 'No area has both outcomes in its sample'}, so the area variance cannot be "
                "estimated. Use sample() (--method mcmc), whose prior bounds it."
            )
        outcomes, cure = (
            separation.outcomes(total, size)[used],
            " Or use sample(), whose prior keeps it finite.",
        )
        separation.refuse_separation(self._design, self._design.matrix[used], basis[used], outcomes, cure)
        return super().method(name, options)

    def view_of_areas(self, n: np.ndarray) -> View:
        """Effective sizes are those of one sample, so new samples give their own by their variances."""
        simple = self.settings["n"] == self.settings["effective_n"]
        return View(resized, self.layout._replace(effective=self.layout.n if simple else None))

    def with_sizes(self, table: pd.DataFrame, sample: Sample, drawn: Drawn) -> pd.DataFrame:
        if (name := self.settings["effective_n"]) is None:
            return table.assign(**{DESIGN_N: drawn.design_n})
        sizes = on_host(effective_sizes, *resized(sample, drawn, self.layout._replace(effective=None)))
        return table.assign(**{name: sizes})

    def further_data(self) -> dict[str, Any]:
        return {DESIGN_N: self.layout.design_n}

    def parameters(self, given: Any) -> Parameters:
        values = read_parameters(given, self.labels)
        logit, others = self.arrays["design"] @ values["beta"], self.further.values(values)
        return Parameters(logit, values["area_variance"], self.arrays["size"], others)

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        dropped = _SOURCES if changes.keys() & set(_SOURCES) else ()
        return {name: value for name, value in super().keywords(changes).items() if name not in dropped}


def _check_options(settings: dict[str, Any]) -> None:
    given = [f"`{key}`" for key in _SOURCES if settings[key] is not None]
    if len(given) != 1:
        raise InputError(
            "Name exactly one of `variance`, `se`, `moe`, `cv` and `effective_n`; got "
            f"{' and '.join(given) or 'none'}. For a simple random sample, effective_n is the column of n."
        )
    if settings["n"] is None and (settings["effective_n"] is None or settings["population_size"] is not None):
        needs = given[0] if settings["effective_n"] is None else "`population_size`"
        raise InputError(f"{needs} needs `n`, the column of the numbers of respondents.")
