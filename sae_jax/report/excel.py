"""Results as an Excel workbook."""

import math
import os
import zipfile
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.engine.files import replacing
from sae_jax.errors import InputError
from sae_jax.report.subjects import Subject, contents, destination

_MAX_ROWS = 1_048_575
_MARK = "Written by sae-jax"


def _is_ours(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as book:
            return _MARK.encode() in book.read("docProps/core.xml")
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def write_excel(subject: Subject, path: str | os.PathLike[str]) -> None:
    """Write the tables, the settings and the warnings as the sheets of an Excel workbook.

    Ids stay text, and nothing becomes a formula.

    Args:
        subject: A fit, a mapping of names to fits, or a study.
        path: A name that ends in ``.xlsx``. A file of that name is replaced only if sae-jax wrote it.

    Examples:
        >>> import pandas as pd
        >>> import sae_jax as sae
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se").fit()
        >>> sae.write_excel(fit, "milk.xlsx")
        >>> list(pd.read_excel("milk.xlsx", sheet_name=None, engine="calamine"))
        ['Estimates', 'Parameters', 'Settings', 'Warnings']
    """
    import xlsxwriter

    target, found = destination(path, ".xlsx"), contents(subject)
    if target.is_file() and target.stat().st_size and not _is_ours(target):
        raise InputError(f"{target} was not written by sae-jax, and may be an input: choose another name.")
    notes = [("convergence", text) for text, _ in found.verdicts] + [("warning", t) for t in found.warnings]
    sheets = found.tables | {"Settings": found.settings}
    sheets["Warnings"] = pd.DataFrame(notes, columns=["kind", "message"])
    if max(map(len, sheets.values())) > _MAX_ROWS:
        raise InputError(f"An Excel sheet holds {_MAX_ROWS:,} rows: write these results as CSV instead.")
    with (
        replacing(target) as temporary,
        open(temporary, "wb") as file,
        xlsxwriter.Workbook(file, {"in_memory": True}) as book,
    ):
        book.set_properties({"comments": _MARK})
        bold = book.add_format({"bold": True, "bottom": 1})
        for name, table in sheets.items():
            _fill(book.add_worksheet(name), table, bold)


def _fill(sheet: Any, table: pd.DataFrame, bold: Any) -> None:
    for column, (name, values) in enumerate(table.items()):
        sheet.write_string(0, column, str(name), bold)
        cells = values.astype(str) if name in ("area", "time") else values
        for row, (value, missing) in enumerate(zip(cells, values.isna(), strict=True), 1):
            if missing:
                continue
            if isinstance(value, bool | np.bool_):
                sheet.write_boolean(row, column, bool(value))
            elif isinstance(value, Real) and math.isfinite(value):
                sheet.write_number(row, column, value)
            else:
                _write_text(sheet, row, column, str(value))
    sheet.freeze_panes(1, 0)
    sheet.autofit()


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take this for its own XML
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
