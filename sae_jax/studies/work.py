"""The replicates of a study can be taken in any ranges, in any place."""

from typing import NamedTuple, Protocol

import pandas as pd


class Part(NamedTuple):
    """The replicates first, ..., stop − 1 of one scenario."""

    scenario: int
    first: int
    stop: int


class Runner(Protocol):
    """What a cluster needs of a study."""

    def run(self, part: Part) -> pd.DataFrame: ...
