"""Which areas of a survey are in the fit, and with what sampling variance (You 2022, §2 and §3)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import median, namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.model import Drawn, Sample
from sae_kernels.core.priors import StatedPrior, VariancePrior
from sae_kernels.core.transforms import squared_slope, transform
from sae_kernels.effects.heavy_tailed import HeavyTailed
from sae_kernels.fay_herriot import smoothing
from sae_kernels.mixed.structure import Structure

#: The models for the sampling variances, and those that tie them to n and so can supply a missing one.
MODELLED, POOLED = ("ycm", "yllm", "stkm"), ("yllm", "stkm")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    #: ``sampling_variance``, with the method in place of "smoothed"; or, for the arcsine's deff/(4n),
    #: "given-deff" or "estimated-deff".
    variances: str = "known"
    transform: str | None = None
    #: Whether a sampling variance of 0 is believed.
    exact: bool = False
    #: The area effect, if it is not normal.
    effect: HeavyTailed | None = None
    #: The columns of the user's design that are measured with error.
    noisy: tuple[int, ...] = ()


class Layout(NamedTuple):
    form: Form
    present: Any  # (areas,) bool
    design: Any = None  # (areas, p), whitened
    to_coefficients: Any = None  # (p, p)
    prior: StatedPrior = StatedPrior(VariancePrior())
    eligible: Any = True  # (areas,) bool: whether the sample is large enough for the fit
    size: Any = None  # (areas,): n; or, for Dick's smoothing, the census count
    degrees: Any = None  # (areas,): of the sampling variances, where they are estimates
    variance: Any = None  # (areas,): on the model's scale, where it does not come from the sample
    variance_prior: VariancePrior | None = None  # of "ycm", in the user's units
    structure: Structure | None = None
    covariate_variance: Any = None  # (areas, q): of the form's noisy covariates, in the user's units


class Survey(NamedTuple):
    """On the model's scale. The vectors are (areas,), and NaN where there is no such value."""

    value: Any
    variance: Any
    observed: Any  # bool: the areas in the fit
    degrees: Any  # 0 where the variance says nothing, or outside the fit; None unless it is an estimate
    line: smoothing.Line | None
    valid: Any


def on_model_scale(name: str | None, direct: Any, variance: Any) -> Any:
    """The variance of the transformed estimates, or NaN where the delta method fails."""
    xp = namespace(direct, variance)
    modelled = xp.where(variance == 0, 0, variance / squared_slope(name, direct))
    return xp.where(xp.isfinite(modelled), modelled, np.nan)


def design_effect(sample: Sample, size: Any, candidates: Any) -> Any:
    """One for all areas, as the ratio of the given variances to the binomial ones."""
    xp, (_, direct, variance, _) = namespace(sample, size), sample
    inside = candidates & (direct > 0) & (direct < 1) & (variance > 0)
    return xp.where(inside, size * variance, 0).sum() / xp.where(inside, direct * (1 - direct), 0).sum()


def read(sample: Sample, layout: Layout) -> Survey:
    xp, form, (_, direct, given, _) = namespace(sample, layout), layout.form, sample
    kind, answered = form.variances, layout.present & ~xp.isnan(direct)
    observed, variance = answered & layout.eligible, on_model_scale(form.transform, direct, given)
    valid, degrees, line = ~(answered & ((given < 0) | xp.isinf(given))).any(), None, None
    if layout.degrees is not None:
        degrees = xp.where(observed & (layout.degrees > 0) & (variance > 0), layout.degrees, 0.0)
    if kind in ("given-deff", "estimated-deff"):
        variance = layout.variance * (
            1 if kind == "given-deff" else design_effect(sample, layout.size, observed)
        )
    elif kind in ("you", "dick", "ardilly"):
        line = None if kind == "ardilly" else smoothing.smooth(variance, xp.log(layout.size), observed)
        valid &= line is None or line.solvable
        smoothed = layout.variance if line is None else smoothing.smoothed_variance(kind, line)
        variance = xp.where(form.exact & (given == 0), 0, smoothed)
    elif kind in MODELLED:
        informative = xp.greater(degrees, 0)
        valid &= informative.any()
        if kind in POOLED:  # with no degrees of freedom, any positive s² gives the same posterior
            variance = xp.where(observed & ~informative, median(variance, informative), variance)
        else:
            observed = informative
    else:
        if kind == "direct":
            observed &= layout.degrees > 0
            valid &= ~(observed & xp.isnan(given)).any()
            observed &= ~xp.isnan(variance)
        observed &= form.exact | (given != 0)
    value = transform(form.transform, direct)
    valid &= (~observed | xp.isfinite(value) & (variance >= 0)).all()
    return Survey(value, variance, observed, degrees, line, valid)


class Sizing(NamedTuple):
    """What the layout follows from, when the areas' sample sizes n change. None leaves a part as it is."""

    layout: Layout
    least: Any  # the n that admits an area to the fit
    variance_of_one: Any  # (areas,): n times the variance that does not come from the sample
    #: What is taken off n for the degrees of freedom; NaN for those that the design gives.
    lost_degrees: Any


def resized(sample: Sample, drawn: Drawn, sizing: Sizing) -> tuple[Sample, Layout]:
    xp, layout = namespace(sample, drawn), sizing.layout
    n = xp.where(drawn.n > 0, drawn.n, np.nan)
    if sizing.least is not None:
        layout = layout._replace(eligible=n >= sizing.least)
    if layout.size is not None and layout.form.variances != "dick":
        layout = layout._replace(size=n)
    if sizing.variance_of_one is not None:
        layout = layout._replace(variance=sizing.variance_of_one / n)
    if (lost := sizing.lost_degrees) is not None:
        layout = layout._replace(degrees=xp.where(xp.isnan(lost), drawn.degrees, xp.fmax(n - lost, 0)))
    return sample, layout


class Remeasuring(NamedTuple):
    """How a model reads samples whose ``records`` (areas, q) are new errors in some covariates."""

    layout: Layout
    order: Any  # (areas,): each area's row of the records
    directions: Any  # (q, p): the change in the whitened design for an error of 1


def remeasured(sample: Sample, drawn: Drawn, arrays: Remeasuring) -> tuple[Sample, Layout]:
    layout, order, directions = arrays
    return sample, layout._replace(design=layout.design + dot(sample.records[order], directions))
