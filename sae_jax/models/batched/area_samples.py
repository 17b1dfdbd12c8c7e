"""A simulated survey as the data of the Fay-Herriot kernels: what building the model does, on the device.

A sample that the model would refuse gets NaN units, so every estimate from it is NaN.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.models import area_survey, options, sampling_variances, smoothing
from sae_jax.models.batched.protocol import Sample
from sae_jax.models.fay_herriot import FayHerriot
from sae_kernels.core import linalg
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import dot
from sae_kernels.core.priors import Prior
from sae_kernels.fay_herriot.data import Areas, Data

_COLLINEAR = 1e-10  # the least share of a whitened column that the others must leave unexplained


class Layout(NamedTuple):
    """What a new sample leaves as it was."""

    data: Data
    eligible: Any  # (areas,): whether the sample size admits the area to the fit
    size: Any  # (areas,): n, or the count on which Dick's smoothing regresses
    degrees: Any  # (areas,)
    variance: Any  # (areas,): on the model's scale, where it does not come from the sample


class Reading(NamedTuple):
    data: Data
    degrees: Array  # (areas,): 0 where the sampling variance is not a usable estimate
    valid: Array


@dataclass(frozen=True)
class Reader:
    """The options that decide how a sample is read."""

    #: ``sampling_variance``, with the method in place of "smoothed"; or "sizes" or "deff" for deff/(4n),
    #: with a design effect that is given or estimated.
    kind: str
    #: Whether a sampling variance of 0 is believed.
    exact: bool
    #: Whether the prior takes its scale from the direct estimates.
    scaled_prior: bool
    dtype: str

    def __call__(self, sample: Sample, layout: Layout) -> Reading:
        transform = layout.data.units.transform
        direct, given = (jnp.asarray(x, layout.variance.dtype) for x in (sample.direct, sample.variance))
        value = area_survey.transformed(direct, transform)
        estimated = area_survey.on_model_scale(direct, given, transform)
        present = ~jnp.isnan(direct)
        observed, variance, valid = self._variances(
            direct, given, estimated, present & layout.eligible, layout
        )
        degrees = jnp.where(observed & (estimated > 0), layout.degrees, 0)
        valid &= ~(present & ((given < 0) | jnp.isinf(given))).any()
        valid &= (~observed | jnp.isfinite(value) & (variance >= 0)).all()
        data, solvable = self._standardised(value, variance, observed, layout.data)
        return Reading(data, degrees, valid & solvable)

    def _variances(
        self, direct: Array, given: Array, estimated: Array, observed: Array, layout: Layout
    ) -> tuple[Array, Array, Array]:
        """The areas in the fit, their variances on the model's scale, and whether these could be had."""
        valid = jnp.bool_(True)
        if self.kind == "sizes":
            return observed, layout.variance, valid
        if self.kind == "deff":
            deff = area_survey.variance_ratio(jnp.where(observed, direct, 0), given, layout.size)
            return observed, deff * layout.variance, valid
        if self.kind in ("you", "dick", "ardilly"):
            variance = layout.variance
            if self.kind != "ardilly":
                variance = _smoothed(estimated, layout.size, observed, unbiased=self.kind == "you")
            return observed, jnp.where(self.exact & (given == 0), 0, variance), valid
        informative = observed & (layout.degrees > 0) & (estimated > 0)
        if self.kind in sampling_variances.MODELLED:
            pooled = self.kind in sampling_variances.POOLED
            return (
                observed if pooled else informative,
                jnp.where(informative, estimated, 0),
                informative.any(),
            )
        if self.kind == "direct":
            observed &= layout.degrees > 0
            valid = ~(observed & jnp.isnan(given)).any()
            observed &= ~jnp.isnan(estimated)
        return observed & (self.exact | (given != 0)), estimated, valid

    def _standardised(self, value: Array, variance: Array, observed: Array, old: Data) -> tuple[Data, Array]:
        """As the model does it, with a geometric mean for the median, which would take a sort."""
        design, units = old.areas.design, old.units
        count, value = observed.sum(), jnp.where(observed, value, 0)
        columns = design.T * observed
        factor = linalg.cholesky(dot(columns, design))
        least_squares = linalg.solve(factor, dot(columns, value))
        origin = linalg.combine(design, least_squares)
        squares = jnp.where(observed, (value - origin) ** 2 + variance, 0)
        spread = squares > 0
        scale = jnp.exp(linalg.total(log(jnp.where(spread, squares, 1))) / spread.sum() / 2)
        areas = Areas(
            jnp.where(observed, (value - origin) / scale, 0),
            jnp.where(observed, variance / scale**2, 1),
            design,
            observed,
        )
        prior = options.rescaled(old.prior.variance, scale / units.scale)
        if self.scaled_prior:
            squared = jnp.var(value, where=observed)
            prior = prior._replace(rate=0.5 * jnp.where(squared > 0, scale**2 / squared, 1))
        to_coefficients = units.to_coefficients / units.scale
        units = replace(
            units,
            origin=origin,
            scale=scale,
            to_coefficients=scale * to_coefficients,
            coefficient_origin=linalg.combine(to_coefficients, least_squares),
        )
        solvable = (jnp.diagonal(factor) ** 2 > _COLLINEAR * count).all() & (count > design.shape[1])
        return Data(areas, Prior(prior, old.prior.precision), units), solvable & jnp.isfinite(scale)

    def guarded(self, data: Data, valid: Array, layout: Layout) -> Data:
        """The data in the kernel's precision. If not valid: the model's own, on which every loop ends."""

        def choose(new: Array, old: Array) -> Array:
            chosen = new if new is old else jnp.where(valid, new, old)
            return chosen if chosen.dtype == bool else chosen.astype(self.dtype)

        areas, prior = jax.tree.map(choose, data[:2], layout.data[:2])
        return Data(areas, prior, replace(data.units, scale=jnp.where(valid, data.units.scale, jnp.nan)))


def _smoothed(estimated: Array, size: Array, needed: Array, unbiased: bool) -> Array:
    """The regression of ``smoothing.smooth``; NaN where that would refuse.

    Dick's factor count² changes its slope by 2, and not its fitted variances.
    """
    used = needed & (estimated > 0)

    def varies(among: Array) -> Array:
        return jnp.where(among, size, -jnp.inf).max() > jnp.where(among, size, jnp.inf).min()

    def total(terms: Array) -> Array:
        return linalg.total(jnp.where(used, terms, 0))

    x, y, count, sloped = log(size), log(estimated), used.sum(), varies(needed)
    x -= total(x) / count
    fitted = total(y) / count + jnp.where(sloped, total(x * y) / total(x * x), 0) * x
    freedom = count - 1 - sloped
    if unbiased:
        fitted += total((y - fitted) ** 2) / freedom / 2
    return jnp.where((freedom > 0) & (varies(used) == sloped), jnp.exp(fitted), jnp.nan)


def reader_of(model: FayHerriot, dtype: str) -> tuple[Reader, Layout]:
    settings, survey, frame = model._settings, model._survey, model._frame
    labels, kind, ones = model._rows["area"].to_numpy(), settings["sampling_variance"], np.ones(len(frame))
    size = ones if survey.size is None else survey.size
    eligible, variance, degrees = area_survey.large_enough(size, settings["min_n"]), ones, 0 * ones
    has_errors = survey.error_column is not None
    if survey.degrees is not None:
        degrees = sampling_variances.degrees_of_freedom(survey, frame, labels, settings["degrees"])
    elif kind == "smoothed":
        recipe = settings["smoothing"]
        kind = recipe["method"]
        if kind == "dick":
            size = area_survey.positive_column(frame, recipe["count"], "count", labels, survey.observed)
        elif kind == "ardilly":
            given = (survey.variance, size, survey.observed, settings["transform"])
            variance, _ = smoothing.smooth(recipe, frame, labels, *given)
    elif settings["transform"] == "arcsine" and survey.size is not None:
        kind = "deff" if settings["deff"] is None and has_errors else "sizes"
        deff = area_survey.positive_column(frame, settings["deff"] or 1, "deff", labels, survey.observed)
        variance = deff / (4 * np.where(size > 0, size, np.nan))
    exact = settings["zero_variance"] == "exact" and has_errors
    scaled_prior = settings["prior"].replace(" ", "") in ("half-normal", "half-normal()")
    layout = Layout(model._data, eligible, size, degrees, variance)
    return Reader(kind, exact, scaled_prior, dtype), options.cast(layout, "float64")
