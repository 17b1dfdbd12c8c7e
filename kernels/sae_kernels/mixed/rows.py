"""The linear predictor of n rows, which are areas, cells, records or periods.

It has two kinds of coefficients. Each of the m areas has k local ones, such as an intercept and a slope. The
q shared ones are the effects of the further groupings, level by level, and then β (p,).
"""

from typing import Any, NamedTuple

from sae_kernels.core.arrays import namespace, segment_sum
from sae_kernels.core.linalg import combine, dot


class Effects(NamedTuple):
    local: Any  # (m, k), with the spatial part
    shared: Any  # (q,)
    spatial: Any = None  # (m,)


class Placement(NamedTuple):
    """The random part of each row's design."""

    columns: Any  # (n, k): what multiplies its area's local coefficients
    places: Any  # (n, e): the shared coefficients that it has beside β
    values: Any  # (n, e): what multiplies those

    def take(self, rows: Any) -> "Placement":
        return Placement._make(each[rows] for each in self)

    def predict(self, area: Any, effects: Effects) -> Any:
        """(n,), without x'β. An ``area`` of None says that row i is area i."""
        total = (self.columns * (effects.local if area is None else effects.local[area])).sum(-1)
        return total + (self.values * effects.shared[self.places]).sum(-1) if self.places.size else total


class Covariance(NamedTuple):
    """Of the effects. The local coefficients are ``follow`` times the shared ones, plus their own part."""

    own: Any  # (m, k, k)
    follow: Any  # (m, k, q)
    root: Any  # (q, q), upper triangular: β depends on its last p columns alone


class Targets(NamedTuple):
    """For each area, a linear function of its local coefficients and of the shared ones."""

    local: Any  # (m, k)
    shared: Any  # (m, q)

    def predict(self, effects: Effects) -> Any:
        return (self.local * effects.local).sum(-1) + dot(self.shared, effects.shared)

    def loadings(self, covariance: Covariance) -> Any:
        """(m, q): the multiples of the standard normals behind the shared coefficients."""
        return dot(self.shared + (self.local[..., None] * covariance.follow).sum(1), covariance.root)

    def variances(self, covariance: Covariance) -> Any:
        own = (self.local[..., None] * covariance.own * self.local[:, None]).sum((1, 2))
        return own + (self.loadings(covariance) ** 2).sum(-1)


class Rows(NamedTuple):
    design: Any  # (n, p)
    area: Any  # (n,); None says that row i is area i
    placement: Placement

    def predict(self, effects: Effects) -> Any:
        beta = effects.shared[len(effects.shared) - self.design.shape[1] :]
        return combine(self.design, beta) + self.placement.predict(self.area, effects)

    def by_area(self, values: Any, areas: int) -> Any:
        """The sums (m, ...) of values (n, ...)."""
        return values if self.area is None else segment_sum(values, self.area, areas)

    def sums(self, weights: Any, segment: Any, count: int, levels: int) -> Any:
        """(count, c, q): sums by segment of the shared part of the design, under each of c weights (n, c).

        ``levels`` is q − p. A ``segment`` of None leaves each row by itself.
        """
        xp, (_, places, values) = namespace(self, weights), self.placement
        fixed = weights[:, :, None] * self.design[:, None]
        fixed = fixed if segment is None else segment_sum(fixed, segment, count)
        if not levels:
            return fixed
        keys = (xp.arange(count) if segment is None else segment)[:, None] * levels + places
        terms = (values[:, :, None] * weights[:, None]).reshape(places.size, -1)
        groups = segment_sum(terms, keys.ravel(), count * levels).reshape(count, levels, -1)
        return xp.concatenate([groups.mT, fixed], -1)

    def targets(self, weight: Any, areas: int, levels: int) -> Targets:
        """Each area's sum of its rows' predictors, under weights (n,)."""
        local = self.by_area(weight[:, None] * self.placement.columns, areas)
        return Targets(local, self.sums(weight[:, None], self.area, areas, levels)[:, 0])

    def gram(self, weight: Any, levels: int) -> Any:
        """(q, q): X'WX for the shared part of the design."""
        fixed = dot(self.design.T * weight, self.design)
        if not levels:
            return fixed
        xp, (_, places, values) = namespace(self, weight), self.placement
        each = zip(values.T, places.T, strict=True)
        top: Any = sum(
            self.sums((weight * value)[:, None], place, levels, levels)[:, 0] for value, place in each
        )
        return xp.concatenate([top, xp.concatenate([top[:, levels:].T, fixed], 1)])

    def variances(self, covariance: Covariance) -> Any:
        """(n,): of the predictors. Nothing here is as large as rows by levels."""
        xp, (own, follow, root), (columns, places, values) = (
            namespace(self, covariance),
            covariance,
            self.placement,
        )
        area = xp.arange(len(own)) if self.area is None else self.area
        shared, first = dot(root, root.T), len(root) - self.design.shape[1]
        cross = dot(follow, shared)
        local = own + dot(cross, follow.mT)

        def along(matrices: Any, index: Any) -> Any:
            """Each row's design times its own one of some vectors (..., q)."""
            groups = (matrices[index[:, None], places] * values).sum(-1)
            return groups + (matrices[:, first:][index] * self.design).sum(-1)

        total = (columns[:, :, None] * local[area] * columns[:, None]).sum((1, 2))
        total += 2 * sum(column * along(cross[:, j], area) for j, column in enumerate(columns.T))
        for value, place in zip(values.T, places.T, strict=True):
            total += value * (along(shared, place) + (shared[:, first:][place] * self.design).sum(-1))
        return total + (dot(self.design, shared[first:, first:]) * self.design).sum(-1)
