"""The area-level Poisson model (Ardilly, §5)."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of, positive_number
from sae_jax.data import limits
from sae_jax.data.checked import area_ids, refuse
from sae_jax.data.columns import naming, numbers, quoted
from sae_jax.data.formulas import build_design
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, silence, warn
from sae_jax.models import options
from sae_jax.models.base import Model, keeping_warnings, named_values, refuse_reserved_names
from sae_jax.models.counts import classical, sampling
from sae_jax.models.counts.bootstrap import draw_counts
from sae_jax.models.simulated import with_direct
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_kernels.core.priors import Prior
from sae_kernels.counts.data import Cells, Data, Form, Population


class Poisson(Model):
    """Counts y ~ Poisson(θ), with log θ = log exposure + x'β + v and v ~ N(0, A). The estimates are counts.

    Args:
        formula: The count, which need not be whole, and the covariates. A missing count is predicted.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area.
        area: The column of ids; by default the rows are numbered from 0.
        exposure: The column of population sizes; by default 1.
        area_effect: False leaves v out.
        overdispersion: Let the variance be φθ, as it is for weighted counts. ``sample`` then draws from the
            quasi-posterior, in which the log likelihood is divided by the pql estimate of φ.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
    """

    _samplers = ("auto", "nuts")

    @keeping_warnings
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        exposure: str | None = None,
        area_effect: bool = True,
        overdispersion: bool = False,
        prior: str = "flat",
    ) -> None:
        self._settings = settings = options.plain(
            formula=formula,
            area=area,
            exposure=exposure,
            area_effect=area_effect,
            overdispersion=overdispersion,
            prior=prior,
        )
        for name in ("area_effect", "overdispersion"):
            one_of(settings[name], name, (True, False))
        self._prior = options.area_prior(prior, area_effect)
        self._frame = frame = as_frame(data, ids=() if area is None else (area,))
        limits.check_areas(len(frame))
        ids = area_ids(frame, area)
        self._ids = labels = ids.to_numpy()
        self._design = design = build_design(formula, frame, labels)
        count, observed = design.response, ~np.isnan(design.response)
        cure = "Correct the counts, or leave them empty to have them predicted."
        refuse(count < 0, labels, f"Column {design.response_name!r} is negative", cure)
        self._exposure = (
            np.ones(len(ids)) if exposure is None else numbers(frame, exposure, "exposure", labels)
        )
        fault = f"Column {exposure!r} (`exposure`) is missing or not positive"
        refuse(~(self._exposure > 0), labels, fault, "Give their population sizes, or remove the rows.")

        self._labels = {"beta": list(design.names)}
        if area_effect:
            self._labels["area_variance"] = ["area_variance"]
        refuse_reserved_names(self._labels | ({"dispersion": ["dispersion"]} if overdispersion else {}))
        self._rows = pd.DataFrame({"area": ids, "direct": count, "direct_se": np.nan, "in_sample": observed})
        self._require_areas(observed, area_effect + overdispersion, "with a count", "to fit this model")
        self._whitened = whiten(design, observed, labels)
        self._refuse_separation()
        self._counts = self._data = self._set_dispersion(1.0)
        if overdispersion:
            self._estimate_dispersion()

    def _set_dispersion(self, dispersion: float) -> Data:
        """Set what depends on φ, and return the kernels' data with the log likelihood divided by it."""
        count, design = self._design.response, self._whitened.matrix
        observed, index = ~np.isnan(count), np.arange(len(count), dtype=np.int32)
        total, size = np.where(observed, count, 0), np.where(observed, self._exposure, 0)
        self._rows["direct_se"] = np.sqrt(dispersion * count)
        self._arrays = {
            "total": total,
            "size": size,
            "area_index": index,
            "design": self._design.matrix,
            "dispersion": np.array(dispersion),
        }
        fields: tuple[Any, ...] = (
            Form("poisson", self._settings["area_effect"]),
            Cells._make((total / dispersion, size / dispersion, design, index)),
            Population._make((self._exposure, design, index)),
            observed,
            Prior(self._prior),
            self._whitened.to_coefficients,
        )
        return options.cast(Data(*fields), "float64")

    def _estimate_dispersion(self) -> None:
        with silence():  # they are given with the fit or the sample that they concern
            self._pql = classical.fit(self._counts, "pql", self._labels, overdispersion=True)
        if self._pql.dispersion < 1e-12 * np.nanmean(self._design.response):
            raise InputError(
                f"The covariates fit {self._design.response_name!r} exactly, which leaves no dispersion to "
                "estimate. Set overdispersion=False."
            )
        self._data = self._set_dispersion(self._pql.dispersion)

    def _require_areas(self, areas: np.ndarray, spare: int, kind: str, purpose: str, cure: str = "") -> None:
        m, p = int(areas.sum()), len(self._design.names)
        if m < p + spare:
            raise InputError(
                f"Too few areas {kind}: there are {m}, and with {p} coefficient(s) it takes {p + spare} "
                f"{purpose}. Add areas or drop covariates{cure}."
            )

    def _refuse_separation(self) -> None:
        """Refuse a direction of β that lowers the mean of some zeros and changes nothing else."""
        design, count = self._design, self._design.response
        if not (count > 0).any():
            raise InputError(
                f"Column {design.response_name!r} has no count above 0, so no rate can be fitted."
            )
        separated = _separated_zeros(self._whitened.matrix, count)
        if not separated.any():
            return
        cause = "The covariates single out areas with only zeros"
        for name, values in design.categories.items():
            empty = separated & ~pd.Index(values).isin(values[(count >= 0) & ~separated])
            if empty.any():
                cause = f"{name} has only zeros at the level(s) {quoted(values[empty])}"
                break
        raise InputError(
            f"{cause} (separation): {design.response_name!r} is 0 for {naming(self._ids, separated)}, and a "
            "coefficient would be infinite. Merge levels, or drop the covariate."
        )

    def _check_posterior(self) -> list[str]:
        warnings = []
        if self._settings["overdispersion"]:
            if not self._pql.parts["convergence"].converged:
                raise InputError("The fit that gives the dispersion did not converge. Drop covariates.")
            warnings = [warn(message) for message in self._pql.warnings if "dispersion" in message]
        if self._settings["area_effect"] and options.is_flat(self._prior):
            # As A grows, an area with a count of 0 keeps a likelihood near ½: only the others bound A.
            positive, purpose = (
                self._design.response > 0,
                "for the posterior under the flat prior to be proper",
            )
            self._require_areas(positive, 3, "with a count above 0", purpose, ", or set prior='half-normal'")
        return warnings

    def _tails(self) -> Tails:
        count = self._design.response
        if not self._settings["area_effect"]:
            return Tails(rows=np.where(np.isnan(count), np.inf, np.nan), logarithm=True)
        return Tails.of_areas((count > 0).sum() - len(self._design.names), self._prior, np.isnan(count), True)

    def _job(self, sampler: str, dtype: str) -> Job:
        return sampling.job(self._data, dtype)

    def fit(self, method: str = "pql", *, mse: str = "analytic", replicates: int = 200, seed: int = 0) -> Fit:
        """Fit without MCMC.

        Args:
            method: ``"pql"``, restricted pseudo-likelihood, or ``"laplace"``, maximum likelihood by the
                Laplace approximation. Without an area effect both give the GLM.
            mse: ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
        """
        result = classical.fit(
            self._counts,
            method,
            self._labels,
            overdispersion=self._settings["overdispersion"],
            mse=mse,
            replicates=replicates,
            seed=seed,
        )
        warnings = result.warnings + self._unexplained_spread(result.columns["estimate"])
        return self._fit(method, result.columns, result.settings, warnings, **result.parts)

    def _unexplained_spread(self, means: np.ndarray) -> list[str]:
        """Warn where nothing in the model allows for counts that are far more variable than Poisson's."""
        degrees = self._rows["in_sample"].sum() - len(self._design.names)
        if self._settings["area_effect"] or self._settings["overdispersion"] or degrees == 0:
            return []
        with np.errstate(all="ignore"):
            spread = np.nansum((self._design.response - means) ** 2 / means) / degrees
        if spread < 2 + 4 * np.sqrt(2 / degrees):
            return []
        message = (
            f"The counts vary {spread:.3g} times as much as Poisson counts would, so the errors are too "
            "small. Set overdispersion=True or area_effect=True."
        )
        return [warn(message)]

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new counts drawn from the model, and their means θ in ``truth``.

        ``parameters`` is a Fit, or a mapping with ``beta`` or each coefficient, and any ``area_variance``.
        With overdispersion a count is φ·Poisson(θ/φ), where φ is ``dispersion`` or else this model's
        estimate. Missing counts stay missing.
        """
        values, dispersion = self._true_values(parameters)
        rng = np.random.default_rng(checked_seed(seed))
        effects = np.sqrt(values.get("area_variance", 0)) * rng.normal(size=len(self._rows))
        with np.errstate(over="ignore"):
            truth = self._exposure * np.exp(self._design.matrix @ values["beta"] + effects)
        refuse(np.isinf(truth), self._ids, "The mean count overflows", "parameters are on the log scale.")
        counts = np.where(self._rows["in_sample"], draw_counts(rng, truth, dispersion), np.nan)
        return with_direct(self._frame, self._design.response_name, self._settings, truth, counts)

    def _true_values(self, parameters: Any) -> tuple[dict[str, np.ndarray], float]:
        """The parameters of a simulation, and its φ."""
        dispersion = float(self._arrays["dispersion"])
        if self._settings["overdispersion"]:
            parameters = named_values(parameters)
            dispersion = positive_number(parameters.pop("dispersion", dispersion), "dispersion")
        return self._read_parameters(parameters), dispersion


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
