"""Which areas are neighbours: from a table of pairs, a GAL file, a libpysal graph or a map."""

import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.data.area_matching import as_texts, respelling
from sae_jax.data.columns import identifiers
from sae_jax.data.decoding import text_blocks
from sae_jax.data.formats import opened
from sae_jax.data.shapes import INSTALL, read_shapes
from sae_jax.data.tables import File, as_frame
from sae_jax.errors import InputError, listing, warn

_MAPS = (".shp", ".gpkg", ".geojson", ".json", ".topojson", ".fgb", ".gml", ".kml", ".gdb", ".geoparquet")


class _Listed(NamedTuple):
    """Ids as the source spells them. A second one may be missing, beside an island."""

    first: Any
    second: Any
    #: All the areas of a source that names its islands too.
    every: Any = None


def _is_gal(path: "str | os.PathLike[str]") -> bool:
    return ".gal" in Path(str(os.fspath(path)).lower()).suffixes


def _is_map(source: "str | os.PathLike[str]") -> bool:
    path = Path(source).expanduser()
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(_MAPS) for name in archive.namelist())
    if path.suffix.lower() == ".parquet" and path.is_file():
        return "geometry" in as_frame(source)
    return path.suffix.lower() in _MAPS


def _of_table(source: Any, known: pd.Index) -> _Listed:
    table = as_frame(source)
    start = int(table.shape[1] > 2 and table.columns[0] == "Unnamed: 0")  # the numbers of rows that R writes
    if table.shape[1] < 2:
        raise InputError("A table of neighbours needs two columns: an area, and one of its neighbours.")
    if table.shape[1] >= len(table) == len(known) > 3:
        raise InputError(
            "neighbours looks like a matrix of areas by areas. Give a row for each pair of neighbours "
            "instead, with their ids in the first two columns."
        )
    names = [str(name) for name in table.columns[start : start + 2]]
    if isinstance(source, str | os.PathLike):
        table = as_frame(source, ids=names)
    first, second = (table.iloc[:, start + j].to_numpy(object) for j in (0, 1))
    if isinstance(source, str | os.PathLike) and set(names) <= set(known):  # it has no line of headings
        first, second = np.append(first, names[0]), np.append(second, names[1])
    return _Listed(first, second)


def _of_mapping(neighbours: Mapping[Any, Any]) -> _Listed:
    if not all(isinstance(own, Iterable) and not isinstance(own, str) for own in neighbours.values()):
        raise InputError("A mapping of neighbours must give a list of ids for each area.")
    pairs = [(area, other) for area, own in neighbours.items() for other in own]
    return _Listed([pair[0] for pair in pairs], [pair[1] for pair in pairs], list(neighbours))


def _of_gal(source: "str | os.PathLike[str]") -> _Listed:
    """After a line with the number of areas, each has its id, its number of neighbours, and their ids."""
    with opened(path := os.fspath(source)) as (_, stream):
        head, _, body = "".join(text_blocks(stream, File.at(source).encoding, path)).strip().partition("\n")
    words, place, neighbours = body.split(), 0, dict[str, list[str]]()
    try:
        count = int(head.split()[len(head.split()) > 1])
        for _ in range(count):
            area, end = words[place], place + 2 + int(words[place + 1])
            neighbours[area], place = words[place + 2 : end], end
        whole = place == len(words) and len(neighbours) == count
    except (IndexError, ValueError):
        whole = False
    if not whole:
        raise InputError(
            f"{path} is not a whole GAL file: its counts do not match its ids, after {len(neighbours):,} "
            "area(s). Ids in this format cannot hold spaces."
        )
    return _of_mapping(neighbours)


def _of_map(source: Any, area: str | None, known: pd.Index) -> _Listed:
    """Shapes that share a point are neighbours. An area may have several."""
    shapes = read_shapes(source, "neighbours")
    try:
        from libpysal.graph import Graph
    except ImportError:
        raise InputError(f"Finding neighbours on a map needs libpysal. {INSTALL}") from None
    if area is None:
        raise InputError("A map is joined to the data by their column of ids: name it in `area`.")
    try:
        ids = as_texts(identifiers(as_frame(pd.DataFrame(shapes), ids=(area,)), area, "area"))
    except InputError as error:
        raise InputError(f"In the map: {error}") from None
    geometry = shapes.geometry.reset_index(drop=True)
    drawn = ~(geometry.isna() | geometry.is_empty).to_numpy()
    if (flat := drawn & ~geometry.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"])).any():
        raise InputError(
            f"The map has points or lines for area(s) {listing(ids[flat])}. Give their polygons."
        )
    spare = ~pd.Index(ids).isin(known)
    if not known.isin(ids[drawn]).all():
        return _Listed([], [], ids[drawn])
    if spare.any():
        warn(
            f"The map has the area(s) {listing(pd.unique(ids[spare]))}, which the data do not, so they are "
            "left out. To keep them as neighbours, and to predict them, give them rows without a sample."
        )
    pairs = Graph.build_fuzzy_contiguity(geometry[drawn & ~spare]).adjacency.index
    return _Listed(ids[pairs.get_level_values(0)], ids[pairs.get_level_values(1)])


def _listed(source: Any, area: str | None, known: pd.Index) -> _Listed:
    if isinstance(source, str | os.PathLike):
        if _is_gal(source):
            return _of_gal(source)
        return _of_map(source, area, known) if _is_map(source) else _of_table(source, known)
    if hasattr(source, "set_geometry") and type(source).__name__ == "GeoDataFrame":
        return _of_map(source, area, known)
    if type(source).__module__.startswith("libpysal"):
        return _of_mapping(source.neighbors)
    if isinstance(source, Mapping):
        return _of_mapping(source)
    if isinstance(source, np.ndarray | list | tuple):
        return _of_table(pd.DataFrame(source), known)
    if isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas") or hasattr(source, "collect"):
        return _of_table(source, known)
    raise InputError(
        "neighbours must be a table of pairs, a GAL file, a libpysal graph or a map, not a "
        f"{type(source).__name__}."
    )


def _texts(ids: Any) -> tuple[np.ndarray, pd.Index]:
    """The code of each id, which is −1 for a missing one, and the distinct ids as text."""
    values = pd.Series(ids, dtype=object)
    codes, distinct = pd.factorize(values.where(values != ""))
    return codes, pd.Index(as_texts(distinct), object)


def read_neighbours(source: Any, ids: Any, area: str | None) -> np.ndarray:
    """Pairs (count, 2) of places among the ``ids``: each once, sorted, and with the lower place first."""
    known = pd.Index(as_texts(ids), object)
    first, second, every = _listed(source, area, known)
    codes, named = _texts([*first, *second, *(() if every is None else every)])
    places = known.get_indexer(named)
    unknown, missing = named[places < 0], known[:0] if every is None else known[~known.isin(_texts(every)[1])]
    faults = [f"name the area(s) {listing(unknown)}, which the data do not have"] * bool(len(unknown))
    faults += [f"lack the area(s) {listing(missing)}"] * bool(len(missing))
    if faults:
        cure = respelling(unknown, known).replace("sample and the population", "data and the neighbours")
        cure = cure or (
            "Both must have the same ids. An area without a sample stays a neighbour if it has a row, and an "
            "island is listed with no neighbours."
        )
        raise InputError(f"The neighbours {', and '.join(faults)}. {cure}")
    pairs = np.append(places, -1)[codes[: 2 * len(first)]].reshape(2, -1)
    low, high = pairs.min(0, initial=len(known)), pairs.max(0, initial=-1)
    keys = np.unique((low.astype(np.int64) * len(known) + high)[(low >= 0) & (low < high)])
    if not len(keys):
        raise InputError("No two areas are neighbours. Check the pairs, or that the map's shapes touch.")
    pairs = np.column_stack(np.divmod(keys, len(known))).astype(np.int32)
    if 2 * len(islands := np.setdiff1d(np.arange(len(known)), pairs)) > len(known):
        warn(
            f"Most areas have no neighbour: {listing(known[islands])}. Check that the neighbours are "
            "complete."
        )
    return pairs


def adjacency(pairs: np.ndarray, areas: int) -> Any:
    """The sparse, symmetric matrix of 0 and 1."""
    from scipy import sparse

    ends = np.concatenate([pairs, pairs[:, ::-1]]).T
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (areas, areas))


def row_standardised(matrix: Any) -> Any:
    """Each row over its sum. An island's stays 0."""
    return (matrix / np.maximum(matrix.sum(1), 1)[:, None]).tocsr()


def components(matrix: Any) -> np.ndarray:
    """Each area's connected component, numbered from 0; −1 for an island."""
    from scipy.sparse.csgraph import connected_components

    label, linked = connected_components(matrix, directed=False)[1], matrix.sum(1) > 0
    label[linked] = np.unique(label[linked], return_inverse=True)[1]
    return np.where(linked, label, -1)
