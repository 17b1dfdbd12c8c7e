"""What to run, and how."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from sae_jax.arguments import checked_seed, size_in_bytes, whole_number
from sae_jax.errors import InputError
from sae_kernels.core.kernel import Kernel


@dataclass(frozen=True)
class Job:
    """A kernel with its data: all that the engine is told about a model."""

    kernel: Kernel
    data: Any
    #: About how many random variates one step takes. It sets the length of a block.
    width: int
    #: Steps to discard, unless the user says otherwise.
    warmup: int
    #: Quantities that are judged on the log scale, as Gelman and Rubin (1992) advise for variances.
    positive: frozenset[str] = frozenset()
    #: Columns of theta that are known exactly, so that standing still is not a fault.
    exact: tuple[Any, ...] = ()
    #: Quantities that follow from the others, so that an entry which never changes is not a fault.
    derived: frozenset[str] = frozenset()
    #: Masks of the columns with tails so long that chains can be compared only by the ranks of their draws.
    heavy: Mapping[str, Any] = field(default_factory=dict)
    #: For a quantity whose last axis has masked entries, the positions of the others. Only they are kept.
    reported: Mapping[str, Any] = field(default_factory=dict)
    #: Makes the same data at round sizes, for a short run. ``reported`` must cover every padded quantity.
    padded: Callable[[], Any] | None = None
    #: Whether the steps cost so much that even a short run repays some optimising.
    costly: bool = False
    #: Whether theta takes few values, so that a column which mostly repeats one says nothing of the chains.
    discrete: bool = False
    #: Quantities about 0 whose draws are stored in single precision, which spares memory and loses nothing.
    single: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Settings:
    """The options of a run; ``Model.sample`` describes them."""

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    seed: int = 0
    thin: int = 1
    max_rhat: float = 1.01
    min_ess: float = 1000
    max_draws: int = 64_000
    max_memory: int | str = "1.5GB"
    device: str | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From the arguments of a function that takes them all."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "draws": 4, "warmup": 0, "thin": 1, "max_draws": 4}.items():
            value = getattr(self, name)
            if value is not None or name not in ("draws", "warmup"):
                object.__setattr__(self, name, whole_number(value, name, least))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        for name, least in {"max_rhat": 1, "min_ess": 0, "checkpoint_every": 0}.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < math.inf:
                raise InputError(f"{name} must be a finite number of at least {least}, not {value!r}.")
            object.__setattr__(self, name, float(value))
        size_in_bytes(self.max_memory, "max_memory")
        if self.checkpoint == "" or not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}.")
