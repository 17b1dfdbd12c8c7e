"""The marks that statistical agencies and software write in place of a number."""

import re

# Marks that are no word, and so are not the name of a category either.
BLANKS = frozenset({"", ".", "..", "...", "…"})

_SYMBOLS = "- -- --- – — : * ** *** ***** ? / †"
_AGENCIES = "x n c d f s u (x) (n) (d) (s) (na) [x] [c] [u] [z] n.a. n.a n/a n.d. nd n/d np n.p. k.a."
_SOFTWARE = r"na <na> nan null none missing suppressed #n/a #null! #div/0! #value! \n"
MISSING = BLANKS | frozenset(f"{_SYMBOLS} {_AGENCIES} {_SOFTWARE}".split())
# What software writes for a missing value in text. "None" and "N" are not here, since they are answers too.
NO_TEXT = BLANKS | {"NA", "<NA>", "NaN", "nan", "NULL", "null", "N/A", "n/a", "#N/A", "#NULL!", r"\N"}
# The US Census Bureau's margin of error of a figure that has no sampling error, as printed and as a number.
CONTROLLED, CONTROLLED_CODE = "*****", -555555555
TRUTHS = {"true": 1.0, "false": 0.0}

_PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
LEADING_ZERO = re.compile(r"^0\d", re.M)


def is_missing_mark(cell: str) -> bool:
    """Whether a cell of a numeric column says that there is no value."""
    return cell.strip().lower() in MISSING


def is_plain_number(cell: str) -> bool:
    """Whether a cell is a number with a decimal point, if any, and no grouping."""
    return _PLAIN_NUMBER.fullmatch(cell.strip()) is not None
