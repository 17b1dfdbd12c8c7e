"""From a formula and a frame to the response and the design matrix. No row is ever dropped."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.data import limits
from sae_jax.data.columns import column, naming, numbers, parse_cells, quoted, refuse
from sae_jax.data.comparisons import check_comparisons, spelt_as, unanswered
from sae_jax.data.covariates import covariate
from sae_jax.data.design_size import check_width
from sae_jax.data.formula_syntax import EXTRA_TRANSFORMS, Side, first_line, parse_formula
from sae_jax.data.marks import TRUTHS
from sae_jax.errors import InputError


class _Encoded(NamedTuple):
    matrix: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    categories: dict[str, np.ndarray]
    spec: Any  # formulaic's ModelSpec, or None where the columns are plain products


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays of a formula, with a row for each row of the frame.

    Attributes:
        response: The left side, NaN where it is missing.
        response_name: The column or expression on the left side.
        matrix: The right side, (rows, columns), all finite.
        names: The names of the columns of ``matrix``.
        terms: The columns of ``matrix`` that belong to each term; the intercept's label is ``"1"``.
        variables: The columns of the frame that the right side reads.
        categories: Each row's level of each categorical factor.
    """

    response: np.ndarray
    response_name: str
    matrix: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    variables: tuple[str, ...]
    categories: dict[str, np.ndarray] = field(repr=False)
    _side: Side = field(repr=False)
    _numeric: dict[str, bool] = field(repr=False)
    _spec: Any = field(repr=False)

    def matrix_for(self, other_frame: pd.DataFrame, labels: np.ndarray, *, noun: str = "area") -> np.ndarray:
        """Encode new rows with this design's levels, centres and knots."""
        columns = {
            name: covariate(other_frame, name, self._side, labels, noun, numeric)
            for name, numeric in self._numeric.items()
        }
        return _encode(self._side, columns, labels, noun, self._spec).matrix


def build_design(formula: str, frame: pd.DataFrame, labels: np.ndarray, *, noun: str = "area") -> Design:
    """Evaluate a formula on a frame. It sees columns and transforms, and none of the caller's names."""
    left, right = parse_formula(formula)
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    response = _response(left, frame, labels, noun)
    columns = {name: covariate(frame, name, right, labels, noun) for name in right.variables}
    for name, literals in right.literals.items():
        check_comparisons(column(frame, name, "formula"), columns[name], literals, response=False)
    check_width(right.terms, columns, len(frame))
    encoded = _encode(right, columns, labels, noun)
    if encoded.terms:
        widest = max(encoded.terms, key=lambda t: len(encoded.terms[t]))
        limits.check_design(len(frame), len(encoded.names), widest)
    return Design(
        response=response,
        response_name=left.terms[0].factors[0].expr,
        matrix=encoded.matrix,
        names=encoded.names,
        terms=encoded.terms,
        variables=right.variables,
        categories=encoded.categories,
        _side=right,
        _numeric={name: _is_numeric(values) for name, values in columns.items()},
        _spec=encoded.spec,
    )


def _is_numeric(values: Any) -> bool:
    return values.dtype.kind in "fiub"


def _response(left: Side, frame: pd.DataFrame, labels: np.ndarray, noun: str) -> np.ndarray:
    factor = left.terms[0].factors[0]
    if factor.eval_method.value == "lookup":
        return numbers(frame, factor.expr, "formula", labels, noun=noun)
    columns = {}
    missing = np.zeros(len(frame), dtype=bool)
    for name in left.variables:
        series, literals = column(frame, name, "formula"), left.literals.get(name, ())
        cells = spelt_as(series, literals) if left.is_textual(name) else series.to_numpy()
        is_text = not _is_numeric(series) and name not in left.arithmetic and _is_text(cells, literals)
        if left.is_textual(name) or is_text:
            absent = unanswered(cells, literals)
        else:
            cells = numbers(frame, name, "formula", labels, noun=noun, amounts=name not in left.matched)
            absent = np.isnan(cells)
        if literals:
            check_comparisons(series, cells[~absent], literals, response=True)
        columns[name], missing = cells, missing | absent
    check_width(left.terms, columns, len(frame))
    encoded = _materialize(left.terms, columns, labels, noun)
    if encoded.categories or encoded.matrix.shape[1] != 1:
        raise InputError(f"The left side, {factor.expr}, must give one number for each {noun}.")
    response = np.where(missing, np.nan, encoded.matrix[:, 0])
    cure = f"Correct {quoted(left.variables)} there, leave the cells empty, or change the expression."
    fault = f"The left side, {factor.expr}, is infinite or undefined"
    refuse(~missing & ~np.isfinite(response), labels, fault, cure, noun)
    return response


def _is_text(cells: np.ndarray, literals: tuple[Any, ...]) -> bool:
    """Whether a column holds words, or is compared with them. TRUE and FALSE are numbers."""
    distinct = pd.unique(cells).astype(object)
    values, unreadable = parse_cells(distinct)
    words = any(str(cell).strip().lower() not in TRUTHS for cell in distinct[unreadable])
    return any(isinstance(each, str) for each in literals) or bool(words and np.isnan(values).all())


def _encode(side: Side, columns: dict[str, Any], labels: np.ndarray, noun: str, spec: Any = None) -> _Encoded:
    encoded = _plain_products(side.terms, columns, len(labels)) if spec is None else None
    if encoded is None:
        encoded = _materialize(side.terms if spec is None else spec, columns, labels, noun)
    invalid = ~np.isfinite(encoded.matrix)
    if invalid.any():
        term, indices = next((t, list(i)) for t, i in encoded.terms.items() if invalid[:, list(i)].any())
        raise InputError(
            f"The term {term} is infinite or undefined for "
            f"{naming(labels, invalid[:, indices].any(axis=1), noun)}. Correct the covariate there, or "
            "change the transform (log needs positive values, and log1p allows zeros)."
        )
    return encoded


def _plain_products(terms: Any, columns: dict[str, Any], rows: int) -> _Encoded | None:
    """What formulaic gives where each term is the intercept or a product of numeric columns; else None."""
    matrix = np.ones((rows, len(terms)))
    names = []
    for index, term in enumerate(terms):
        factors = [(factor.eval_method.value, factor.expr) for factor in term.factors]
        if factors == [("literal", "1")]:
            names.append("Intercept")
            continue
        if not all(method == "lookup" and _is_numeric(columns[name]) for method, name in factors):
            return None
        with np.errstate(all="ignore"):
            for _, name in factors:
                matrix[:, index] *= columns[name]
        names.append(":".join(name for _, name in factors))
    return _Encoded(matrix, tuple(names), {str(term): (i,) for i, term in enumerate(terms)}, {}, None)


def _materialize(terms: Any, columns: dict[str, Any], labels: np.ndarray, noun: str) -> _Encoded:
    """Evaluate terms, or the ModelSpec of an earlier evaluation, with formulaic."""
    from formulaic import ModelSpec
    from formulaic.materializers import PandasMaterializer

    data = pd.DataFrame(columns, index=pd.RangeIndex(len(labels)))
    materializer = PandasMaterializer(data, context=EXTRA_TRANSFORMS)
    spec = terms if isinstance(terms, ModelSpec) else ModelSpec(terms, na_action="ignore", output="numpy")
    try:
        # What these would warn of, unknown levels and undefined values, is refused by name afterwards.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            result = materializer.get_model_matrix(spec)
            matrix = np.array(result, dtype=np.float64, order="C")
    except MemoryError:
        raise
    except Exception as error:  # a transform can raise anything
        text = [name for name, values in columns.items() if not _is_numeric(values)]
        hint = f" Column(s) {quoted(text)} hold text or categories." if text else ""
        hint += " Write a power as x**z." * ("xor" in str(error))
        raise InputError(f"The formula cannot be evaluated: {first_line(error)}.{hint}") from error
    if matrix.ndim != 2 or len(matrix) != len(labels):
        raise InputError(f"Each term of the formula must give one value for each {noun}.")
    spec = result.model_spec
    categories = {}
    for name, factor in materializer.factor_cache.items():
        if factor.metadata.kind.value == "categorical":
            categories[name] = np.asarray(factor.values.__wrapped__)
            levels = spec.encoder_state.get(name, (None, {}))[1].get("categories")
            if levels is not None:
                _refuse_unknown_levels(name, categories[name], levels, labels, noun)
    indices = {str(term): tuple(each) for term, each in spec.term_indices.items()}
    return _Encoded(matrix, tuple(spec.column_names), indices, categories, spec)


def _refuse_unknown_levels(
    name: str, values: np.ndarray, levels: list[Any], labels: np.ndarray, noun: str
) -> None:
    unknown_levels = set(pd.unique(values)).difference(levels)
    if unknown_levels:
        unknown = pd.Series(values).isin(unknown_levels).to_numpy()
        raise InputError(
            f"{name} has the level(s) {quoted(values[unknown])} for {naming(labels, unknown, noun)}, and "
            f"the model knows only {quoted(levels)}. Merge them with a known level, or remove those rows. "
            "Levels that look alike must also be of one type, numbers or text."
        )
