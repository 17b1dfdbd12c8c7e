"""``sae-jax fit time-series``."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sae_jax.cli.fit import read
from sae_jax.cli.groups import Dialect, Output, Sampling, SamplingError, Seed, Table
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.signatures import given, with_groups
from sae_jax.errors import InputError

_model = partial(Option, rich_help_panel="Model: these override a preset")


@dataclass
class TimeSeriesOptions:
    time: Annotated[str | None, Option(help="The column of periods: integers, dates, 2005-01 or 2005Q1.")] = (
        None
    )
    time_step: Annotated[str | None, Option(help="The length of a period, such as 5 or month.")] = None
    preset: Annotated[str | None, Option(help="you-rao-gambino, you-chen-gambino, you-2008 or bonnery.")] = (
        None
    )
    link: Annotated[str | None, _model(help="identity, log or logit.")] = None
    area_effect: Annotated[str | None, _model(help="random or fixed.")] = None
    trend: Annotated[str | None, _model(help="random-walk, ar1 or none.")] = None
    irregular: Annotated[bool | None, _model(help="An independent effect for each area and period.")] = None
    sampling_variance: Annotated[
        str | None, _model(help="known, smoothed-cv, constant-cv or constant-deff.")
    ] = None
    prior: Annotated[str | None, _model(help="flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.")] = None


def _correlations(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--lag-correlations takes numbers between commas, as in 0.48,0.31; not {text!r}."
        ) from None


def _matrices(path: Path, area: str | None, time: str | None, dialect: Dialect) -> dict[Any, Any]:
    """Each area's covariances, labelled by period on both sides."""
    from sae_jax.data.columns import identifiers
    from sae_jax.data.tables import read_table

    if area is None or time is None:
        raise InputError("--covariance needs --area and --time.")
    frame = read_table(path, text=[area, time], **given(dialect))
    areas, times = (identifiers(frame, name, "--covariance") for name in (area, time))
    values = frame.drop(columns=[area, time]).set_axis(times)
    return dict(iter(values.groupby(areas.to_numpy(), sort=False)))


@with_groups
def time_series(
    *,
    table: Table,
    lag_correlations: Annotated[str | None, Option(help="Of the sampling errors, as in 0.48,0.31.")] = None,
    covariance: Annotated[
        Path | None, Option(help="A table of sampling covariances: area, time and a column for each period.")
    ] = None,
    keep_periods: Annotated[str | None, Option(help="Report only these, as in 2005-05,2005-06.")] = None,
    method: Annotated[str, Option(help="mcmc.")] = "mcmc",
    seed: Seed = 0,
    options: TimeSeriesOptions,
    error: SamplingError,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """Areas over time: a row for each area and period."""
    if covariance is not None:
        check_destination(output.out, [covariance])
    frame = read(table, dialect, output, options.time)
    from sae_jax.arguments import one_of
    from sae_jax.models.time_series import TimeSeries

    one_of(method, "--method", ("mcmc",))
    keywords = given(error) | given(options)
    if lag_correlations is not None:
        keywords["lag_correlations"] = _correlations(lag_correlations)
    if covariance is not None:
        keywords["covariance"] = _matrices(covariance, table.area, options.time, dialect)
    if keep_periods is not None:
        keywords["keep_periods"] = [period.strip() for period in keep_periods.split(",")]
    model = TimeSeries(table.formula, frame, area=table.area, **keywords)
    deliver(model.sample(seed=seed, **given(sampling)), output)
