"""A population of any size, as cells of one area and one row of covariates, encoded as the sample is."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from sae_jax.data import limits
from sae_jax.data.area_matching import as_text, match_areas, respelling
from sae_jax.data.batches import batches, is_untyped
from sae_jax.data.cells import as_ids
from sae_jax.data.codes import stray_marks
from sae_jax.data.columns import check_spelling, column, parse_cells, quoted
from sae_jax.data.formulas import Design
from sae_jax.data.marks import TRUTHS
from sae_jax.data.uncounted import check_against_sample, warn_of_full_table
from sae_jax.errors import InputError, listing, silence

_MOST_CELLS = 1_000_000  # held in memory
_BATCH = 1_000_000  # records collapsed at a time
_CHUNK = 200_000  # cells encoded at a time
_WEIGHT = "\0weight"


class Chunk(NamedTuple):
    """Some cells of the population. A cell may come again in another chunk."""

    area: np.ndarray  # (n,) positions in Census.areas
    weight: np.ndarray  # (n,) the number of records, or the sum of their weights; positive
    matrix: np.ndarray  # (n, p) rows of the design, in the user's units


class AreaMeans(NamedTuple):
    areas: pd.Series  # (m,) ids as given, in order of first appearance
    size: np.ndarray  # (m,)
    means: np.ndarray  # (m, p) mean rows of the design

    def as_table(self, design: Design, area: str) -> pd.DataFrame:
        table = pd.DataFrame(self.means, columns=design.names).drop(columns="Intercept", errors="ignore")
        return table.assign(**{area: self.areas, "population_size": self.size})


class Census:
    """The records or cells of a population: a frame, an Arrow table, a Parquet file or folder, or a CSV.

    ``design`` was built from the frame ``sample``. ``weights`` is the column of each row's weight or count,
    and ``role`` the keyword that names it, if the caller has one. The cells are also kept apart by the
    columns of ids in ``groups``.

    Attributes:
        areas: The ids, as given, in order of first appearance.
        size: Each area's sum of weights.
        held: Whether the distinct cells are few enough to keep. If not, ``chunks`` reads the source again.
    """

    def __init__(
        self,
        source: Any,
        design: Design,
        sample: pd.DataFrame,
        *,
        area: str,
        weights: str | None = None,
        role: str | None = "population_weights",
        groups: Sequence[str] = (),
    ) -> None:
        _refuse_whole_column_terms(design, sample)
        self._source, self._design, self._area, self._weights = source, design, area, weights
        self._roles = dict.fromkeys([*design.variables, *groups], "formula") | {area: "area"}
        self._groups = list(groups)
        self._keys = list(self._roles)
        if weights is not None:
            if not isinstance(weights, str):
                raise InputError(f"`{role}` takes the name of a column, not a {type(weights).__name__}.")
            self._roles[weights] = str(role)
        self._levels = {name: column(sample, name, "formula").drop_duplicates() for name in design.variables}
        self._cells = self._survey_the_source()
        self.held = self._cells is not None
        if (empty := self.size == 0).any():
            raise InputError(
                f"Column {weights!r} (`{role}`) is 0 throughout the area(s) {listing(self.areas[empty])}, "
                "so they have no population. Correct the weights, or remove those areas."
            )
        if weights is None and role is not None:
            position = match_areas(column(sample, area, "area"), self.areas, area)
            check_against_sample(self.areas, self.size, position, design.matrix)
        if weights is None and self._cells is not None and len(counts := self._cells[_WEIGHT].unique()) == 1:
            covariates = self._cells.select([name for name in design.variables if name != area]).to_pandas()
            warn_of_full_table(covariates, counts[0].as_py(), len(self.areas), role is not None)

    def chunks(self) -> Iterator[Chunk]:
        """All cells of positive weight, in bounded pieces."""
        return map(self._encode, self._pieces())

    def groupings(self) -> Iterator[pd.DataFrame]:
        """The ``groups`` of the cells of each of the ``chunks``."""
        return (
            piece.select([self._area, *set(self._groups) - {self._area}]).to_pandas()
            for piece in self._pieces()
        )

    def _pieces(self) -> Iterator[pa.Table]:
        tables = (cells for _, cells in self._collapsed()) if self._cells is None else [self._cells]
        for table in tables:
            table = table.filter(compute.greater(table[_WEIGHT], 0))
            for start in range(0, len(table), _CHUNK):
                yield table.slice(start, _CHUNK)

    def _collapsed(self) -> Iterator[tuple[list[Any], pa.Table]]:
        """Each batch's ids in order and its cells. Batches are collapsed while the next is read."""
        text = [self._area, *(name for name, seen in self._levels.items() if seen.dtype.kind not in "fiub")]
        text += [name for name in self._groups if name not in (self._area, *self._levels)]
        pending: deque[Future] = deque()
        with ThreadPoolExecutor(2) as pool:
            for batch in batches(self._source, self._roles, text, _BATCH):
                pending.append(pool.submit(self._collapse, batch))
                if len(pending) > 2:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _collapse(self, batch: pa.Table) -> tuple[list[Any], pa.Table]:
        batch = batch.unify_dictionaries()
        ids = compute.unique(batch[self._area]).to_pylist()
        if any(pd.isna(each) or not str(each).strip() for each in ids):
            raise InputError(
                f"Column {self._area!r} (`area`) of the population has rows with no id. "
                "Fill in the ids or remove the rows."
            )
        weight = np.ones(len(batch))
        if self._weights is not None:
            weight = _numbers(batch[self._weights], self._weights)
            if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
                raise InputError(
                    f"Column {self._weights!r} (`{self._roles[self._weights]}`) is negative, infinite or "
                    f"missing for {self._naming(batch, bad)}. Correct the weights or remove those rows."
                )
        cells = _summed(batch.select(self._keys).append_column(_WEIGHT, pa.array(weight)), self._keys)
        return ids, pa.table({name: _plain(cells[name]) for name in cells.column_names})

    def _survey_the_source(self) -> pa.Table | None:
        """Find the areas and their sizes, and return the distinct cells unless they are too many."""
        sizes: dict[Any, float] = {}
        kept: list[pa.Table] | None = []
        for ids, cells in self._collapsed():
            totals = _summed(cells, [self._area]).to_pydict()
            by_area = dict(zip(totals[self._area], totals[_WEIGHT], strict=True))
            sizes |= {each: sizes.get(each, 0.0) + by_area[each] for each in ids}
            limits.check_areas(len(sizes))
            if kept is not None:
                kept.append(cells)
                if sum(map(len, kept)) > 2 * _MOST_CELLS:
                    kept = self._merged(kept)
        if not sizes:
            raise InputError("The population has no rows.")
        self.areas, self.size = pd.Series(list(sizes)), np.array(list(sizes.values()))
        if is_untyped(self._source, self._area) and all(isinstance(each, str) for each in sizes):
            self.areas = pd.Series(as_ids(pa.array(list(sizes))).tolist())
        check_spelling([each for each in sizes if isinstance(each, str)], f"The population's {self._area!r}")
        kept = kept and self._merged(kept)
        return kept[0] if kept else None

    def _merged(self, tables: list[pa.Table]) -> list[pa.Table] | None:
        try:
            cells = _summed(pa.concat_tables(tables, promote_options="permissive"), self._keys)
        except pa.ArrowException as error:
            raise InputError(f"Give each column of the population one type throughout: {error}.") from None
        return [cells] if len(cells) <= _MOST_CELLS else None

    def _encode(self, cells: pa.Table) -> Chunk:
        area = match_areas(cells[self._area].to_pandas(), self.areas, self._area)
        columns = {name: self._like_sample(cells, name) for name in self._levels}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(cells)))
        try:
            matrix = self._design.matrix_for(frame, self.areas.to_numpy()[area])
        except InputError as error:
            raise InputError(f"In the population: {error}") from None
        return Chunk(area, cells[_WEIGHT].to_numpy(), matrix)

    def _like_sample(self, cells: pa.Table, name: str) -> Any:
        """A covariate in the type that it has in the sample, whatever type its file gave it."""
        seen = self._levels[name]
        if seen.dtype.kind in "fiub":
            values = _numbers(cells[name], name)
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
        factor = re.compile(rf"{re.escape(name)}|C\(`?{re.escape(name)}`?(,.*)?\)")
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
        if any(map(factor.fullmatch, self._design.categories)):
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


def area_means(source: Any, design: Design, sample: pd.DataFrame, **options: Any) -> AreaMeans:
    """Each area's size and mean row of the design. The arguments are those of :class:`Census`."""
    census = Census(source, design, sample, **options)
    totals = np.zeros((len(census.areas), len(design.names)))
    for chunk in census.chunks():
        np.add.at(totals, chunk.area, chunk.weight[:, None] * chunk.matrix)
    return AreaMeans(census.areas, census.size, totals / census.size[:, None])


def _summed(table: pa.Table, keys: list[str]) -> pa.Table:
    # One thread, so that the order of the cells and of their sums is the same in every run.
    sums = table.group_by(keys, use_threads=False).aggregate([(_WEIGHT, "sum")])
    return sums.select([*keys, f"{_WEIGHT}_sum"]).rename_columns([*keys, _WEIGHT])


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def _numbers(values: pa.ChunkedArray, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is missing."""
    try:
        return np.asarray(_plain(values).cast(pa.float64(), safe=False).to_numpy())
    except pa.ArrowException:
        codes, distinct = pd.factorize(_plain(values).to_pandas(), use_na_sentinel=False)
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
