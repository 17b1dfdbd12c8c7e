"""The population mean, area by area, of each column of a sample's design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.area_matching import as_text, as_texts, match_areas
from sae_jax.data.columns import column, identifiers, naming, numbers, quoted, refuse, refuse_repeats
from sae_jax.data.formula_syntax import describe_side
from sae_jax.data.formulas import Design
from sae_jax.data.headings import heading
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError

_SHARE_ROUNDING = 0.005  # of one share that is printed with two decimals
_FIRST_ROWS = 1_000_000  # more than any table of areas has


@dataclass(frozen=True, eq=False)
class AreaMeans:
    """A row for each area of the population, in its order."""

    ids: pd.Series
    #: (areas, p): the means of the columns of the design.
    matrix: np.ndarray
    #: (areas,): the numbers of units, where they are known.
    size: np.ndarray | None
    #: (records,): the row of each record of the sample.
    position: np.ndarray
    #: The population's own columns.
    frame: pd.DataFrame
    #: Whether they were found from the records of a census.
    counted: bool = False


def read_area_means(
    population: Any,
    design: Design,
    sample: pd.DataFrame,
    *,
    area: str,
    population_size: str | None = None,
    groups: Sequence[str] = (),
) -> AreaMeans:
    """Read a population against the design that was built from ``sample``.

    Without ``population_size``, a table whose ids repeat is a census, and its records are counted.
    ``groups`` are further columns of ids.
    """
    sampled = identifiers(sample, area, "area")
    if population_size is None and holds_records(population, area):
        return _from_records(population, design, sample, area)
    table = as_frame(population, ids=(area, *groups))
    table = table.rename(columns={heading(name, table.columns): name for name in design.variables})
    try:
        ids = identifiers(table, area, "area")
    except InputError as error:
        raise InputError(f"In the population: {error}") from error
    labels = ids.to_numpy()
    refuse_repeats(labels, area)
    position = match_areas(sampled, labels, area)
    size = None if population_size is None else _sizes(table, population_size, labels, position)
    return AreaMeans(ids, _means(table, labels, design, sample, position), size, position, table)


def holds_records(population: Any, area: str) -> bool:
    """Whether an id repeats. A large file is not read to its end."""
    from sae_jax.data.batches import batches

    seen: list[Any] = []
    for batch in batches(population, {area: "area"}, [area], _FIRST_ROWS // 10):
        seen += batch[area].to_pylist()
        if len(seen) >= _FIRST_ROWS or len(set(seen)) < len(seen):
            break
    return len(set(seen)) < len(seen)


def _from_records(population: Any, design: Design, sample: pd.DataFrame, area: str) -> AreaMeans:
    from sae_jax.data import census

    ids, size, matrix = found = census.area_means(population, design, sample, area=area, role=None)
    position = match_areas(sample[area], ids, area)
    if (small := size < np.bincount(position, minlength=len(size))).any():
        raise InputError(
            f"The population has more than one row for {naming(ids.to_numpy(), size > 1)}, so it is read as "
            f"a census, but it has fewer records than the sample in {naming(ids.to_numpy(), small)}. Give "
            "all units, or one row of means for each area."
        )
    return AreaMeans(ids, matrix, size, position, found.as_table(design, area), counted=True)


def _complete(table: pd.DataFrame, name: str, role: str, labels: np.ndarray) -> np.ndarray:
    values = numbers(table, name, role, labels)
    cure = "Fill in the values, or remove those areas."
    refuse(np.isnan(values), labels, f"Column {name!r} of the population is missing", cure)
    return values


def _sizes(table: pd.DataFrame, name: str, labels: np.ndarray, position: np.ndarray) -> np.ndarray:
    size = _complete(table, name, "population_size", labels)
    small = (size <= 0) | (size < np.bincount(position, minlength=len(size)))
    fault = f"Column {name!r} (`population_size`) is not positive, or is below the sample size,"
    refuse(small, labels, fault, "Give the number of units in each area, not thousands or shares.")
    return size


def _means(
    table: pd.DataFrame, labels: np.ndarray, design: Design, sample: pd.DataFrame, position: np.ndarray
) -> np.ndarray:
    """Each term from its own columns, or else from shares, or else evaluated at the table's values."""
    matrix, pending = np.empty((len(table), len(design.names))), {}
    for term in design._side.terms:
        label, variables = str(term), describe_side([term]).variables
        columns = list(design.terms.get(label, ()))
        names = [design.names[index] for index in columns]
        levels = design.categories.get(term.factors[0].expr) if len(term.factors) == 1 else None
        if not variables or not columns:
            matrix[:, columns] = design.matrix[0, columns]
        elif levels is not None and (shares := _shares(table, labels, label, variables, levels)) is not None:
            matrix[:, columns] = shares[1] @ design.matrix[shares[0]][:, columns]
        elif all(name in table for name in names):
            matrix[:, columns] = np.column_stack([_complete(table, n, "population", labels) for n in names])
        elif absent := [name for name in variables if name not in table]:
            raise InputError(f"The population has no column {quoted(absent)}. {_cure(design, label)}")
        else:
            pending[label] = variables
    if pending:
        columns = [index for label in pending for index in design.terms[label]]
        matrix[:, columns] = _evaluated(table, labels, design, sample, position, pending)[:, columns]
    return matrix


def _cure(design: Design, term: str) -> str:
    names = quoted(design.names[index] for index in design.terms[term])
    shares = ", or each level's share in a column named as in 'sex_female'" * (term in design.categories)
    return f"Give each area's mean of the term {term} in the column(s) {names}{shares}."


def _shares(
    table: pd.DataFrame, labels: np.ndarray, term: str, variables: tuple[str, ...], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A record of each level, and the levels' shares (areas, levels). One level may be left out."""
    first = np.flatnonzero(~pd.Series(values).duplicated())
    found = {}
    for index, level in enumerate(values[first]):
        spellings = [f"{term}[T.{level}]", f"{term}[{level}]"]
        if len(variables) == 1:
            spellings += [f"{variables[0]}[{as_text(level)}]", f"{variables[0]}_{as_text(level)}"]
        if names := [name for name in spellings if name in table]:
            found[index] = names[0]
    if not found or len(found) < len(first) - 1:
        return None
    shares = np.zeros((len(table), len(first)))
    for index, name in found.items():
        shares[:, index] = _complete(table, name, "population", labels)
    rest, omitted = 1 - shares.sum(axis=1), [index for index in range(len(first)) if index not in found]
    excess = -rest if omitted else np.abs(rest)
    if (wrong := (excess > _SHARE_ROUNDING * len(found) + 1e-9) | (shares < 0).any(axis=1)).any():
        raise InputError(
            f"The columns {quoted(found.values())} of the population are not shares that add up to 1 for "
            f"{naming(labels, wrong)}. Give fractions, not counts or percentages, and merge any level that "
            "the sample lacks with one that it has."
        )
    shares[:, omitted] = np.maximum(rest, 0)[:, None]
    return first, shares / shares.sum(axis=1, keepdims=True)


def _evaluated(
    table: pd.DataFrame,
    labels: np.ndarray,
    design: Design,
    sample: pd.DataFrame,
    position: np.ndarray,
    terms: dict[str, tuple[str, ...]],
) -> np.ndarray:
    """The design at the table's values. That is a term's mean only if the term is linear within areas.

    So each term is tried on the line from every record to its area's row.
    """
    own = pd.DataFrame({name: column(sample, name, "formula") for name in design.variables}, sample.index)
    areas, between = own.iloc[np.zeros(len(table), int)].reset_index(drop=True), own.copy()
    for name in dict.fromkeys(name for variables in terms.values() for name in variables):
        if design._numeric[name] and name not in design._side.categorical:
            areas[name] = means = _complete(table, name, "population", labels)
            values = numbers(own, name, "formula", labels[position])
            between[name] = values + (means[position] - values) / 3
            continue
        texts = as_texts(table[name])
        codes, levels = pd.factorize(own[name])
        spelt = as_texts(levels)
        if (varies := spelt[codes] != texts[position]).any():
            term = next(term for term, variables in terms.items() if name in variables)
            raise InputError(
                f"The category {name!r} is not the population's for every record of area(s) "
                f"{quoted(labels[position[varies]])}. {_cure(design, term)}"
            )
        known = dict(zip(spelt, levels, strict=True))
        areas[name] = [known.get(text, value) for text, value in zip(texts, table[name], strict=True)]
    matrix = design.matrix_for(areas, labels)
    bend = design.matrix_for(between, labels[position]) - (2 * design.matrix + matrix[position]) / 3
    allowed = 1e-7 * design.matrix.std(axis=0) + 1e-13 * np.abs(design.matrix).max(axis=0)
    for term, variables in terms.items():
        if (np.abs(bend) > allowed)[:, list(design.terms[term])].any():
            raise InputError(
                f"The mean of {term} does not follow from the mean of {quoted(variables)}: the term is not "
                f"linear, and varies within areas. {_cure(design, term)}"
            )
    return matrix
