"""The candidate terms of a search, over the areas in the fit."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.selection import _terms
from sae_jax.analysis.selection._result import Selection
from sae_jax.data.formula_syntax import parse_formula
from sae_jax.errors import InputError, collected, listing
from sae_jax.models.base import prepared
from sae_jax.models.fay_herriot.model import FayHerriot
from sae_kernels.selection.steps import COLLINEAR

Chosen = frozenset[int]  # positions among the terms
_SPARE_AREAS = 3  # with fewer, the posterior under the flat prior is improper


class Candidates:
    """Terms, with their columns and the rules for choosing among them."""

    def __init__(self, model: Any, data: Any, keep: str | Iterable[str], keywords: dict[str, Any]) -> None:
        model, formula = _model(model, data, keywords)
        self.model = prepared(model)
        if self.model.remeasured or self.model.settings["area_effect"] != "normal":
            raise InputError(
                "The searches take normal area effects and exact covariates. Choose the covariates without "
                "area_effect and covariate_variance, and then fit the model with them."
            )
        left, right = parse_formula(formula)
        if not len(right.terms):
            raise InputError(f"The formula {formula!r} has no candidates on its right side.")
        self.response = _terms.label(left.terms[0])
        self.names = [_terms.label(term) for term in right.terms]
        self._factors = factors = [_terms.factors(term) for term in right.terms]
        self.intercept = frozenset() in factors
        #: For each term, those that must be in before it is.
        self.margins = [frozenset(i for i, low in enumerate(factors) if low < high) for high in factors]
        self.ids = self.model.rows["area"].to_numpy()
        matrix, self._spans = _terms.encode(self.response, factors, self.model.table, self.ids)
        self.observed = self.model.rows["in_sample"].to_numpy()
        self.value, self.variance = (self.model.arrays[name][self.observed] for name in ("value", "variance"))
        self.areas = len(self.value)
        self.most_columns = self.areas - _SPARE_AREAS
        self.matrix = unit_columns(matrix[self.observed], centre=self.intercept)
        if self.intercept:
            self.matrix[:, list(self._spans[factors.index(frozenset())])] = self.areas**-0.5
        self.forced = self._forced([keep] if isinstance(keep, str) else list(keep))
        self.free = [term for term in range(len(factors)) if term not in self.forced]
        self._check_start()

    def _forced(self, keep: list[str]) -> Chosen:
        wanted = {frozenset[str]()} if self.intercept else set()
        for text in keep:
            written = f"`{text}`" if f"`{text}`" in self.names else text
            terms = {_terms.factors(term) for term in parse_formula(f"y ~ 0 + {written}")[1].terms}
            if not terms.issubset(self._factors):
                raise InputError(
                    f"keep names {text!r}, which is not in the formula. Its terms are {listing(self.names)}."
                )
            wanted |= terms
        forced = [self._factors.index(term) for term in wanted]
        return frozenset(forced).union(*(self.margins[term] for term in forced))

    def _check_start(self) -> None:
        if (needed := max(len(self.columns(self.forced)), 1) + _SPARE_AREAS) > self.areas:
            raise InputError(
                f"Too few areas: {self.areas} are in the fit, and the search takes at least {needed}. "
                "Add areas, or name fewer terms in keep."
            )
        if self._extended(np.empty((self.areas, 0)), self.columns(self.forced)) is None:
            raise InputError(
                f"The kept terms {listing(self.labels(self.forced))} are collinear over the areas in the "
                "fit. Name fewer terms in keep."
            )
        if np.linalg.norm(self.residual(self.forced)) <= 1e-12 * np.linalg.norm(self.value):
            raise InputError(f"{self.response} has no variation left for the candidates to explain.")

    def columns(self, chosen: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(self._spans[term] for term in chosen))

    def own_columns(self, term: int) -> frozenset[int]:
        """The columns that a term adds to its margins."""
        return self._spans[term] - self.columns(self.margins[term])

    def directions(self, term: int) -> np.ndarray:
        """An orthonormal basis of a term's own columns, once centred."""
        block = unit_columns(self.matrix[:, sorted(self.own_columns(term))], centre=True)
        basis, lengths, _ = np.linalg.svd(block, full_matrices=False)
        return basis[:, lengths**2 > COLLINEAR]

    def residual(self, chosen: Iterable[int], root_weight: Any = 1.0) -> np.ndarray:
        """The weighted residuals of least squares on some terms."""
        x = (self.matrix[:, sorted(self.columns(chosen))].T * root_weight).T
        y = self.value * root_weight
        return y - x @ np.linalg.lstsq(x, y)[0]

    def estimable(self, order: Iterable[int], most_columns: int) -> Chosen:
        """The forced terms, then in turn each one with its margins, unless collinear or one too many."""
        chosen, inside = self.forced, self.columns(self.forced)
        basis = np.linalg.qr(self.matrix[:, sorted(inside)])[0]
        for term in order:
            group = self.margins[term] | {term}
            new = self.columns(group) - inside
            if not new or len(inside | new) > most_columns:
                continue
            if (wider := self._extended(basis, new)) is not None:
                chosen, inside, basis = chosen | group, inside | new, wider
        return chosen

    def _extended(self, basis: np.ndarray, columns: frozenset[int]) -> np.ndarray | None:
        """An orthonormal basis with further columns, or None if they are collinear."""
        block = self.matrix[:, sorted(columns)]
        for _ in range(2):  # the second pass takes out the rounding of the first
            block = block - basis @ (basis.T @ block)
        added, triangle = np.linalg.qr(block)
        return np.hstack([basis, added]) if (np.diag(triangle) ** 2 > COLLINEAR).all() else None

    def labels(self, chosen: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[term] for term in sorted(chosen) if self._factors[term])

    def result(
        self, method: str, chosen: Chosen, path: pd.DataFrame, correlated: pd.DataFrame | None = None
    ) -> Selection:
        if not chosen:
            raise InputError("No candidate can be chosen, and the formula has no intercept. Give it one.")
        terms = self.labels(chosen)
        right = " + ".join(terms if self.intercept else ("0", *terms)) or "1"
        title = f"{method}, over {self.areas:,} areas"
        warnings = tuple(dict.fromkeys([*self.model.warnings, *collected()]))
        return Selection(title, f"{self.response} ~ {right}", terms, path, warnings, correlated)


def _model(model: Any, data: Any, keywords: dict[str, Any]) -> tuple[FayHerriot, str]:
    """A model that has read the survey, and the formula of the candidates."""
    if isinstance(model, FayHerriot):
        if given := [*(["data"] if data is not None else []), *keywords]:
            raise InputError(f"A model brings its own data and options: drop {listing(given)}.")
        return model, prepared(model).settings["formula"]
    if not isinstance(model, str) or data is None:
        raise InputError("Give a FayHerriot model, or a formula with its data and FayHerriot's keywords.")
    response = _terms.label(parse_formula(model)[0].terms[0])
    return FayHerriot(f"{response} ~ 1", data, **keywords), model


def unit_columns(matrix: np.ndarray, centre: bool) -> np.ndarray:
    """Columns of length 1, or of zeros where centring leaves only rounding."""
    centred = matrix - matrix.mean(axis=0) if centre else matrix
    length = np.linalg.norm(centred, axis=0)
    return centred / np.where(length > 1e-12 * np.linalg.norm(matrix, axis=0), length, np.inf)


def probability(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be a probability above 0, such as 0.05; not {value!r}.")
    return float(value)
