"""The columns of a population that a model reads: in pieces, checked, and encoded as the sample's are."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from sae_jax.data.area_matching import as_text, respelling
from sae_jax.data.batches import batches, is_untyped
from sae_jax.data.cells import as_ids
from sae_jax.data.codes import stray_marks
from sae_jax.data.columns import check_spelling, column, parse_cells, quoted
from sae_jax.data.formulas import Design
from sae_jax.data.marks import TRUTHS
from sae_jax.errors import InputError, listing, silence


class CensusColumns:
    """Of a frame, an Arrow table, a Parquet file or folder, or a CSV.

    ``design`` was built from the frame ``sample``. ``weights`` is the column of each row's weight or count,
    and ``role`` the keyword that names it, if the caller has one. ``groups`` are further columns of ids.
    """

    def __init__(
        self,
        source: Any,
        design: Design,
        sample: pd.DataFrame,
        area: str,
        weights: str | None,
        role: str | None = "population_weights",
        groups: Sequence[str] = (),
    ) -> None:
        _refuse_whole_column_terms(design, sample)
        self._source, self._design, self._area, self._weights = source, design, area, weights
        self._roles = dict.fromkeys([*design.variables, *groups], "formula") | {area: "area"}
        #: All columns but that of the weights.
        self.keys = list(self._roles)
        if weights is not None:
            if not isinstance(weights, str):
                raise InputError(f"`{role}` takes the name of a column, not a {type(weights).__name__}.")
            self._roles[weights] = str(role)
        self._levels = {name: column(sample, name, "formula").drop_duplicates() for name in design.variables}
        self._text = [area, *(name for name, seen in self._levels.items() if seen.dtype.kind not in "fiub")]
        self._text += [name for name in groups if name not in (area, *self._levels)]

    def batches(self, rows: int) -> Iterator[pa.Table]:
        return batches(self._source, self._roles, self._text, rows)

    def ids(self, batch: pa.Table) -> list[Any]:
        """The distinct ones, in order of first appearance."""
        ids = compute.unique(batch[self._area]).to_pylist()
        if any(pd.isna(each) or not str(each).strip() for each in ids):
            raise InputError(
                f"Column {self._area!r} (`area`) of the population has rows with no id. "
                "Fill in the ids or remove the rows."
            )
        return list(ids)

    def areas(self, ids: list[Any]) -> pd.Series:
        """All distinct ids, typed as those of a table that is read whole."""
        if not ids:
            raise InputError("The population has no rows.")
        check_spelling([each for each in ids if isinstance(each, str)], f"The population's {self._area!r}")
        if is_untyped(self._source, self._area) and all(isinstance(each, str) for each in ids):
            return pd.Series(as_ids(pa.array(ids)).tolist())
        return pd.Series(ids)

    def weights(self, batch: pa.Table) -> np.ndarray:
        if self._weights is None:
            return np.ones(len(batch))
        weight = _numbers(batch[self._weights], self._weights)
        if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
            raise InputError(
                f"Column {self._weights!r} (`{self._roles[self._weights]}`) is negative, infinite or "
                f"missing for {self._naming(batch, bad)}. Correct the weights or remove those rows."
            )
        return weight

    def refuse_empty(self, areas: pd.Series, size: np.ndarray) -> None:
        """``size`` is each area's sum of weights."""
        if (empty := size == 0).any():
            raise InputError(
                f"Column {self._weights!r} (`{self._roles[str(self._weights)]}`) is 0 throughout the area(s) "
                f"{listing(areas[empty])}, so they have no population. Correct the weights, or remove those "
                "areas."
            )

    def matrix(self, cells: pa.Table, labels: np.ndarray) -> np.ndarray:
        """Rows of the design, in the user's units. ``labels`` are their areas, for messages."""
        columns = {name: self._like_sample(cells, name) for name in self._levels}
        try:
            return self._design.matrix_for(pd.DataFrame(columns, pd.RangeIndex(len(cells))), labels)
        except InputError as error:
            raise InputError(f"In the population: {error}") from None

    def _like_sample(self, cells: pa.Table, name: str) -> Any:
        """A covariate in the type that it has in the sample, whatever type its file gave it."""
        seen = self._levels[name]
        factor = re.compile(rf"{re.escape(name)}|C\(`?{re.escape(name)}`?(,.*)?\)")
        is_factor = any(map(factor.fullmatch, self._design.categories))
        if seen.dtype.kind in "fiub":
            values = _numbers(cells[name], name)
            if seen.dtype == float and not is_factor and np.isfinite(values).all():
                return values  # most may be distinct, and finding that out takes longest
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
            missing = ~np.isfinite(distinct)
            position = pd.Index(seen.to_numpy(float)).get_indexer(distinct)
        else:
            codes, distinct = pd.factorize(cells[name].to_pandas(), use_na_sentinel=False)
            missing = np.array([pd.isna(each) or not str(each).strip() for each in distinct])
            known = {as_text(each): index for index, each in enumerate(seen)}
            position = np.array([known.get(as_text(each), -1) for each in distinct])
        if missing.any():
            raise InputError(
                f"Covariate {name!r} is missing or infinite for {self._naming(cells, missing[codes])}. "
                "Fill in the values, remove those rows, or take the column out of the formula."
            )
        if (position >= 0).all():
            uses = [part for term in self._design.terms for part in term.split(":") if name in part]
            if pd.api.types.is_string_dtype(seen.dtype) and all(map(factor.fullmatch, uses)):
                # Text is many times slower to encode.
                return pd.Categorical.from_codes(position[codes], pd.Index(seen))
            return seen.array.take(position[codes])
        if name in self._design._side.literals and seen.dtype.kind not in "fiub":
            unseen = [as_text(each) for each in distinct[position < 0]]
            cure = (
                "Fill in the missing ones." if stray_marks(unseen) else respelling(unseen, map(as_text, seen))
            )
            if cure:
                raise InputError(
                    f"The formula compares {name!r} with constants, and the population has values of it "
                    f"that the sample lacks, {quoted(unseen)}. {cure}"
                )
        if is_factor:
            unseen = [as_text(each) for each in distinct[position < 0]]
            cure = respelling(unseen, map(as_text, seen)) or "Merge them with a level that the sample has."
            raise InputError(
                f"Covariate {name!r} has the level(s) {quoted(unseen)} for "
                f"{self._naming(cells, position[codes] < 0)}, but not in the sample, so their effect "
                f"cannot be estimated. {cure}"
            )
        return np.asarray(distinct)[codes]

    def _naming(self, table: pa.Table, rows: np.ndarray) -> str:
        ids = compute.unique(table[self._area].filter(pa.array(rows))).to_pylist()
        return f"area(s) {listing(ids)} of the population"


def plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def _numbers(values: pa.ChunkedArray, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is missing."""
    try:
        return np.asarray(plain(values).cast(pa.float64(), safe=False).to_numpy())
    except pa.ArrowException:
        codes, distinct = pd.factorize(plain(values).to_pandas(), use_na_sentinel=False)
    cells = np.array([TRUTHS.get(str(each).lower(), each) for each in distinct], dtype=object)
    parsed, unreadable = parse_cells(cells)
    if unreadable.any():
        raise InputError(
            f"Column {name!r} of the population must hold numbers, but has {quoted(cells[unreadable], 5)}. "
            "Write plain numbers, with a decimal point and no grouping."
        )
    return np.asarray(parsed[codes])


def _refuse_whole_column_terms(design: Design, sample: pd.DataFrame) -> None:
    """A term such as I(x - np.mean(x)) would mean one thing in the sample and another in the population."""
    for rows in ([0], [len(sample) - 1], list(range(0, len(sample), 1 + len(sample) // 7))):
        with silence():
            alone = design.matrix_for(sample.iloc[rows], np.array(rows) + 1, noun="record")
        if (differs := ~np.isclose(alone, design.matrix[rows], rtol=1e-9, atol=1e-12).all(axis=0)).any():
            raise InputError(
                f"The term(s) {quoted(np.array(design.names)[differs])} depend on the other rows of the "
                "sample, so they cannot be applied to the population. Use center() or scale(), which "
                "remember the sample's values, or write the constants in the formula."
            )
