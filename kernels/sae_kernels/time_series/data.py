"""What the time-series kernels are given. Arrays run over (periods, areas): T by m, with no gaps in time."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.linalg import combine
from sae_kernels.core.padding import Extent, bucket, coefficient_bucket, pad
from sae_kernels.core.priors import Prior
from sae_kernels.core.transforms import inverse_link
from sae_kernels.effects.autoregression import Autoregression
from sae_kernels.effects.effect import Effect, Parameters
from sae_kernels.effects.independent import Independent
from sae_kernels.effects.intercept import Intercept
from sae_kernels.effects.random_walk import RandomWalk
from sae_kernels.effects.seasonal import FirstPattern, Seasonal, wave_names, waves
from sae_kernels.effects.slope import FirstSlope, Slope

_FEWEST_AREAS = 32


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The options that change the compiled program."""

    link: str  # "identity", "log" or "logit"
    area_effect: str  # "random" or "fixed"
    #: "random-walk", "local-linear" or "ar1"; the last one's autocorrelation is uniform on (−1, 1).
    trend: str | None
    irregular: bool
    seasonal: int | None = None  # periods in a cycle

    @property
    def sloped(self) -> bool:
        return self.trend == "local-linear"

    @property
    def structural(self) -> bool:
        """Whether an area starts with more than a level: a slope, or a seasonal pattern."""
        return self.sloped or self.seasonal is not None

    def starts(self, periods: int) -> dict[str, np.ndarray]:
        """By name, the columns (T,) of such a slope and pattern, the latter last."""
        columns = {"slope": np.arange(1.0 * periods)} if self.sloped else {}
        if self.seasonal:
            columns |= dict(zip(wave_names(self.seasonal), waves(self.seasonal, periods).T, strict=True))
        return columns

    def flat(self, periods: int) -> np.ndarray:
        """(T, f): the columns on which each area has coefficients with a flat prior."""
        columns = np.column_stack([np.ones(periods), *self.starts(periods).values()])
        return columns if self.area_effect == "fixed" else columns[:, :0]

    def of_seasons(self, count: int) -> np.ndarray:
        """Which of so many columns are seasonal, where they end with the ``starts``."""
        return np.arange(count) >= count - (self.seasonal or 1) + 1

    @property
    def drift(self) -> RandomWalk | Autoregression | None:
        """The effect u."""
        if self.trend is None:
            return None
        return Autoregression("trend_variance") if self.trend == "ar1" else RandomWalk("trend_variance")

    @property
    def effects(self) -> tuple[Effect, ...]:
        """Those that are random. Their levels are the periods, and each area has a copy."""
        random, cycle = self.area_effect == "random", self.seasonal
        effects = (
            Independent("irregular_variance") if self.irregular else None,
            Seasonal("seasonal_variance", cycle) if cycle else None,
            Slope("slope_variance") if self.sloped else None,
            self.drift,
            FirstPattern("area_seasonal_variance", cycle) if cycle and random else None,
            FirstSlope("area_slope_variance") if self.sloped and random else None,
            Intercept("area_variance") if random else None,
        )
        return tuple(effect for effect in effects if effect is not None)

    @property
    def seasons(self) -> tuple[Effect, ...]:
        """The effects that a seasonally adjusted estimate leaves out."""
        return tuple(effect for effect in self.effects if isinstance(effect, Seasonal | FirstPattern))

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for effect in self.effects for name in effect.parameters)

    def to_theta(self, eta: Array) -> Array:
        return inverse_link(self.link, eta)


class Survey(NamedTuple):
    """y ~ N(θ, Σ) in each area, with Σ = diag(σ)·C·diag(σ) over its observed periods.

    σ² is ``variance``; or, where that is None, linear·θ + quadratic·θ², and then the density is zero unless
    θ and σ² are positive in every observed period.
    """

    direct: Array  # (T, m); 0 where not observed
    observed: Array  # (T, m) bool
    #: C⁻¹ with zeros in the rows and columns not observed: (T, T, m), or (T, T) for all areas that have data.
    precision: Array
    variance: Array | None  # (T, m); 1 where not observed
    linear: Array | None = None  # (m,): τ for a constant design effect, else 0
    quadratic: Array | None = None  # (m,): −τ, or cv² for a constant CV


class Units(NamedTuple):
    """The way back to the user's rows and units."""

    cells: Array  # (rows,): each row's place in a flattened (T, m) array
    scale: Array  # of θ; 1 under the logit link or a constant design effect
    to_coefficients: Array  # (p, p)
    coefficient_origin: Array  # (p,)


class Data(NamedTuple):
    """η = link(θ) = offset + x'β + a + u + w, and any seasonal component. One prior serves every variance.

    Under random area effects, the user's last coefficients are those of the form's ``starts``.
    """

    form: Form
    survey: Survey
    #: (p, T, m), with X'X = (observed cells)·I over the observed cells, and any finite value in a cell that
    #: has no row. Under fixed effects each column sums to 0 over an area's observed periods; p may be 0.
    design: Array
    offset: Array  # (T, m): a rough fit of η by the covariates, which keeps β small
    prior: Prior
    units: Units
    extent: Extent = Extent()

    def padded(self) -> "Data":
        """With spare areas and coefficients. The periods stay as they are."""
        (direct, observed, precision, variance, linear, quadratic), units = self.survey, self.units
        real = direct.shape[1]
        m, p = bucket(real, _FEWEST_AREAS), coefficient_bucket(len(self.design), 8)
        survey = Survey(
            pad(direct, None, m),
            pad(observed, None, m),
            pad(precision, None, None, m),
            pad(variance, None, m, fill=1),
            pad(linear, m),
            pad(quadratic, m),
        )
        period, area = divmod(units.cells, real)
        cells = pad(period * m + area, m * math.ceil(len(area) / real))
        units = Units(cells, units.scale, pad(units.to_coefficients, p, p), pad(units.coefficient_origin, p))
        design, offset = pad(self.design, p, None, m), pad(self.offset, None, m)
        return Data(self.form, survey, design, offset, self.prior, units, Extent.of(real, len(self.design)))

    @property
    def sampled(self) -> Array:
        """(m,): the areas whose effects bear on the parameters. A fixed effect without data does not."""
        seen = self.survey.observed.any(0)
        return seen if self.form.area_effect == "fixed" else self.extent.of_areas(jnp.ones_like(seen), False)

    def on_rows(self, values: Any) -> Any:
        """(draws, rows), from (draws, T, m)."""
        return values.reshape(len(values), -1).at[:, self.units.cells].get(mode="promise_in_bounds")

    def restore(self, eta: Array, beta: Array, parameters: Parameters) -> dict[str, Array]:
        """Named draws in the user's units, from η (draws, T, m), β (draws, p) and ``form.parameters``."""
        units = self.units
        theta = self.on_rows(self.form.to_theta(eta))
        draws = {"theta": units.scale * theta}
        if len(self.design):
            draws["beta"] = units.coefficient_origin + combine(units.to_coefficients, beta)
        factor = units.scale**2 if self.form.link == "identity" else 1
        return draws | {k: factor * v if k.endswith("_variance") else v for k, v in parameters.items()}
