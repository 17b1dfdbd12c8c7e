"""The simultaneous autoregression u = ρWu + v over areas (m,), with v ~ N(0, A) (Pratesi and Salvati 2008).

W is the neighbour matrix with rows that sum to 1, or to 0 for an island, and ρ is uniform on (−1, 1). At unit
scale the precision is C = (I − ρW)'(I − ρW), which links each area to its neighbours' neighbours.
"""

from typing import Any, NamedTuple

from sae_kernels.core.arrays import namespace
from sae_kernels.core.banded import Banded, Factor, weighted
from sae_kernels.effects.effect import Parameters
from sae_kernels.effects.spatial import Order, Spatial

CORRELATION = "spatial_correlation"


class Graph(NamedTuple):
    order: Order
    both: Banded  # W + W'
    square: Banded  # W'W
    #: A symmetric matrix with the eigenvalues of W, in an order and in narrower blocks of its own.
    similar: Banded

    def links(self, rho: Any) -> Banded:
        """C − I."""
        return weighted((-rho, rho**2), (self.both, self.square))

    def slope(self, rho: Any) -> Banded:
        """The derivative of C in ρ."""
        return weighted((-1, 2 * rho), (self.both, self.square))

    def log_determinant(self, rho: Any) -> Any:
        """log det C."""
        ones = namespace(self).ones(self.similar.size)
        return 2 * weighted((-rho,), (self.similar,)).factor(ones)[0].log_determinant


class Unconstrained(NamedTuple):
    """The field of ``spatial``."""

    factor: Factor
    order: Order
    log_determinant: Any

    def coloured(self, normals: Any) -> Any:
        return self.factor.backward(normals)[self.order.place]

    def variances(self) -> Any:
        return self.factor.variances()[self.order.place]


class Sar(Spatial):
    """ρ is free as its inverse hyperbolic tangent."""

    parameter = CORRELATION

    def split(self, variance: Any, parameters: Parameters) -> tuple[Any, Any]:
        return 0 * variance, variance

    def field(
        self, parameters: Parameters, graph: Graph, weight: Any, columns: Any
    ) -> tuple[Unconstrained, Any]:
        rho, order = parameters[CORRELATION], graph.order
        factor, whitened = graph.links(rho).factor(1 + order.placed(weight), order.placed(columns))
        return Unconstrained(factor, order, factor.log_determinant - graph.log_determinant(rho)), whitened

    def constrain(self, free: Parameters) -> dict[str, Any]:
        return {CORRELATION: namespace(free).tanh(free[CORRELATION])}

    def log_prior(self, free: Parameters) -> Any:
        return -2 * namespace(free).logaddexp(free[CORRELATION], -free[CORRELATION])
