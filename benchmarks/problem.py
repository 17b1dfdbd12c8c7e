"""What a benchmark problem and its entrants are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

CHAINS = 4
REFERENCE = "NumPyro NUTS"


class Run(NamedTuple):
    """Draws by name, each (chain, draw, ...), and the seconds they took, warm-up included.

    `compile_seconds` is for an entrant that compiles outside JAX on every run, and is not in `seconds`.
    """

    draws: Mapping[str, np.ndarray]
    seconds: float
    compile_seconds: float = 0.0


@dataclass(frozen=True)
class Entrant:
    """A sampler. `run(data, draws, seed)` keeps `draws` draws over all its chains, and times itself.

    `program` names an executable that it needs. `draw_share` is its part of the problem's draws, below 1
    only for a sampler that would take too long. `uses_jax` asks for an untimed first run, which compiles.
    With `compile(data, draws)` called ahead of it, a long first run counts as timed. `floor` asks for the
    time of one normal variate per stored value. `environment` is set in the entrant's process.
    """

    name: str
    run: Callable[[pd.DataFrame, int, int], Run]
    program: str | None = None
    draw_share: float = 1.0
    uses_jax: bool = True
    compile: Callable[[pd.DataFrame, int], object] | None = None
    floor: bool = False
    environment: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """A data set, the total number of draws to keep, the quantities to score, and who competes."""

    name: str
    simulate: Callable[[], pd.DataFrame]
    draws: int
    quantities: tuple[str, ...]
    entrants: tuple[Entrant, ...]
    #: The files of real data without which it is skipped.
    files: tuple[str, ...] = ()
