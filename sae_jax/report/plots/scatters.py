"""Diagnostics with a point for each area."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sae_jax.analysis import checks, likelihoods
from sae_jax.analysis.alignment import ids_of
from sae_jax.analysis.checks.precision import CV_RULES
from sae_jax.errors import InputError
from sae_jax.report.plots.canvas import (
    GREY,
    RED,
    cross_section,
    dots,
    finite,
    legend_above,
    single,
    thin_ticks,
)
from sae_jax.results.fit import Fit, record_of
from sae_jax.results.indicators import names_in, one


def direct_against_model(fit: Fit, *, time: Any = None, indicator: str | None = None, ax: Any = None) -> Any:
    """Direct against model estimates, with their least-squares line and y = x (Brown et al. 2001).

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> ax = sae.plots.direct_against_model(fit)
        >>> ax.figure.savefig("shrinkage.png")
    """
    rows, title = cross_section(fit := one(fit, indicator), time)
    rows = finite(rows, "estimate", "direct")
    x, y = rows["estimate"].to_numpy(float), rows["direct"].to_numpy(float)
    ax, ends = single(ax), np.array([x.min(), x.max()])
    ax.scatter(x, y, **dots(len(x)))
    ax.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="y = x")
    if ends[0] < ends[1]:
        slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
        ax.plot(ends, y.mean() + slope * (ends - x.mean()), color=RED, label=f"Regression, slope {slope:.3g}")
    ax.set(xlabel="Model estimate", ylabel="Direct estimate", title=title)
    ax.legend(frameon=False, loc="upper left")
    thin_ticks(ax)
    return ax


def cv_by_size(
    fit: Fit,
    *,
    thresholds: Sequence[float] = CV_RULES["statcan"],
    time: Any = None,
    indicator: str | None = None,
    ax: Any = None,
) -> Any:
    """Direct and model CVs by sample size, or by direct standard error where sizes are lacking or equal.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        thresholds: The CVs at which to draw a line, as fractions.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se", n="n")
        >>> ax = sae.plots.cv_by_size(model.fit(), thresholds=[0.2])
        >>> ax.figure.savefig("cv.png")
    """
    from matplotlib.ticker import FuncFormatter

    limits = np.atleast_1d(thresholds)
    if limits.dtype.kind not in "iuf" or not (np.isfinite(limits) & (limits > 0)).all():
        raise InputError(f"thresholds must be positive fractions, such as (0.1, 0.2), not {thresholds!r}.")
    rows, title = cross_section(fit := one(fit, indicator), time)
    sizes = rows["n"].nunique() if "n" in rows else 0
    size = "n" if sizes > 1 or (sizes and rows["direct_se"].isna().any()) else "direct_se"
    rows = finite(rows, size)
    x = rows[size].to_numpy(float)
    cvs = np.array([rows["direct_se"] / rows["direct"].abs(), rows["cv"]], float)
    ax, top = single(ax), max(1.0, 1.2 * limits.max(initial=0))
    if np.isfinite(cvs).any():
        top = max(top, 1.5 * np.quantile(cvs[np.isfinite(cvs)], 0.95))
    ax.scatter(x, np.minimum(cvs[0], top), marker="^", label="Direct", **dots(len(x), RED))
    ax.scatter(x, np.minimum(cvs[1], top), label="Model", **dots(len(x)))
    for limit in limits:
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=1)
        ax.text(1.01, limit, f"{100 * limit:g}%", transform=ax.get_yaxis_transform(), va="center", color=GREY)
    if x.min() > 0 and x.max() > 30 * x.min():
        ax.set_xscale("log")
    else:
        thin_ticks(ax)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    capped = f" (capped at {top:.0%})" if (cvs > top).any() else ""
    ax.set(
        xlabel="Sample size" if size == "n" else "Direct standard error", ylabel=f"CV{capped}", title=title
    )
    ax.set_ylim(bottom=0)
    legend_above(ax)
    return ax


def residuals(fit: Fit, *, time: Any = None, indicator: str | None = None, ax: Any = None) -> Any:
    """Standardised residuals against x'β, with lines at ±1.96. Without covariates they are in row order.

    Against the model estimates, which contain them, they would slope upwards under a correct model.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> ax = sae.plots.residuals(model.fit())
        >>> ax.figure.savefig("residuals.png")
    """
    shared = "indicator" in record_of(fit).rows  # all indicators of a poverty map have the same residuals
    fit = one(fit, next(iter(names_in(fit)), None) if shared and indicator is None else indicator)
    rows, title = cross_section(fit, time)
    title = "" if shared else title
    values = checks.standardised_residuals(fit).to_frame()
    likelihood = likelihoods.of(fit._record)
    values["regression"], scale = likelihood.regression(), likelihood.scale
    values = values.reindex(ids_of(rows)).set_axis(rows.index).assign(place=np.arange(len(rows)) + 1)
    values = finite(values, "regression", "residual")
    x = values["regression"]
    label = "Regression part x'β" + f", {scale} scale" * (scale not in (None, "identity"))
    if np.ptp(x) <= 1e-12 * x.abs().max():
        x, label = values["place"], "Area, in the order of the data"
    ax = single(ax)
    ax.scatter(x, values["residual"], **dots(len(values)))
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color=GREY, linestyle="--" if level else "-", linewidth=1)
    ax.set(xlabel=label, ylabel="Standardised residual", title=title)
    thin_ticks(ax)
    return ax
