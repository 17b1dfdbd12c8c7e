"""Writing CSV files that are safe to open in a spreadsheet."""

import os
import re

import pandas as pd

from sae_jax.engine.files import replacing

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+\.?\d*")


def _inert(value: object) -> object:
    if isinstance(value, str) and _FORMULA_START.match(value) and not _SIGNED_NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """UTF-8 at full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[name] = safe[name].astype(object).map(_inert)
    with replacing(path) as temporary:
        safe.rename(columns=_inert).to_csv(temporary, index=False, lineterminator="\n")
