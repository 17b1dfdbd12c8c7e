"""Maps, which need the extra ``maps``."""

import os
from typing import Any

from sae_jax.errors import InputError

INSTALL = "Install it with: pip install 'sae-jax[maps]'"


def read_shapes(source: Any, role: str) -> Any:
    """A GeoDataFrame, from one or from a file. ``role`` is the keyword that gave it."""
    try:
        import geopandas
    except ImportError:
        raise InputError(f"Maps need GeoPandas. {INSTALL}") from None
    if isinstance(source, geopandas.GeoDataFrame):
        return source
    if not isinstance(source, str | os.PathLike) or not os.path.exists(path := os.path.expanduser(source)):
        raise InputError(f"{role} must be a GeoDataFrame or the path of a file that exists.")
    try:
        shapes = (geopandas.read_parquet if path.lower().endswith("parquet") else geopandas.read_file)(path)
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(f"Cannot read the {role} in {path}: {error}") from None
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputError(f"{path} holds no shapes. Give a GeoJSON file, GeoPackage or shapefile.")
    return shapes
