"""The Fay-Herriot model, one replicate at a time."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from sae_jax.arguments import one_of
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, listing
from sae_jax.models import fay_herriot_fits, options, simulated, variance_models
from sae_jax.models.area_survey import squared_slope
from sae_jax.models.batched.area_samples import Layout, Reader, reader_of
from sae_jax.models.batched.base import Rebuilding
from sae_jax.models.batched.protocol import Estimates, Program, Sample
from sae_jax.models.fay_herriot import METHODS, FayHerriot
from sae_jax.models.sampling_variances import MODELLED
from sae_kernels.core.random import Source
from sae_kernels.core.transforms import back_transform
from sae_kernels.fay_herriot import collapsed
from sae_kernels.fay_herriot.data import Data
from sae_kernels.fay_herriot.eblup import eblup
from sae_kernels.variances import data as variances

_LEAST_VARIANCES = 5  # usable sampling variances, with which "yllm" and "stkm" have a proper posterior


@dataclass(frozen=True)
class _Generator:
    """The methods of NumPy's generator that the model's simulation calls."""

    source: Source

    def normal(self, size: tuple[int, ...]) -> Array:
        return self.source.normal(size)

    def gamma(self, shape: float, size: tuple[int, ...]) -> Array:
        return self.source.gamma(shape, size)

    def chisquare(self, df: Array) -> Array:
        return 2 * self.source.gamma(df / 2)


@dataclass(frozen=True)
class _Simulate:
    transform: str | None

    def __call__(self, key: Array, law: dict[str, Any]) -> Sample:
        generator = _Generator(Source(key, jnp.result_type(law["mean"])))
        theta, value, reported = simulated.draw_areas(generator, law)
        truth, direct = back_transform(self.transform, theta), back_transform(self.transform, value)
        return Sample(truth, direct, reported * squared_slope(direct, self.transform))


@dataclass(frozen=True)
class _Fit:
    reader: Reader
    method: str
    information: str
    #: Of the bootstrap; None for the analytic MSE.
    replicates: int | None

    def __call__(self, key: Array, sample: Sample, layout: Layout) -> Estimates:
        data, degrees, valid = self.reader(sample, layout)
        data = self.reader.guarded(data, valid, layout)
        if self.method == "quadrature":
            columns: Any = fay_herriot_fits.integrated(data).theta
            converged = ~jnp.isnan(jnp.stack(columns)).any()
        else:
            g4 = jnp.where(degrees > 0, degrees, 1) if self.reader.kind == "direct" else None
            fitted = eblup(data.areas, self.method, information=self.information, degrees=g4)
            bootstrap = None if self.replicates is None else (key, self.replicates)
            columns = fay_herriot_fits.eblup_columns(data, fitted, self.method, bootstrap)
            converged = fitted.converged
        estimate, se, lower, upper = columns
        return Estimates(estimate, se, lower, upper, converged & valid)


@dataclass(frozen=True)
class _KnownVariances:
    reader: Reader
    #: The Gibbs sampler needs X'X = m·I, so the areas in the fit must be the model's own.
    same_areas: bool

    def __call__(self, sample: Sample, layout: Layout) -> Data:
        data, _, valid = self.reader(sample, layout)
        areas = data.areas
        prior: Any = data.prior.variance
        valid &= (prior.rate > 0) | (areas.observed.sum() - areas.design.shape[1] > -2 * prior.shape)
        if self.same_areas:
            valid &= (areas.observed == layout.data.areas.observed).all()
        return self.reader.guarded(data, valid, layout)


@dataclass(frozen=True)
class _ModelledVariances:
    reader: Reader

    def __call__(self, sample: Sample, arrays: tuple[Layout, variances.Data, Any, Any]) -> variances.Data:
        layout, old, rows, size = arrays
        data, degrees, valid = self.reader(sample, layout)
        valid &= (data.areas.observed == layout.data.areas.observed).all()
        valid &= (degrees > 0).sum() >= jnp.minimum((old.degrees > 0).sum(), _LEAST_VARIANCES)
        base = self.reader.guarded(data, valid, layout)
        degrees = jnp.where(valid, degrees[rows], old.degrees).astype(old.degrees.dtype)
        variance = jnp.where(degrees > 0, base.areas.variance[rows], 0)
        guess = variance_models.first_guess(variance, degrees, size)
        family = old.family
        if self.reader.kind == "ycm":  # its prior is stated in the user's units
            change = jnp.where(valid, layout.data.units.scale / data.units.scale, 1)
            family = replace(family, scale=family.scale * change.astype(degrees.dtype) ** 2)
        # An area with no estimate of its variance must not look like an exact one.
        filled = base.areas._replace(variance=jnp.where(base.areas.variance > 0, base.areas.variance, 1))
        areas = old.areas._replace(direct=base.areas.direct[rows], variance=guess)
        return variances.Data(
            base._replace(areas=filled), areas, old.position, degrees, degrees * variance, family
        )


class BatchedFayHerriot(Rebuilding):
    """Where a sampler needs the model's own areas in the fit, a sample with others gives NaN."""

    model: FayHerriot

    def __init__(self, model: FayHerriot, dtype: str = "float64") -> None:
        super().__init__(model, dtype)
        self._reader, self._layout = reader_of(model, dtype)
        self.methods = () if self._reader.kind in MODELLED else METHODS

    def simulator(self, parameters: Any) -> Program:
        law = options.cast(self.model._law(parameters), "float64")
        return Program(_Simulate(self.model._settings["transform"]), law)

    def classical(self, method: str, options: dict[str, Any]) -> Program:
        """The bootstrap draws from the replicate's key, in place of ``seed``."""
        defaults = FayHerriot.fit.__kwdefaults__ or {}
        if unknown := [name for name in options if name not in defaults]:
            raise InputError(f"FayHerriot.fit has no option {listing(unknown)}. It has {listing(defaults)}.")
        given = defaults | options
        settings, _ = self.model._check_fit(method, **given)
        function = _Fit(self._reader, method, given["information"], settings.get("replicates"))
        return Program(function, self._layout)

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        if one_of(sampler, "sampler", self.model._samplers) == "nuts":
            return None
        self.model._check_posterior()
        job, layout = self.model._job(sampler, self.dtype), self._layout
        if self._reader.kind in MODELLED:
            (rows,) = layout.data.areas.observed.nonzero()
            size = layout.degrees + 1 if self.model._survey.size is None else layout.size
            arrays = (layout, job.data, rows, size[rows].astype(self.dtype))
            return job, Program(_ModelledVariances(self._reader), arrays)
        if sampler == "auto":  # the condensed kernel suits only variances of a range that is known beforehand
            job = replace(job, kernel=collapsed.kernel)
        return job, Program(_KnownVariances(self._reader, same_areas=sampler == "gibbs"), layout)


batched = BatchedFayHerriot
