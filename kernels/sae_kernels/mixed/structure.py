"""Which random effects a model has, their priors, and drawing them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import dot, small_dot
from sae_kernels.core.priors import StatedPrior, VariancePrior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import lower_root
from sae_kernels.effects.correlated import Correlated
from sae_kernels.effects.effect import Effect, Parameters
from sae_kernels.effects.independent import AREA_EFFECT
from sae_kernels.effects.spatial import Spatial
from sae_kernels.mixed.rows import Effects, Placement

AREA, NOISE, SPATIAL_EFFECT = AREA_EFFECT.variance, "unit_variance", "spatial_effect"


def effect_name(variance: str) -> str:
    """That of the draws of the effects which have this variance."""
    return variance.removesuffix("variance") + "effect"


class Scales(NamedTuple):
    """The parameters, as the algebra takes them."""

    local: Any  # (k, r): a root of the covariance of an area's independent part
    groups: tuple[Any, ...]  # a square root of each grouping's covariance
    noise: Any  # the variance by which the rows' weights are divided
    field: Any = None  # the standard deviation by which the spatial field is multiplied
    parameters: Any = None  # the spatial effect's own, by name

    def times(self, values: Any, levels: tuple[int, ...], transposed: bool = False) -> Any:
        """Rows (..., q) times the root of the shared coefficients' prior covariance, which is 1 for β."""
        parts, start = [], 0
        for root, count in zip(self.groups, levels, strict=True):
            own = values[..., start : (start := start + count * len(root))]
            turned = small_dot(own.reshape(*own.shape[:-1], count, len(root)), root.T if transposed else root)
            parts.append(turned.reshape(own.shape))
        return namespace(self, values).concatenate([*parts, values[..., start:]], -1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The options that change the compiled program."""

    areas: int
    #: The effects whose sum is an area's local coefficients; there may be none.
    local: tuple[Effect, ...]
    #: How the spatial field enters each local coefficient: the intercept alone, or all periods.
    loads: tuple[float, ...]
    spatial: Spatial | None = None
    groups: tuple[Correlated, ...] = ()
    #: The number of each grouping's levels.
    levels: tuple[int, ...] = ()
    #: Whether the rows have an unknown variance.
    noise: bool = False

    @property
    def effects(self) -> tuple[Effect, ...]:
        return *self.local, *self.groups

    @property
    def parameters(self) -> tuple[str, ...]:
        spatial = () if self.spatial is None else (self.spatial.parameter,)
        return *(name for each in self.effects for name in each.parameters), *spatial, *[NOISE] * self.noise

    @property
    def variances(self) -> tuple[str, ...]:
        return *(name for each in self.effects for name in each.variances), *[NOISE] * self.noise

    @property
    def width(self) -> int:
        """q − p."""
        return sum(len(each.variances) * count for each, count in zip(self.groups, self.levels, strict=True))

    def by_name(self, point: Any) -> dict[str, Any]:
        return {name: point[..., j] for j, name in enumerate(self.parameters)}

    def constrain(self, point: Any) -> dict[str, Any]:
        """The parameters by name, from an unconstrained point (..., d)."""
        free, parts = self.by_name(point), (*self.effects, *([self.spatial] if self.spatial else ()))
        values = {name: value for each in parts for name, value in each.constrain(free).items()}
        return values | ({NOISE: namespace(point).exp(free[NOISE])} if self.noise else {})

    def log_prior(self, point: Any, priors: dict[str, VariancePrior]) -> Any:
        free, firsts = self.by_name(point), {each.variance: each for each in self.effects}
        total = sum(
            firsts[name].log_prior(free, priors[name])
            if name in firsts
            else priors[name].log_density(free[name])
            for name in self.variances
        )
        return total if self.spatial is None else total + self.spatial.log_prior(free)

    def independent(self, values: Parameters) -> dict[str, Any]:
        """The parameters, with only that part of the area variance which is not spatial."""
        return dict(values) | ({AREA: self.spatial.split(values[AREA], values)[0]} if self.spatial else {})

    def scales(self, values: Parameters) -> Scales:
        xp, size, own = namespace(values), len(self.loads), self.independent(values)
        root = xp.hstack([each.root(own, size) for each in self.local]) if self.local else xp.zeros((size, 1))
        if root.shape[1] > size:
            covariance = dot(root, root.T)
            root = lower_root(covariance + (1e-14 * xp.trace(covariance) + 1e-200) * np.eye(size))
        scales = Scales(
            root, tuple(each.root(values) for each in self.groups), values.get(NOISE, xp.ones(()))
        )
        if self.spatial is None:
            return scales
        name, variance = self.spatial.parameter, self.spatial.split(values[AREA], values)[1]
        return scales._replace(field=xp.sqrt(variance), parameters={name: values[name]})

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The keys of ``named``."""
        slopes = (name for each in self.local for name in each.variances[1:])
        others = (name for each in self.groups for name in each.variances)
        return *[SPATIAL_EFFECT] * (self.spatial is not None), *map(effect_name, (*slopes, *others))

    def named(self, effects: Effects) -> dict[str, Any]:
        """The effects (..., levels) beside the areas' own, by the names of their draws."""
        named, start = {} if self.spatial is None else {SPATIAL_EFFECT: effects.spatial}, 0
        for slopes in (each.variances[1:] for each in self.local):
            named |= {effect_name(name): effects.local[..., j] for j, name in enumerate(slopes, 1)}
        for each, count in zip(self.groups, self.levels, strict=True):
            own = effects.shared[..., start : (start := start + count * (size := len(each.variances)))]
            named |= {effect_name(name): own[..., j::size] for j, name in enumerate(each.variances)}
        return named


class Structure(NamedTuple):
    """What a family's layout holds of its spatial and multilevel effects."""

    form: Form
    graph: Any  # the spatial effect's, if there is one
    #: Of the rows of the sample; and of the population's cells, or its ``Targets`` without β, if it has any.
    placement: Placement
    population: Any
    #: For each variance, its prior in the user's units; and the variance of the covariate that it multiplies.
    priors: dict[str, StatedPrior]
    spreads: dict[str, Any]

    def of_rows(self, rows: Any) -> "Structure":
        """For a sample that has these of its rows."""
        return self._replace(placement=self.placement.take(rows))

    def draw(self, source: AnySource, values: Parameters, independent: bool = True) -> Effects:
        """From the prior, without β; and, unless asked for, without the areas' independent part."""
        form, scales = self.form, self.form.scales(values)
        local = independent * dot(source.normal((form.areas, scales.local.shape[1])), scales.local.T)
        shared = scales.times(source.normal((form.width,)), form.levels, transposed=True)
        if form.spatial is None:
            return Effects(local, shared)
        field = form.spatial.prior(scales.parameters, self.graph)
        spatial = scales.field * field.coloured(source.normal(self.graph.order.real.shape))
        return Effects(local + spatial[:, None] * np.array(form.loads), shared, spatial)


def area_effects(source: AnySource, structure: Structure | None, parameters: Any, normals: Any) -> Any:
    """(m,): all that is random in a model with a row for each area.

    ``parameters`` has the ``area_variance``, and all of a structure's in ``others``. Without a structure the
    effects are made of the ``normals``.
    """
    if structure is None:
        return AREA_EFFECT.draw({AREA: parameters.area_variance}, normals)
    return structure.placement.predict(None, structure.draw(source, parameters.others))
