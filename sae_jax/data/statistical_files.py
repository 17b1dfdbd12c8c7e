"""Reading the files of SAS, Stata and SPSS."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.annotations import annotate
from sae_jax.errors import InputError

READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "Stata": "read_dta", "SPSS": "read_sav"}
# The formats of dates that pyreadstat leaves as numbers, with the unit and the origin of those numbers.
_SAS_DAYS = (
    "MONYY|YYMON|YYMM(DD)?[BCDNPS]?|MMYY[CDNPS]?|YYQR?[CDNPS]?|QTRR?|MONTH|MONNAME|YEAR|WEEK[UVW]|JULIAN|DATE"
    "|(DDMMYY|MMDDYY)[BCDNPS]?|WORDDAT[EX]|WEEKDAT[EX]|[EB]8601DA|IS8601DA|NLDATE[A-Z]*|EURDF(MY|DD|DE)"
)
_DATES = {
    "SAS": [(_SAS_DAYS, "D", "1960-01-01"), ("DT(MONYY|YYQC|YEAR|DATE)", "s", "1960-01-01")],
    "SPSS": [("MOYR|QYR|WKYR", "s", "1582-10-14")],
}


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
    formats = meta.original_variable_types
    table = pd.DataFrame({name: _typed(_dated(frame[name], kind, formats.get(name))) for name in frame})
    labels = {name: list(pairs.items()) for name, pairs in meta.variable_value_labels.items()}
    return annotate(table, "labels", labels)


def _dated(values: pd.Series, kind: str, written_as: str | None) -> pd.Series:
    for pattern, unit, origin in _DATES.get(kind.split()[0], ()):
        if values.dtype.kind == "f" and re.fullmatch(rf"({pattern})[\d.]*", written_as or "", re.I):
            moments = np.datetime64(origin) + np.floor(values.to_numpy()).astype(f"timedelta64[{unit}]")
            return pd.Series(moments.astype("datetime64[D]").astype(object))
    return values


def _typed(values: pd.Series) -> Any:
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "floating", "empty"):
        values = values.astype(float)
    if values.dtype.kind == "f":
        whole = ((values % 1 == 0) & (values.abs() <= 2**53)).all()
        return values.astype("int64") if whole else values
    if pd.api.types.infer_dtype(values) == "string":
        return values.str.strip().mask(lambda cells: cells == "")
    return values
