"""What a lead is made of."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd


class Concern(NamedTuple):
    """Something that needs attention, and the id of the section that has more on it."""

    text: str
    section: str


@dataclass
class Lead:
    paragraphs: list[str]
    #: Figures that cannot be pooled, as text: a row for each indicator, fit or scenario.
    table: pd.DataFrame | None
    concerns: list[Concern]
    #: What was checked and found sound, and what was not checked.
    checked: str


def about(name: object, text: str) -> str:
    """A sentence on one indicator, or on one fit of several."""
    return text if name is None else f"{name}: {text}"
