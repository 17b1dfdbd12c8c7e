"""The definition of ``TimeSeries``: its options, and where its functions are."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sae_jax.errors import InputError
from sae_jax.models.definition import (
    AREA,
    FORMULA,
    PRIOR,
    SAMPLING_ERRORS,
    SPATIAL,
    Definition,
    Functions,
    Option,
)

_model = partial(Option, panel="Model: these override a preset", portable=False)


def _correlations(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--lag-correlations takes numbers between commas, as in 0.48,0.31; not {text!r}."
        ) from None


def _periods(text: str) -> list[str]:
    return [period.strip() for period in text.split(",")]


def _from_flags(flags: dict[str, Any], read: Callable[[Path, list[str]], Any]) -> dict[str, Any]:
    """A file of covariances becomes each area's matrix, labelled by period on both sides."""
    if "covariance" not in flags:
        return flags
    from sae_jax.data.columns import identifiers

    if "area" not in flags or "time" not in flags:
        raise InputError("--covariance needs --area and --time.")
    frame = read(flags["covariance"], ids := [flags["area"], flags["time"]])
    areas, times = (identifiers(frame, name, "--covariance") for name in ids)
    values = frame.drop(columns=ids).set_axis(times)
    return flags | {"covariance": dict(iter(values.groupby(areas.to_numpy(), sort=False)))}


def _functions() -> Functions:
    from sae_jax.models.time_series.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.time_series.twin import twin

    return twin(model)


TIME_SERIES = Definition(
    name="time-series",
    title="TimeSeries",
    functions=_functions,
    twin=_twin,
    summary="Areas over time: a row for each area and period.",
    keys=("area", "time"),
    options=(
        FORMULA,
        AREA,
        Option("time", "The column of periods: integers, dates, 2005-01 or 2005Q1."),
        Option("time_step", "The length of a period, such as 5 or month."),
        *SAMPLING_ERRORS,
        Option("lag_correlations", "Of the sampling errors, as in 0.48,0.31.", parse=_correlations),
        Option(
            "covariance",
            "A table of sampling covariances: area, time and a column for each period.",
            flag=Path,
        ),
        Option("preset", "you-rao-gambino, you-chen-gambino, you-2008 or bonnery."),
        _model("link", "identity, log or logit."),
        _model("area_effect", "random or fixed."),
        _model("trend", "random-walk, local-linear, ar1 or none."),
        _model("irregular", "An independent effect for each area and period.", flag=bool),
        _model("sampling_variance", "known, smoothed-cv, constant-cv or constant-deff."),
        _model("prior", PRIOR.help),
        Option("keep_periods", "Report only these, as in 2005-05,2005-06.", parse=_periods),
        *SPATIAL,
        Option("seasonal", "The periods in a seasonal cycle, such as 12.", flag=int),
    ),
    methods=("reml",),
    studied_by_fit=False,
    from_flags=_from_flags,
)
