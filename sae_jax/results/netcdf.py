"""Writing netCDF groups as xarray would. Importing xarray and Dask takes longer than a small fit."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


class Group(NamedTuple):
    """The arguments of ``xarray.Dataset``. A variable is (dimensions, values), and may add attributes."""

    variables: Mapping[str, tuple]
    coordinates: Mapping[str, np.ndarray] = MappingProxyType({})
    attributes: Mapping[str, Any] = MappingProxyType({})


def _add(group: Any, name: str, dimensions: Any, values: np.ndarray, attributes: Any = ()) -> None:
    import h5py

    dimensions, attributes = (dimensions,) if isinstance(dimensions, str) else dimensions, dict(attributes)
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    if values.dtype.kind == "b":
        values, attributes["dtype"] = values.astype(np.int8), "bool"
    numeric = values.dtype.kind in "iuf"
    # HDF5 checks its own structure, but without a checksum it would read damaged numbers as they are.
    options = {"fletcher32": True} if numeric and values.ndim and values.size else {}
    dtype = values.dtype if numeric else h5py.string_dtype()
    variable = group.create_variable(name, tuple(dimensions), dtype, **options)
    if values.size:
        variable[...] = values if numeric else values.astype(object)
    variable.attrs.update(attributes)


def write(groups: Mapping[str, Group], attributes: Mapping[str, Any], path: Path) -> None:
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attributes)
        for title, content in groups.items():
            group = file.create_group(title)
            group.attrs.update(content.attributes)
            for name, values in content.coordinates.items():
                _add(group, name, name, values)
            for name, variable in content.variables.items():
                _add(group, name, *variable)
