"""Finding the cells of an xlsx sheet that a format such as 00000 pads with zeros."""

import io
import re
import zipfile
from xml.etree import ElementTree


def padded_cells(raw: bytes, sheet: str) -> dict[tuple[int, int], int]:
    """The digits shown in each padded cell, by row and column from 0. Other formats give none."""
    if not raw.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not {"xl/styles.xml", "xl/workbook.xml"} <= set(archive.namelist()):
            return {}

        def find(part: str, path: str) -> list[ElementTree.Element]:
            return ElementTree.fromstring(archive.read(part)).findall(path)

        codes = {e.get("numFmtId"): e.get("formatCode", "") for e in find("xl/styles.xml", "*/{*}numFmt")}
        styles = [codes.get(e.get("numFmtId"), "") for e in find("xl/styles.xml", "{*}cellXfs/{*}xf")]
        digits = {str(index): len(code) for index, code in enumerate(styles) if re.fullmatch("00+", code)}
        if not digits:
            return {}
        entry = next(e for e in find("xl/workbook.xml", "*/{*}sheet") if e.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = {e.get("Id"): e.get("Target", "") for e in find("xl/_rels/workbook.xml.rels", "*")}[link]
        cells = find(target[1:] if target.startswith("/") else f"xl/{target}", "{*}sheetData/*/{*}c")
    return {_position(e.attrib["r"]): digits[e.attrib["s"]] for e in cells if e.get("s") in digits}


def _position(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))
    return int(reference[len(letters) :]) - 1, column - 1
