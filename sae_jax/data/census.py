"""A population of any size, as cells of one area and one row of covariates, encoded as the sample is."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from sae_jax.data import limits
from sae_jax.data.area_matching import match_areas
from sae_jax.data.census_columns import CensusColumns, plain
from sae_jax.data.columns import column
from sae_jax.data.formulas import Design
from sae_jax.data.uncounted import check_against_sample, warn_of_full_table
from sae_jax.errors import InputError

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
    """The records or cells of a population, with the arguments of ``CensusColumns``.

    The cells are also kept apart by the columns of ids in ``groups``.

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
        self._columns = CensusColumns(source, design, sample, area, weights, role, groups)
        self._area, self._groups, self._keys = area, list(groups), self._columns.keys
        self._cells = self._survey_the_source()
        self.held = self._cells is not None
        self._columns.refuse_empty(self.areas, self.size)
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
        pending: deque[Future] = deque()
        with ThreadPoolExecutor(2) as pool:
            for batch in self._columns.batches(_BATCH):
                pending.append(pool.submit(self._collapse, batch))
                if len(pending) > 2:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _collapse(self, batch: pa.Table) -> tuple[list[Any], pa.Table]:
        batch = batch.unify_dictionaries()
        ids, weight = self._columns.ids(batch), self._columns.weights(batch)
        cells = _summed(batch.select(self._keys).append_column(_WEIGHT, pa.array(weight)), self._keys)
        return ids, pa.table({name: plain(cells[name]) for name in cells.column_names})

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
        self.areas, self.size = self._columns.areas(list(sizes)), np.array(list(sizes.values()))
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
        return Chunk(
            area, cells[_WEIGHT].to_numpy(), self._columns.matrix(cells, self.areas.to_numpy()[area])
        )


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
