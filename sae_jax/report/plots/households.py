"""Whether transformed incomes are normal, for a poverty map."""

from typing import Any

import numpy as np

from sae_jax.analysis.checks.households import stored
from sae_jax.errors import InputError
from sae_jax.report.plots.canvas import BLUE, GREY, RED, dots, panels, single
from sae_jax.results.fit import Fit
from sae_kernels.core.model import NORMAL_QUANTILE


def normality(fit: Fit, *, ax: Any = None) -> np.ndarray:
    """Quantile plots of a poverty map's standardised residuals: of the households, and of the areas.

    Args:
        fit: A fit of a ``PovertyMap``.
        ax: Two Matplotlib axes; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
        >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
        >>> households, areas = sae.plots.normality(model.fit(bootstrap=0))
        >>> areas.figure.savefig("normality.png")
    """
    from scipy import special

    areas = np.sort((residuals := stored(fit, "area_residuals"))[np.isfinite(residuals)])
    normal = special.ndtri((np.arange(len(areas)) + 0.625) / (len(areas) + 0.25))
    points: dict[str, Any] = {"Households": stored(fit, "unit_quantiles"), "Areas": (normal, areas)}
    axes = panels(ax, 2, (4.4, 3.8))
    for panel, (title, (x, y)) in zip(axes, points.items(), strict=True):
        panel.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
        panel.scatter(x, y, **dots(len(x)))
        panel.set(title=title, xlabel="Normal quantile", ylabel="Standardised residual")
    return axes


def transform(fit: Fit, *, ax: Any = None) -> Any:
    """The restricted log likelihood of a poverty map's ``lambda`` or ``shift``, less its greatest value.

    Args:
        fit: A fit of a ``PovertyMap`` with ``transform="box-cox"`` or ``"log-shift"``.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
        >>> model = sae.PovertyMap(
        ...     "income ~ schooling + size", survey, population=census, transform="box-cox", **options
        ... )
        >>> ax = sae.plots.transform(model.fit(bootstrap=0))
        >>> ax.figure.savefig("transform.png")
    """
    stored(fit, "transform")
    if (kind := fit.settings["transform"]) not in ("box-cox", "log-shift"):
        raise InputError(f"transform={kind!r} has no parameter to choose.")
    (x, y), ax, name = stored(fit, "profile"), single(ax), "λ" if kind == "box-cox" else "Shift"
    best = x[np.nanargmax(y)]
    ax.plot(x, y, ".-", color=BLUE)
    ax.axvline(
        best, color=RED, linewidth=1, label=f"{name} = {best:,.4g}" if best < 1e4 else f"{name} = {best:,.0f}"
    )
    ax.axhline(-(NORMAL_QUANTILE**2) / 2, color=GREY, linestyle="--", linewidth=1, label="95% level")
    ax.set_yscale("symlog", linthresh=10)
    if kind == "log-shift":
        ax.set_xscale("symlog", linthresh=np.sort(x)[2])
    ax.set(xlabel=name, ylabel="Log likelihood, less the greatest", ylim=(None, 2))
    ax.legend(frameon=False)
    return ax
