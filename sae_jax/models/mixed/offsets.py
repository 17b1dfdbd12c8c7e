"""What the checks know of further effects. They take each draw's as given, beside x'β.

What is left of the area effect is then independent again, and each model integrates it out as it always does.
A fit's arrays hold, for each effect with the draws ``name``, the texts ``name_levels``, and ``name_design``:
the row, the level and the value of each entry of its sparse design.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sae_jax.data.neighbours import adjacency, components, row_standardised
from sae_jax.results.record import Record
from sae_kernels.core.arrays import segment_sum
from sae_kernels.effects.bym2 import SHARE
from sae_kernels.effects.sar import CORRELATION
from sae_kernels.mixed.rows import Rows
from sae_kernels.mixed.structure import AREA, SPATIAL_EFFECT, effect_name


def saved(further: Any, rows: Rows, row: np.ndarray, weight: Any = 1.0) -> dict[str, np.ndarray]:
    """The checks' rows are sums of these ``rows`` by ``row``, under a weight."""
    columns, places, values = rows.placement
    parts = {SPATIAL_EFFECT: (further.ids, rows.area, 1.0)} if further.spatial else {}
    arrays, start, entry = {}, 0, 0
    if further.local and further.local.slopes:
        effect = further.local.effect
        parts |= {
            effect_name(name): (further.ids, rows.area, x)
            for name, x in zip(effect.others, columns.T[1:], strict=True)
        }
        arrays["area_parameters"] = np.array(effect.parameters, object)
    for term, levels in zip(further.groups, further.levels, strict=True):
        size = len(term.effect.variances)
        for name in term.effect.variances:
            parts[effect_name(name)] = levels, (places[:, entry] - start) // size, values[:, entry]
            entry += 1
        start += size * len(levels)
    for name, (levels, level, value) in parts.items():
        keys, key = np.unique(row * np.int64(len(levels)) + level, return_inverse=True)
        sums = np.bincount(key, np.broadcast_to(weight * value, key.shape))
        arrays[f"{name}_design"] = np.stack([*np.divmod(keys, len(levels)), sums])
        arrays[f"{name}_levels"] = np.array(levels, object)
    return arrays


class Offsets:
    """For the rows of a record's ``design``. It is false for a fit without further effects."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.names = [
            name.removesuffix("_design") for name in record.arrays if name.endswith("_effect_design")
        ]
        others = SHARE, CORRELATION, *record.arrays.get("area_parameters", ())
        #: The draws that it reads.
        self.quantities = (*self.names, *others) if self.names else ()

    def __bool__(self) -> bool:
        return bool(self.names)

    @cached_property
    def _designs(self) -> dict[str, Any]:
        from scipy import sparse

        arrays, designs = self._record.arrays, {}
        for name in self.names:
            row, level, value = arrays[f"{name}_design"]
            shape = len(arrays["design"]), len(arrays[f"{name}_levels"])
            designs[name] = sparse.csr_array((value, (row.astype(int), level.astype(int))), shape)
        return designs

    @cached_property
    def _adjacency(self) -> Any:
        arrays = self._record.arrays
        return adjacency(arrays["neighbours"], len(arrays["neighbour_ids"]))

    @cached_property
    def _components(self) -> np.ndarray:
        return components(self._adjacency)

    def given(self, chunk: Mapping[str, np.ndarray], area: np.ndarray) -> dict[str, np.ndarray]:
        """The chunk with each row's ``offset``, and with the area variance that is left of the whole.

        ``area`` is each row's.
        """
        offset: Any = sum((design @ chunk[name].T).T for name, design in self._designs.items())
        if AREA not in chunk:
            return {**chunk, "offset": offset}
        whole = left = chunk[AREA]
        if SPATIAL_EFFECT in chunk:
            left = whole * (1 - chunk.get(SHARE, 1))
        if len(names := self._record.arrays.get("area_parameters", ())):  # the intercept, given the slopes
            size = sum(name.endswith("_variance") for name in names)
            correlation, (i, j) = np.tile(np.eye(size), (len(whole), 1, 1)), np.triu_indices(size, 1)
            correlation[:, i, j] = correlation[:, j, i] = np.transpose([chunk[name] for name in names[size:]])
            first, *others = np.linalg.inv(correlation)[:, 0].T
            for name, own in zip(names[1:size], others, strict=True):
                pull = own / first * np.sqrt(left / chunk[name])
                offset = offset - pull[:, None] * chunk[effect_name(name)][:, area]
            left = left / first
        return {**chunk, "offset": offset, AREA: left, "field_variance": whole * chunk.get(SHARE, 1)}

    def released(
        self,
        chunk: Mapping[str, np.ndarray],
        observed: np.ndarray,
        residual: np.ndarray,
        variance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Normal residuals (draw, area in the fit) and their variances, each without its own spatial effect.

        Given the rest of the field an area's effect is normal, so that it can be integrated out. A field that
        sums to 0 takes the change from the whole component, whose other residuals have their say in it.
        """
        arrays, matrix, effect = self._record.arrays, self._adjacency, chunk[SPATIAL_EFFECT].T
        if CORRELATION in chunk:
            rho, weights = chunk[CORRELATION], row_standardised(matrix)
            shocks, precision = effect - rho * (weights @ effect), 1 + np.outer((weights**2).sum(0), rho**2)
            pull = shocks - rho * (weights.T @ shocks)
        else:
            label, degree = self._components, np.maximum(matrix.sum(1), 1)[:, None]
            scale = np.where(label < 0, 1, arrays["spatial_scales"][label])[:, None]
            pull, precision = scale * (degree * effect - matrix @ effect), scale * degree
        pull, precision = ((each / chunk["field_variance"])[observed].T for each in (pull, precision))
        if CORRELATION in chunk:
            return residual + pull / precision, variance + 1 / precision
        own, count = label[observed] + 1, label.max() + 2
        part, weight = (own > 0) / np.maximum(np.bincount(label + 1)[own], 1), 1 / variance

        def of_others(values: np.ndarray) -> np.ndarray:
            return segment_sum(values.T, own, count)[own].T - values

        pull, precision = pull + part * of_others(weight * residual), precision + part**2 * of_others(weight)
        return residual + (1 - part) * pull / precision, variance + (1 - part) ** 2 / precision
