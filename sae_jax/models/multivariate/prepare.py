"""From a table with a row for each area to the arrays of the multivariate model."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data import limits
from sae_jax.data.checked import area_ids
from sae_jax.data.formulas import Design, build_design
from sae_jax.data.random_terms import split_formula
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import Whitened, whiten
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.area_level.posterior import require_areas, warn_of_informative_prior
from sae_jax.models.definition import formulas_in
from sae_jax.models.multivariate.options import MULTIVARIATE
from sae_jax.models.multivariate.survey import read_correlations, read_variances
from sae_jax.models.options import is_flat, plain, stated_prior, variance_prior
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Prepared, Sampler, rows_of
from sae_jax.models.simulated import require_writable
from sae_jax.models.tails import Tails, tail_degrees, tail_power
from sae_kernels.core import collapsed
from sae_kernels.core.model import Method, Sample
from sae_kernels.multivariate.data import Form, Layout, area_effect
from sae_kernels.multivariate.model import Parameters, posterior

_MOST_RESPONSES = 8
_FEWEST_PAIRS = 3  # areas with two responses, from which their correlation can be told


def _formulas(options: dict[str, Any]) -> list[str]:
    formulas = formulas_in(options)
    if not 2 <= len(formulas) <= _MOST_RESPONSES:
        raise InputError(
            f"formulas must list from 2 to {_MOST_RESPONSES} responses, not {len(formulas)}. For one, use "
            "FayHerriot."
        )
    if any(split_formula(formula)[1] for formula in formulas):
        raise InputError(
            "Multivariate cannot have random terms. Take them out, or write C(region) for fixed ones."
        )
    return formulas


def _whitened(design: Design, observed: np.ndarray, labels: np.ndarray) -> Whitened:
    try:
        require_areas(observed.sum(), len(design.names), 1, "to estimate the area variance")
        return whiten(design, observed, labels)
    except InputError as error:
        raise InputError(f"For the response {design.response_name!r}: {error}") from None


def _side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    """(rows, responses, all columns), with each matrix in columns of its own."""
    owner = np.repeat(np.arange(len(matrices)), [matrix.shape[1] for matrix in matrices])
    return np.where(owner == np.arange(len(matrices))[:, None], np.hstack(matrices)[:, None], 0)


class PreparedMultivariate(Prepared):
    definition = MULTIVARIATE
    keeps_errors = True

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        formulas, correlated = _formulas(options), one_of(options["correlated"], "correlated", (True, False))
        lists = {key: list(value) for key, value in options.items() if isinstance(value, tuple | pd.Index)}
        self.settings = settings = plain(
            **options | lists | {"formulas": formulas, "formula": "; ".join(formulas)}
        )
        self.table = self.frame = frame = as_frame(data, ids=(settings["area"],))
        limits.check_areas(len(frame))
        labels = (ids := area_ids(frame, settings["area"])).to_numpy()
        designs = [build_design(formula, frame, labels) for formula in formulas]
        self.responses = responses = [design.response_name for design in designs]
        self.response = ", ".join(responses)
        if len(set(responses)) < len(responses):
            raise InputError(
                f"Each formula must have a response of its own, and they have {listing(responses)}."
            )
        direct = np.column_stack([design.response for design in designs])
        self.observed = observed = ~np.isnan(direct)
        variance = read_variances(frame, direct, responses, labels, settings)
        correlation = read_correlations(frame, variance, responses, labels, settings)
        bases = [_whitened(design, seen, labels) for design, seen in zip(designs, observed.T, strict=True)]

        self.pairs = list(combinations(range(len(responses)), 2)) if correlated else []
        others = {"area_variance": [f"{name}:area_variance" for name in responses]}
        if correlated:
            others["area_correlation"] = [
                f"{responses[a]}:{responses[b]}:area_correlation" for a, b in self.pairs
            ]
        self.labels = parameter_labels(
            [f"{x.response_name}:{name}" for x in designs for name in x.names], **others
        )
        each = ids.repeat(len(responses)).reset_index(drop=True)
        self.rows = rows_of(each, direct.ravel(), variance.ravel() ** 0.5, observed.ravel())
        self.rows.insert(1, "response", responses * len(ids))
        self.arrays = {
            "design": _side_by_side([x.matrix for x in designs]),
            "value": direct,
            "variance": variance,
        }
        self.arrays["correlation"] = correlation
        settings["responses"] = responses

        form, rotation = (
            Form(tuple(len(x.names) for x in designs), correlated),
            np.zeros((len(self.labels["beta"]),) * 2),
        )
        for basis, width, end in zip(bases, form.widths, np.cumsum(form.widths), strict=True):
            rotation[end - width : end, end - width : end] = basis.to_coefficients
        whitened, present = _side_by_side([basis.matrix for basis in bases]), np.ones(len(ids), bool)
        self.sample = Sample(np.nan * direct.ravel(), direct.ravel(), variance.ravel())
        self.layout = Layout(form, present, whitened, rotation, correlation, stated_prior(settings["prior"]))
        if not self.standardise():
            raise InputError(f"Columns {listing(responses)} have no variation that can be modelled.")

    def _unpaired(self) -> list[str]:
        """The correlations that too few areas bear on."""
        counts = [self.observed[:, pair].all(1).sum() for pair in self.pairs]
        named = zip(self.labels.get("area_correlation", ()), counts, strict=True)
        return [name for name, count in named if count < _FEWEST_PAIRS]

    def check_posterior(self) -> None:
        prior, widths = variance_prior(self.settings["prior"]), self.layout.form.widths
        for name, seen, width in zip(self.responses, self.observed.T, widths, strict=True):
            if is_flat(prior):
                purpose = f"for the posterior of {name!r} under the flat prior to be proper"
                require_areas(seen.sum(), width, 3, purpose, ", or set prior='half-normal'")
        warn_of_informative_prior(self.settings["prior"], prior, self.data.scales.min())
        if names := self._unpaired():
            warn(
                f"Fewer than {_FEWEST_PAIRS} areas have both responses of {listing(names)}, so it rests "
                "on its prior."
            )

    def tails(self) -> Tails:
        """Those of the response with the fewest areas stand for all the parameters."""
        prior, contrasts = (
            variance_prior(self.settings["prior"]),
            self.observed.sum(0) - self.layout.form.widths,
        )
        power, degrees = tail_power(contrasts.min(), prior), [tail_degrees(each, prior) for each in contrasts]
        return Tails(
            {"area_variance": power}, {"beta": 2 * power}, np.where(self.observed, np.nan, degrees).ravel()
        )

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        job = Job(collapsed.kernel, None, 2 * len(self.rows), 50, frozenset({"area_variance"}))
        return Sampler(job, posterior, (), collapsed.Tuned.padded)

    @property
    def fits_on_host(self) -> bool:
        return True

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        if names := self._unpaired():
            raise InputError(
                f"Fewer than {_FEWEST_PAIRS} areas have both responses of {listing(names)}, so it cannot be "
                "estimated. Set correlated=False."
            )
        return Method(one_of(name, "method", self.methods)), {}

    def parameters(self, given: Any) -> Parameters:
        values, effect = read_parameters(given, self.labels), area_effect(len(self.responses), True)
        correlations = values.get("area_correlation", np.zeros(len(effect.correlations)))
        root = effect.root(
            dict(zip(effect.parameters, [*values["area_variance"], *correlations], strict=True))
        )
        if not np.isfinite(root).all():
            raise InputError(
                f"No correlation matrix has these values of {listing(self.labels['area_correlation'])}."
            )
        return Parameters(self.arrays["design"] @ values["beta"], root, self.arrays["variance"])

    @property
    def truths(self) -> list[str]:
        return [f"{name}_truth" for name in self.responses]

    def table_of(self, sample: Sample) -> pd.DataFrame:
        """New variances keep the correlations of the sampling errors."""
        for formula, response in zip(self.settings["formulas"], self.responses, strict=True):
            require_writable(self.table, response, {"formula": formula}, self.truths)
        truth, direct = (x.reshape(self.observed.shape).T for x in sample[:2])
        new = dict(zip([*self.responses, *self.truths], [*direct, *truth], strict=True))
        if sample.variance is not None:
            spreads = np.sqrt(sample.variance.reshape(self.observed.shape)).T
            names, values = (
                (self.settings["se"], spreads)
                if self.settings["se"]
                else (self.settings["variance"], spreads**2)
            )
            new |= dict(zip(names, values, strict=True))
            for name, (a, b) in zip(
                self.settings["covariance"] or (), combinations(range(len(spreads)), 2), strict=False
            ):
                new[name] = self.arrays["correlation"][:, a, b] * spreads[a] * spreads[b]
        return self.table.assign(**new)

    def further_data(self) -> dict[str, Any]:
        return {"sampling variances": self.arrays["variance"], "correlation": self.arrays["correlation"]}
