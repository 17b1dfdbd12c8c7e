"""What the running of a study knows about it: replicates that can be taken in any ranges, in any place."""

from typing import Any, NamedTuple, Protocol

import pandas as pd


class Part(NamedTuple):
    """The replicates first, ..., stop − 1 of one scenario."""

    scenario: int
    first: int
    stop: int


class Runner(Protocol):
    """What a cluster needs of a study."""

    def run(self, part: Part) -> pd.DataFrame: ...


class Work(Protocol):
    """A study ready to run. It can be sent to another process by cloudpickle."""

    #: Plain values that settle the results: the seed, the models, digests of their data, the estimators.
    #: It leaves out the number of replicates, and all that only says where or how fast they run.
    specification: dict[str, Any]
    #: The same, as version 1 of the folder's format states it.
    former_specification: dict[str, Any]
    #: Plain values with which ``result.Study`` is built from the totals, with no model at hand.
    description: dict[str, Any]
    scenarios: int
    replicates: int

    def part_size(self, scenario: int) -> int:
        """Replicates in a part: few enough to lose without regret, and enough to be worth a file."""

    def run(self, part: Part) -> pd.DataFrame:
        """The totals of a part, using all of this process's cores or devices.

        Its size does not depend on the number of replicates. ``metrics.add(a, b)`` joins the totals of two
        disjoint parts of a scenario, and the frame survives Parquet unchanged.
        """

    def probe(self, scenario: int) -> pd.DataFrame:
        """The first replicate's data and estimates: each ``value``, with its ``source`` and ``quantity``."""
