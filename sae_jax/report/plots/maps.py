"""Estimates on a map."""

from typing import Any

import numpy as np

from sae_jax.arguments import one_of
from sae_jax.data.area_matching import as_text, respelling
from sae_jax.data.shapes import read_shapes
from sae_jax.errors import InputError, listing, warn
from sae_jax.report.plots.canvas import cross_section, finite, single
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one

_LABELS = {"estimate": "Estimate", "cv": "CV (%)", "spatial_effect": "Spatial effect"}


def _report_join(areas: list[str], ids: list[str]) -> None:
    lost, blank = sorted(set(areas) - set(ids)), sorted(set(ids) - set(areas))
    warnings = [f"Area(s) {listing(lost)} have no boundary and are not drawn."] if lost else []
    warnings += [f"Shape(s) {listing(blank)} have no estimate and are left blank."] if blank else []
    message = " ".join(
        [*warnings, respelling(lost, blank).replace("sample and the population", "fit and the boundaries")]
    ).strip()
    if len(lost) == len(set(areas)):
        raise InputError(f"No area joins the boundaries. {message}")
    if message:
        warn(message)


def choropleth(
    fit: Fit,
    boundaries: Any,
    *,
    on: str | None = None,
    column: str = "estimate",
    time: Any = None,
    indicator: str | None = None,
    ax: Any = None,
) -> Any:
    """A map of ``estimate``, ``cv`` or ``spatial_effect``.

    It needs the ``maps`` extra.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        boundaries: A GeoDataFrame, or the path of a file of shapes.
        on: The boundaries' column of ids; by default the model's.
        column: ``"estimate"``, ``"cv"`` or ``"spatial_effect"``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import geopandas
        >>> import shapely
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> squares = [shapely.box(i % 8, i // 8, i % 8 + 1, i // 8 + 1) for i in range(43)]
        >>> shapes = geopandas.GeoDataFrame({"area": milk["area"]}, geometry=squares)
        >>> ax = sae.plots.choropleth(fit, shapes, column="cv")
        >>> ax.figure.savefig("map.png")
    """
    one_of(column, "column", _LABELS)
    rows, title = cross_section(fit := one(fit, indicator), time)
    if column not in rows:
        raise InputError("This fit has no spatial effect. Give its model `neighbours`.")
    shapes = read_shapes(boundaries, "boundaries")
    on = on or fit.settings.get("area") or "area"
    if on not in shapes:
        raise InputError(f"The boundaries have no column {on!r}. Set on to one of {listing(shapes.columns)}.")
    ids = [as_text(value) for value in shapes[on]]
    _report_join([as_text(area) for area in rows["area"]], ids)
    rows = finite(rows, column)
    values = rows[column].set_axis(rows["area"].map(as_text)).reindex(ids).to_numpy(float)
    values, known = values * (100 if column == "cv" else 1), np.isfinite(values)
    ax, many = single(ax), len(ids) > 300
    style = {"ax": ax, "linewidth": 0.05 if many else 0.4, "rasterized": many}
    if known.any():
        low, high = np.quantile(values[known], [0.01, 0.99] if many else [0, 1])
        if signed := column == "spatial_effect":
            low, high = -max(-low, high), max(-low, high)
        west, south, east, north = shapes.total_bounds
        bar = {
            "location": "bottom" if east - west > 1.3 * (north - south) else "right",
            "pad": 0.02,
            "label": _LABELS[column],
            "shrink": 0.7,
            "extend": "both" if many else "neither",
        }
        shapes[known].plot(
            column=values[known],
            cmap="RdBu_r" if signed else "viridis",
            vmin=low,
            vmax=high,
            edgecolor="grey" if signed else "white",
            legend=True,
            legend_kwds=bar,
            **style,
        )
    if not known.all():
        shapes[~known].plot(facecolor="white", edgecolor="grey", hatch="////", **style)
    ax.set_title(title)
    ax.margins(0.01)
    ax.set_axis_off()
    return ax
