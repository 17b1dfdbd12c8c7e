"""The further effects of a sample of units, and the share of each area's population in each level."""

from collections.abc import Iterator

import numpy as np

from sae_jax.data.census import Census
from sae_jax.data.columns import quoted
from sae_jax.data.headings import heading
from sae_jax.errors import InputError
from sae_jax.models.unit_level import UnitLevel
from sae_kernels.mixed.rows import Rows, Targets
from sae_kernels.mixed.structure import Structure

_CURE = "If it cuts across areas, give the population as the records of a census."


def _cells(model: UnitLevel) -> Iterator[tuple[np.ndarray, ...]]:
    """The population in pieces: each cell's area, its share of that, its design and its levels."""
    further, means = model.further, model.means
    if means.counted and further.groups:
        census = Census(
            model.population,
            model.design,
            model.table,
            area=model.settings["area"],
            role=None,
            groups=further.columns,
        )
        further.read_levels(census.groupings())
        for (area, weight, matrix), frame in zip(census.chunks(), census.groupings(), strict=True):
            yield area, weight / census.size[area], matrix, further.codes(frame)
        return
    if lacking := [name for name in further.columns if heading(name, means.frame.columns) not in means.frame]:
        raise InputError(
            f"The population lacks the grouping {quoted(lacking)}. Add each area's level of it. {_CURE}"
        )
    further.read_levels([means.frame])
    codes = further.codes(means.frame)
    if (crossed := further.codes(model.table) != codes[means.position]).any():
        raise InputError(
            f"The records of area(s) {quoted(means.ids.to_numpy()[means.position[crossed.any(1)]])} do not "
            f"all have the level of {further.groups[crossed.any(0).argmax()].source.group!r} that the "
            f"population's table gives the area. {_CURE}"
        )
    yield np.arange(len(codes)), np.ones(len(codes)), means.matrix, codes


def read_structure(model: UnitLevel) -> Structure | None:
    further, areas = model.further, len(model.means.ids)
    further.read_areas(model.means.ids)
    if not further:
        return None
    population = Targets(0, 0)
    for area, share, matrix, codes in _cells(model):
        own = Rows(matrix[:, :0], area, further.placement(matrix, codes)).targets(share, areas, further.width)
        population = Targets(population.local + own.local, population.shared + own.shared)
    further.data["population levels"] = population.shared
    further.check_groupings(
        codes := further.codes(model.table), model.means.position, model.answered, of_records=True
    )
    codes, area = codes[model.answered], model.records.area
    further.save(
        placement := further.placement(model.design.matrix[model.answered], codes),
        area,
        area,
        1 / model.count[area],
    )
    return further.structure(placement, population, relative=True, noise=True)
