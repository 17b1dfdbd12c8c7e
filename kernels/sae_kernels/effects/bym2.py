"""The BYM2 effect √A(√(1 − φ)v + √φ u) over areas (m,) (Riebler et al. 2016; Freni-Sterrantino et al. 2018).

v is independent. In each component of the map u ~ N(0, Q⁺/s), where Q is degree less adjacency and s the
geometric mean of the diagonal of Q⁺; an island's u is standard normal. φ is uniform.

Q is singular, and a component may have no data to mend that. So one area of each is tied to 0, which gives a
factor L. Among the standard normals L'u, summing to 0 and untying are then a direction each, which the root
projects out and stretches. Components share no entry of L, so two solves serve all of them.
"""

from typing import Any, NamedTuple

from sae_kernels.core.arrays import namespace, segment_sum
from sae_kernels.core.banded import Banded, Factor
from sae_kernels.core.linalg import dot
from sae_kernels.effects.effect import Parameters
from sae_kernels.effects.spatial import Order, Spatial

SHARE = "spatial_share"
_FEW = 8  # components, up to which a product sums over them faster than a scatter does


class Graph(NamedTuple):
    order: Order
    #: s·Q, plus the square of each ``tie`` on the diagonal; 1 for an island or a spare place.
    precision: Banded
    linked: Any  # (places,): 1 in a component, else 0
    tie: Any  # (places,): above 0 at one area of each component
    component: Any  # (places,): any for an island or a spare place
    scale: Any  # (components,): s

    def totals(self, values: Any) -> Any:
        """The sums (components, ...) of values (places, ...) that are 0 outside the components."""
        if (count := len(self.scale)) > _FEW:
            return segment_sum(values, self.component, count)
        return dot(1.0 * (self.component == namespace(self).arange(count)[:, None]), values)


class Constrained(NamedTuple):
    """The field of ``spatial``. Its root is L'⁻¹(I − gg' + hh'), within each component."""

    factor: Factor
    graph: Graph
    dropped: Any  # (places,): g
    stretched: Any  # (places,): h
    log_determinant: Any

    def turned(self, values: Any) -> Any:
        """I − gg' + hh' times (places, ...)."""
        shape, graph = (-1, *[1] * (values.ndim - 1)), self.graph
        g, h = self.dropped.reshape(shape), self.stretched.reshape(shape)
        return (
            values
            - g * graph.totals(g * values)[graph.component]
            + h * graph.totals(h * values)[graph.component]
        )

    def coloured(self, normals: Any) -> Any:
        return self.factor.backward(self.turned(normals))[self.graph.order.place]

    def variances(self) -> Any:
        graph, h = self.graph, self.stretched
        lost, gained = self.factor.backward(namespace(self).stack([self.dropped, h], 1)).T ** 2
        whole = self.factor.variances() - lost + (2 + graph.totals(h**2))[graph.component] * gained
        return whole[graph.order.place]


def scales(unscaled: Graph) -> Any:
    """s (components,), from the graph of Q itself."""
    xp, order = namespace(unscaled), unscaled.order
    variances = Bym2().prior({}, unscaled).variances()
    return xp.exp(
        unscaled.totals(unscaled.linked * order.placed(xp.log(variances))) / unscaled.totals(unscaled.linked)
    )


class Bym2(Spatial):
    """φ is free as its logit."""

    parameter = SHARE

    def split(self, variance: Any, parameters: Parameters) -> tuple[Any, Any]:
        return variance * (1 - parameters[SHARE]), variance * parameters[SHARE]

    def field(
        self, parameters: Parameters, graph: Graph, weight: Any, columns: Any
    ) -> tuple[Constrained, Any]:
        xp, own = namespace(graph, weight), graph.component
        right = xp.column_stack([graph.linked, graph.tie, graph.order.placed(columns)])
        factor, solved = graph.precision.factor(graph.order.placed(weight), right)
        ones, tie = solved[:, :2].T
        length = xp.sqrt(graph.totals(ones**2))
        dropped = ones / length[own]
        tie = tie - dropped * graph.totals(dropped * tie)[own]
        # Untying leaves this much of the spread's inverse along the tie.
        left = xp.sqrt(1 - graph.totals(tie**2))
        log_determinant = factor.log_determinant + 2 * xp.log(length * left).sum()
        # The graph's own precision is not needed again, and is large.
        light = graph._replace(precision=Banded(None, None))
        field = Constrained(factor, light, dropped, tie / xp.sqrt(left * (1 + left))[own], log_determinant)
        return field, field.turned(solved[:, 2:])

    def constrain(self, free: Parameters) -> dict[str, Any]:
        return {SHARE: 1 / (1 + namespace(free).exp(-free[SHARE]))}

    def log_prior(self, free: Parameters) -> Any:
        return -2 * namespace(free).logaddexp(free[SHARE] / 2, -free[SHARE] / 2)
