"""A model's further effects: the spatial one, and those of its formula's random terms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data import limits
from sae_jax.data.area_matching import as_texts
from sae_jax.data.formulas import Design
from sae_jax.data.levels import level_codes, level_names
from sae_jax.data.neighbours import adjacency, components, read_neighbours
from sae_jax.data.random_terms import RandomTerm, split_formula
from sae_jax.errors import InputError, listing
from sae_jax.models.mixed import graphs, offsets
from sae_jax.models.mixed.terms import Term, read_term
from sae_jax.models.options import stated_prior
from sae_kernels.core.priors import StatedPrior, VariancePrior
from sae_kernels.effects import bym2
from sae_kernels.effects.effect import Effect
from sae_kernels.effects.sar import Sar
from sae_kernels.mixed.rows import Placement, Rows
from sae_kernels.mixed.structure import AREA, NOISE, Form, Structure

_SPATIAL = {"bym2": (bym2.Bym2(), graphs.bym2_graph), "sar": (Sar(), graphs.sar_graph)}
_PLAIN = RandomTerm("1", ("area",))


class Further:
    """It is made from the options, and then told of the design, the levels and the areas, in that order."""

    def __init__(self, settings: dict[str, Any], neighbours: Any, kinds: tuple[str, ...] = ("bym2",)) -> None:
        """It settles ``spatial`` among the settings. ``kinds`` are the spatial effects that the model has."""
        self._settings, self._source, given = settings, neighbours, settings.get("spatial")
        if given == "sar" and given not in kinds:
            raise InputError("spatial='sar' is for FayHerriot. Leave it out, for the BYM2 effect.")
        if one_of(given, "spatial", (None, *kinds, "none")) in kinds and neighbours is None:
            raise InputError(f"spatial={given!r} needs `neighbours`: a table of pairs, a GAL file or a map.")
        self.spatial = None if neighbours is None or given == "none" else given or kinds[0]
        settings |= {"spatial": given or self.spatial} if "spatial" in settings else {}
        #: The formula without its random terms.
        self.fixed, self._written = split_formula(settings["formula"])
        self.local: Term | None = None
        self.groups: list[Term] = []
        self.levels: list[pd.Index] = []
        #: The number of the groupings' effects.
        self.width = 0
        self.pairs: np.ndarray | None = None
        #: For a Fit; and the numbers by which a stored run knows what was given beside the model's table.
        self.arrays: dict[str, np.ndarray] = {}
        self.data: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return bool(self.spatial or self.groups or (self.local and self.local.slopes))

    @property
    def columns(self) -> list[str]:
        """Those that the groupings read."""
        return list(dict.fromkeys(name for term in self.groups for name in term.source.columns))

    def refuse(self, what: str, cure: str) -> None:
        """If there is any further effect, say that it does not go with something."""
        if self:
            raise InputError(
                f"{what} cannot have {'a spatial effect' if self.spatial else 'random terms'}. {cure}"
            )

    def read_terms(
        self, design: Design, frame: pd.DataFrame, *, slopes: bool, area_effect: bool = True
    ) -> None:
        """``slopes`` says whether an area's own slopes can be estimated."""
        area, plain = self._settings["area"], read_term(_PLAIN, "area", design)
        self._design, self.local = design, plain if area_effect else None
        for written in dict.fromkeys(self._written):
            columns = tuple(area if x == "area" and area and x not in frame else x for x in written.columns)
            of_area = columns == (area,) or (columns == ("area",) and area is None and "area" not in frame)
            if (
                area in columns and len(columns) > 1 and set(columns) <= set(frame)
            ):  # as the inner part of a/b
                of_area = len(frame[list(columns)].drop_duplicates()) == frame[area].nunique()
            term = read_term(written._replace(columns=columns), "area" if of_area else written.group, design)
            if of_area and term.slopes and not slopes:
                raise InputError(
                    f"The term {written} needs records within areas, as NestedError and Logistic have. Here "
                    "a slope can vary between groups of areas, as in (1 + x | region)."
                )
            if of_area and term.intercept and not area_effect:
                raise InputError(
                    f"The term {written} is the area effect, which `area_effect` leaves out or fixes."
                )
            if not (of_area and term.intercept):
                self.groups.append(term)
            elif term.slopes and self.local is not plain:
                raise InputError(
                    f"Give the area's correlated slopes in one term, not in {written} and another."
                )
            elif term.slopes:
                self.local = term
        if self.spatial and not area_effect:
            raise InputError(
                "The spatial effect is a part of the random area effect, which `area_effect` leaves out or "
                "fixes."
            )
        names = pd.Index(
            [name for term in self._terms for name in term.effect.parameters] + [NOISE, "spatial_variance"]
        )
        if not names.is_unique:
            raise InputError(
                f"Two effects would have the parameter {listing(names[names.duplicated()])}. Write each term "
                "once, or rename the grouping's column."
            )

    @property
    def _terms(self) -> list[Term]:
        return [self.local, *self.groups] if self.local else self.groups

    def read_levels(self, frames: Iterable[pd.DataFrame]) -> None:
        """From all the rows that get an estimate, sampled or not. They are sorted as text."""
        found: list[set[str]] = [set() for _ in self.groups]
        for frame in frames if self.groups else ():
            for own, term in zip(found, self.groups, strict=True):
                own.update(level_names(frame, term.source.columns).categories)
            self.width = sum(
                len(own) * len(term.effect.variances) for own, term in zip(found, self.groups, strict=True)
            )
            limits.check_levels(self.width)
        self.levels = [pd.Index(sorted(own), object) for own in found]

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, groupings): each row's levels."""
        codes = [
            level_codes(level_names(frame, term.source.columns), known, term.source.group)
            for term, known in zip(self.groups, self.levels, strict=True)
        ]
        return np.array(codes, np.int32).reshape(len(codes), len(frame)).T

    def placement(self, matrix: np.ndarray, codes: np.ndarray) -> Placement:
        """Of rows of the design in the user's units, with these levels."""
        places, values, start = [np.zeros((len(matrix), 0), np.int32)], [np.zeros((len(matrix), 0))], 0
        for term, known, code in zip(self.groups, self.levels, codes.T, strict=True):
            size = len(term.effect.variances)
            places.append((start + size * code[:, None] + np.arange(size)).astype(np.int32))
            values.append(term.columns(matrix))
            start += size * len(known)
        columns = self.local.columns(matrix) if self.local else np.ones((len(matrix), 1))
        return Placement(columns, np.hstack(places), np.hstack(values))

    def check_groupings(
        self, codes: np.ndarray, area: np.ndarray, used: Any, of_records: bool = False
    ) -> None:
        """Refuse a variance of which the design's ``used`` rows say nothing, or nothing of its own."""
        codes, area, matrix = codes[used], area[used], self._design.matrix[used]
        seen = [("the area effect", area)] if self.local else []
        seen += [("the units' errors", np.arange(len(area)))] * of_records
        for term, code in zip(self.groups, codes.T, strict=True):
            if (count := len(np.unique(code))) < 2:
                raise InputError(f"The grouping of {term.source} has one level in the sample. Drop the term.")
            if count <= matrix.shape[1] and term.is_absorbed(matrix, code):
                raise InputError(
                    f"The formula already has a coefficient for each level of {term.source}. Drop one of the "
                    "two."
                )
            for name, other in seen if term.intercept else ():
                if count == len(np.unique(other)) == len(np.unique(other * np.int64(code.max() + 1) + code)):
                    raise InputError(
                        f"In the sample, {term.source} has the same levels as {name}, so their variances "
                        "cannot be told apart. Drop the term."
                    )
            seen += [(str(term.source), code)] * term.intercept

    def read_areas(self, ids: Any) -> None:
        """The neighbours are read even if the model has no spatial effect, for Moran's I."""
        self.ids = as_texts(ids)
        if self._source is not None:
            self.pairs = read_neighbours(self._source, self.ids, self._settings["area"])
            self.arrays |= {"neighbours": self.pairs, "neighbour_ids": self.ids}
            self.data["neighbours"] = 1.0 * self.pairs
            label = components(adjacency(self.pairs, len(ids)))
            self._settings["neighbours"] = (
                f"{len(self.pairs):,} pairs, {label.max() + 1:,} component(s), {(label < 0).sum():,} "
                "island(s)"
            )
        self._source = None

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Those that give a model the same neighbours, unless the changes take them away."""
        if self.pairs is None or changes.get("neighbours", True) is None:
            return {"neighbours": None, "spatial": None}
        return {"neighbours": pd.DataFrame(self.ids[self.pairs], columns=["area", "neighbour"])}

    def save(self, placement: Placement, area: np.ndarray, row: np.ndarray, weight: Any = 1.0) -> None:
        """Keep the design of some rows for the checks, whose own rows are their weighted sums by ``row``."""
        self.arrays |= offsets.saved(self, Rows(None, area, placement), row, weight)

    def structure(
        self,
        placement: Placement,
        population: Any = None,
        *,
        relative: bool,
        noise: bool = False,
        periods: tuple[tuple[Effect, ...], int] | None = None,
    ) -> Structure:
        """A default prior is ``relative`` to the spread of the data, or else on the scale of a link.

        For a panel, ``periods`` has the effects of an area over so many periods.
        """
        local: tuple[Effect, ...] = (self.local.effect,) if self.local else ()
        loads = (1.0, *[0.0] * (placement.columns.shape[1] - 1))
        local, loads = (local, loads) if periods is None else (periods[0], (1.0,) * periods[1])
        spatial, arrange = _SPATIAL[self.spatial] if self.spatial else (None, None)
        groups, levels = tuple(term.effect for term in self.groups), tuple(map(len, self.levels))
        self.form = form = Form(len(self.ids), local, loads, spatial, groups, levels, noise)
        limits.check_shared(form.areas * len(loads), form.width)

        stated = stated_prior(self._settings["prior"])
        stated = stated._replace(relative=stated.relative and relative)
        priors = {
            name: StatedPrior(VariancePrior(0.0)) if name == NOISE else stated for name in form.variances
        }
        spreads = dict.fromkeys(form.variances, 1.0)
        for term in self._terms:
            spreads |= (own := term.spreads(self._design.matrix))
            for j, (name, spread) in enumerate(own.items()):
                if name != AREA and (stated.prior.rate == 0 or j >= term.intercept):
                    priors[name] = StatedPrior(VariancePrior(-0.5, 0.0, spread / 2), relative)
        graph = arrange(self.pairs, form.areas) if arrange and self.pairs is not None else None
        self.arrays |= {"spatial_scales": graph.scale} if isinstance(graph, bym2.Graph) else {}
        return Structure(form, graph, placement, population, priors, spreads)

    def of_areas(
        self, design: Design, frame: pd.DataFrame, ids: Any, observed: np.ndarray, relative: bool
    ) -> Any:
        """The steps after ``read_terms``, for a table with a row for each area. None without any effect."""
        self.read_levels([frame])
        self.read_areas(ids)
        if not self:
            return None
        codes = self.codes(frame)
        placement, every = self.placement(design.matrix, codes), np.arange(len(codes))
        self.check_groupings(codes, every, observed)
        self.save(placement, every, every)
        return self.structure(placement, relative=relative)

    def parameters(self, *own: str) -> tuple[str, ...]:
        """The names of all parameters but β, given those that the model has without further effects."""
        if not self:
            return own
        first = (
            *(self.local.effect.parameters if self.local else ()),
            *([_SPATIAL[self.spatial][0].parameter] if self.spatial else ()),
        )
        return tuple(
            dict.fromkeys([*first, *(name for term in self.groups for name in term.effect.parameters), *own])
        )

    def values(self, given: Mapping[str, Any]) -> dict[str, Any] | None:
        """The checked parameters of a simulation; None without further effects."""
        if not self:
            return None
        values = {name: given[name] for name in self.form.parameters}
        if not 0 <= values.get("spatial_share", 0) <= 1:
            raise InputError("spatial_share must be from 0 to 1.")
        if not abs(values.get("spatial_correlation", 0)) < 1:
            raise InputError("spatial_correlation must be strictly between −1 and 1.")
        for effect in (term.effect for term in self._terms):
            if not np.isfinite(effect.root(values)).all():
                raise InputError(f"No correlation matrix has these values of {listing(effect.correlations)}.")
        return values
