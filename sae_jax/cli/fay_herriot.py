"""``sae-jax fit fay-herriot``."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

from typer import Option

from sae_jax.cli.fit import estimate, number_or_column, read
from sae_jax.cli.groups import Dialect, Output, Sampling, SamplingError, Seed, Table
from sae_jax.cli.output import deliver
from sae_jax.cli.signatures import given, with_groups


@dataclass
class FayHerriotOptions:
    n: Annotated[str | None, Option(help="The column of sample sizes.")] = None
    min_n: Annotated[float | None, Option(help="Predict areas with a smaller sample.")] = None
    transform: Annotated[str | None, Option(help="log or arcsine.")] = None
    deff: Annotated[str | None, Option(help="A design effect or a column, for arcsine or ardilly.")] = None
    zero_variance: Annotated[str | None, Option(help="predict (the default) or exact.")] = None
    prior: Annotated[str | None, Option(help="flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.")] = None


_variances = partial(Option, rich_help_panel="Estimated sampling variances")


@dataclass
class VarianceOptions:
    sampling_variance: Annotated[
        str | None, _variances(help="known (the default), direct, smoothed, ycm, yllm or stkm.")
    ] = None
    degrees: Annotated[str | None, _variances(help="Degrees of freedom, or a column of them (n - 1).")] = None
    variance_prior: Annotated[str | None, _variances(help="'inverse-gamma(a, b)', for ycm.")] = None


@dataclass
class SmoothingOptions:
    smoothing: Annotated[str | None, _variances(help="you (the default), dick or ardilly.")] = None
    count: Annotated[str | None, _variances(help="The column of census counts, for dick.")] = None
    rate: Annotated[str | None, _variances(help="The column of synthetic rates, for ardilly.")] = None
    bounds: Annotated[tuple[float, float] | None, _variances(help="The lowest and highest rate.")] = None
    national_rate: Annotated[float | None, _variances(help="Replaces rates outside the bounds.")] = None


@dataclass
class EblupOptions:
    mse: Annotated[str | None, Option(help="analytic (the default) or bootstrap.")] = None
    replicates: Annotated[int | None, Option(help="Bootstrap replicates (1000).")] = None
    information: Annotated[str | None, Option(help="asymptotic (the default) or exact.")] = None


@with_groups
def fay_herriot(
    *,
    table: Table,
    method: Annotated[str, Option(help="mcmc, reml, ml, moment, adjusted or quadrature.")] = "mcmc",
    seed: Seed = 0,
    options: FayHerriotOptions,
    variances: VarianceOptions,
    smoother: SmoothingOptions,
    eblup: EblupOptions,
    error: SamplingError,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """The area-level model of Fay and Herriot: a row for each area."""
    frame = read(table, dialect, output)
    from sae_jax.arguments import one_of
    from sae_jax.models.fay_herriot import FayHerriot

    one_of(method, "--method", ("mcmc", "reml", "ml", "moment", "adjusted", "quadrature"))
    keywords = given(error) | given(options) | given(variances)
    for name in keywords.keys() & {"deff", "degrees"}:
        keywords[name] = number_or_column(keywords[name])
    if recipe := given(smoother):
        keywords["smoothing"] = {"method": recipe.pop("smoothing", "you"), **recipe}
    model = FayHerriot(table.formula, frame, area=table.area, **keywords)
    deliver(estimate(model, method, seed, sampling, given(eblup)), output)
