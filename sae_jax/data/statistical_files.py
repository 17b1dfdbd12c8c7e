"""Reading the files of SAS, Stata and SPSS."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from sae_jax.errors import InputError

READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "Stata": "read_dta", "SPSS": "read_sav"}


def read_statistical(raw: bytes, kind: str, encoding: str | None, source: str) -> pd.DataFrame:
    """The stored codes, not their labels. Special and user-defined missing values are missing."""
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(raw)
        try:
            frame, meta = getattr(pyreadstat, READERS[kind])(str(path), encoding=encoding)
        except Exception as error:  # the library's errors share no base class
            raise InputError(
                f"{source} cannot be read as a {kind} file ({error}). Save it again, or set `encoding=`."
            ) from None
    if frame.empty or (meta.number_rows or 0) > len(frame) or (kind == "SAS transport" and len(raw) % 80):
        raise InputError(f"{source} is a {kind} file that is empty or cut short. Save it again.")
    return pd.DataFrame({name: _typed(frame[name]) for name in frame})


def _typed(values: pd.Series) -> Any:
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "floating", "empty"):
        values = values.astype(float)
    if values.dtype.kind == "f":
        whole = ((values % 1 == 0) & (values.abs() <= 2**53)).all()
        return values.astype("int64") if whole else values
    if pd.api.types.infer_dtype(values) == "string":
        return values.str.strip().mask(lambda cells: cells == "")
    return values
