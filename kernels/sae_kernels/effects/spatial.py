"""What an effect over a map offers to a likelihood, with NumPy or JAX.

A spatial effect splits the area variance A. One part stays with effects that are independent between the m
areas. The other is that of a field, whose precision is sparse. The field is stated at unit scale, so that
nothing is lost as its variance goes to 0.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from sae_kernels.core.arrays import masked, namespace
from sae_kernels.effects.effect import Parameters


class Order(NamedTuple):
    """The order of the areas that keeps a map's matrices banded. Spare places fill the last block."""

    area: Any  # (places,): at each place; any at a spare one
    real: Any  # (places,) bool
    place: Any  # (m,): of each area

    def placed(self, values: Any) -> Any:
        """(places, ...) from (m, ...), with zeros in the spare places."""
        return masked(self.real, values[self.area])


class Field(Protocol):
    """A normal field about 0, with the covariance RR' for a root R (m, places)."""

    @property
    def log_determinant(self) -> Any:
        """Of its precision over the prior's, up to a constant."""

    def coloured(self, normals: Any) -> Any:
        """R times (places, ...)."""

    def variances(self) -> Any:
        """(m,)."""


@dataclass(frozen=True)
class Spatial(ABC):
    """It holds no arrays. Its ``graph`` does, and has their ``order``."""

    #: The name of the one parameter that it adds to A.
    parameter: ClassVar[str]

    @abstractmethod
    def split(self, variance: Any, parameters: Parameters) -> tuple[Any, Any]:
        """The variance of the independent effects, and the one that scales the field."""

    @abstractmethod
    def field(self, parameters: Parameters, graph: Any, weight: Any, columns: Any) -> tuple[Field, Any]:
        """With a weight (m,) added to the diagonal of its precision; and R' times columns (m, c)."""

    def prior(self, parameters: Parameters, graph: Any) -> Field:
        none = namespace(parameters, graph).zeros((len(graph.order.place), 1))
        return self.field(parameters, graph, none[:, 0], none)[0]

    @abstractmethod
    def constrain(self, free: Parameters) -> dict[str, Any]:
        """Its parameter, from a value on the whole line."""

    @abstractmethod
    def log_prior(self, free: Parameters) -> Any:
        """The log density of that value, up to a constant."""
