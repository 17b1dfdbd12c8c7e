"""From a table of counts to the arrays of the Poisson model."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of, positive_number
from sae_jax.data.columns import naming, numbers, quoted, refuse
from sae_jax.data.formulas import Design
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, warn
from sae_jax.models.counts.prepare import Counts
from sae_jax.models.counts.results import warn_of_dispersion
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import area_prior, is_flat, plain
from sae_jax.models.parameters import named_values, parameter_labels, read_parameters
from sae_jax.models.poisson.options import POISSON
from sae_jax.models.prepared import Sampler, View, rows_of, unchanged
from sae_jax.models.tails import Tails
from sae_kernels.core.model import Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.counts.data import Form
from sae_kernels.counts.poisson import Layout, Parameters, posterior

_RARE, _FEW = 0.02, 25  # a rate, and an expected count about which a population's own varies by a fifth


class PreparedPoisson(Counts):
    definition = POISSON
    keeps_errors = True

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        neighbours = options.pop("neighbours")
        self.settings = settings = plain(**options)
        self.further = further = Further(settings, neighbours)
        flags = (one_of(settings[name], name, (True, False)) for name in ("area_effect", "overdispersion"))
        form = Form("poisson", *flags)
        self.prior, name = area_prior(settings["prior"], form.area_effect), settings["exposure"]
        ids, design = self.read_areas(data)
        further.read_terms(design, self.table, slopes=False, area_effect=form.area_effect)
        labels, count, observed = ids.to_numpy(), design.response, ~np.isnan(design.response)
        cure = "Correct the counts, or leave them empty to have them predicted."
        refuse(count < 0, labels, f"Column {self.response!r} is negative", cure)
        exposure = np.ones(len(ids)) if name is None else numbers(self.table, name, "exposure", labels)
        fault = f"Column {name!r} (`exposure`) is missing or not positive"
        refuse(~(exposure > 0), labels, fault, "Give their population sizes, or remove the rows.")
        if name is not None:
            _warn_of_shares(count[observed], exposure[observed], self.response)
        variances = ["area_variance"] * form.area_effect + ["dispersion"] * form.overdispersion
        self.labels = parameter_labels(design.names, *further.parameters(*variances))
        self.labels.pop("dispersion", None)  # it is not drawn
        self._require_areas(observed, len(variances), "with a count", "to fit this model")
        whitened = whiten(design, observed, labels)
        _refuse_separation(design, whitened.matrix, labels)
        self.sample = Sample(np.nan * count, count, count)
        present = np.ones(len(ids), bool)
        self.layout = Layout(
            form, present, exposure, whitened.matrix, whitened.to_coefficients, Prior(self.prior)
        )
        self.standardise()
        self.dispersion = self._estimate_dispersion() if form.overdispersion else 1.0
        if structure := further.of_areas(design, self.table, ids, observed, relative=False):
            self.layout = self.layout._replace(structure=structure)
            self.standardise()
        self.rows = rows_of(ids, count, np.sqrt(self.dispersion * count), observed)
        total, size, _, index, _ = self.data.data.cells
        self.arrays = {"total": total, "size": size, "area_index": index, "design": design.matrix}
        self.arrays["dispersion"] = np.array(self.dispersion)

    def _estimate_dispersion(self) -> float:
        """Under independent area effects, whatever others the model goes on to have."""
        self._pql = self.fitted(Method("pql"))[1]
        if self._pql.dispersion < 1e-12 * np.nanmean(self.sample.direct):
            raise InputError(
                f"The covariates fit {self.response!r} exactly, which leaves no dispersion to "
                "estimate. Set overdispersion=False."
            )
        return float(self._pql.dispersion)

    def _require_areas(self, areas: np.ndarray, spare: int, kind: str, purpose: str, cure: str = "") -> None:
        m, p = int(areas.sum()), len(self.labels["beta"])
        if m < p + spare:
            raise InputError(
                f"Too few areas {kind}: there are {m}, and with {p} coefficient(s) it takes {p + spare} "
                f"{purpose}. Add areas or drop covariates{cure}."
            )

    def check_posterior(self) -> None:
        if self.layout.form.overdispersion:
            if not self._pql.fitted.converged:
                raise InputError("The fit that gives the dispersion did not converge. Drop covariates.")
            warn_of_dispersion(self.data.data, self._pql)
        if self.layout.form.area_effect and is_flat(self.prior):
            # As A grows, an area with a count of 0 keeps a likelihood near ½: only the others bound A.
            purpose = "for the posterior under the flat prior to be proper"
            cure = ", or set prior='half-normal'"
            self._require_areas(self.sample.direct > 0, 3, "with a count above 0", purpose, cure)

    def tails(self) -> Tails:
        count = self.sample.direct
        if not self.layout.form.area_effect:
            return Tails(rows=np.where(np.isnan(count), np.inf, np.nan), logarithm=True)
        return Tails.of_areas((count > 0).sum() - len(self.labels["beta"]), self.prior, np.isnan(count), True)

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        estimated = varying and self.layout.form.overdispersion
        return self.tuned_sampler(dtype, posterior, None if estimated else self.dispersion)

    def view_of_areas(self, n: np.ndarray) -> View:
        return View(unchanged, self.layout)

    def parameters(self, given: Any) -> Parameters:
        given, dispersion = named_values(given), self.dispersion
        if self.layout.form.overdispersion:
            dispersion = positive_number(given.pop("dispersion", dispersion), "dispersion")
        values = read_parameters(given, self.labels)
        log_rate = self.arrays["design"] @ values["beta"]
        variance, others = values.get("area_variance", 0.0), self.further.values(values)
        return Parameters(log_rate, variance, dispersion, self.data.data.sampled, others)

    def simulated(self, given: Any, seed: int) -> pd.DataFrame:
        table, fault = super().simulated(given, seed), "The mean count overflows"
        refuse(np.isinf(table["truth"]), self.rows["area"], fault, "parameters are on the log scale.")
        return table


def _warn_of_shares(count: np.ndarray, exposure: np.ndarray, name: str) -> None:
    """Of counts that look like a part of small populations, and not like events at a low rate."""
    rate = count.sum() / max(exposure.sum(), 1e-300)
    if _RARE < rate < 1 and (count <= exposure).mean() > 0.9 and (rate * exposure < _FEW).mean() > 0.1:
        warn(
            f"Column {name!r} looks like the number of people with some outcome, {rate:.0%} of the exposure. "
            "Poisson's errors are those of the model's mean count, and are too small for the number in a "
            "small population. For that, or for a survey's shares, use Binomial with population_size."
        )


def _refuse_separation(design: Design, whitened: np.ndarray, labels: np.ndarray) -> None:
    """Refuse a direction of β that lowers the mean of some zeros and changes nothing else."""
    count = design.response
    if not (count > 0).any():
        raise InputError(f"Column {design.response_name!r} has no count above 0, so no rate can be fitted.")
    separated = _separated_zeros(whitened, count)
    if not separated.any():
        return
    cause = "The covariates single out areas with only zeros"
    for name, values in design.categories.items():
        empty = separated & ~pd.Index(values).isin(values[(count >= 0) & ~separated])
        if empty.any():
            cause = f"{name} has only zeros at the level(s) {quoted(values[empty])}"
            break
    raise InputError(
        f"{cause} (separation): {design.response_name!r} is 0 for {naming(labels, separated)}, and a "
        "coefficient would be infinite. Merge levels, or drop the covariate."
    )


def _separated_zeros(design: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The zeros whose fitted mean can go to 0 with no loss elsewhere, by a linear programme."""
    separated, zeros, positive = np.zeros(len(count), bool), count == 0, design[count > 0]
    values, directions = np.linalg.eigh(positive.T @ positive)
    free = design[zeros] @ directions[:, values < 1e-13 * values[-1]]
    if free.size:
        from scipy import optimize, sparse

        # Lower as many zeros as possible by 1 or more, and raise none.
        rows, columns = free.shape
        found = optimize.linprog(
            np.r_[np.zeros(columns), -np.ones(rows)],
            A_ub=sparse.hstack([np.where(np.abs(free) < 1e-9, 0, free), sparse.identity(rows)]),
            b_ub=np.zeros(rows),
            bounds=[(None, None)] * columns + [(0, 1)] * rows,
        )
        separated[zeros] = found.success and found.x[columns:] > 0.5
    return separated
