"""Matching the name that a user gives to the heading of a column."""

import unicodedata
from collections.abc import Collection
from typing import Any


def _key(name: str) -> str:
    plain = "".join(unicodedata.normalize("NFKC", name).split())
    # N and n, or N_i and n_i, are different quantities in a survey.
    return plain.casefold() if sum(map(str.isalnum, plain)) > 2 else plain


def heading(name: Any, headings: Collection[Any]) -> Any:
    """The one heading that differs from ``name`` only in case, spaces or Unicode form; else ``name``."""
    if not isinstance(name, str) or name in headings:
        return name
    alike = {each for each in headings if isinstance(each, str) and _key(each) == _key(name)}
    return alike.pop() if len(alike) == 1 else name
