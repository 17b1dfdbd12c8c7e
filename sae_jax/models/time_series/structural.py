"""A local linear trend and a seasonal component: their columns, and what the data must hold for them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sae_jax.arguments import whole_number
from sae_jax.data.columns import quoted
from sae_jax.data.formulas import Design
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.time_series.panel import Panel
from sae_kernels.time_series.data import Form

_LONGEST_CYCLE = 53
_COLLINEAR = 1e-8  # of a covariate's length


def form_of(settings: Mapping[str, Any]) -> Form:
    """Also from those of a saved fit, which may lack the later options."""
    return Form(
        settings["link"],
        settings["area_effect"],
        settings.get("trend"),
        settings.get("irregular", False),
        settings.get("seasonal"),
    )


def checked_cycle(given: Any) -> int | None:
    return (
        None if given is None else whole_number(given, "seasonal, the periods in a cycle,", 2, _LONGEST_CYCLE)
    )


def named(form: Form) -> str:
    parts = ["a local linear trend"] * form.sloped + ["a seasonal component"] * bool(form.seasonal)
    return " and ".join(parts)


def _residuals(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrix - columns @ np.linalg.lstsq(columns, matrix)[0]


def apart_from_starts(matrix: np.ndarray, form: Form, panel: Panel, observed: np.ndarray) -> np.ndarray:
    """The observed rows of a matrix, less their fit on a level, a slope and a pattern in each area."""
    columns = replace(form, area_effect="fixed").flat(panel.periods.count)[panel.periods.index[observed]]
    rows, areas = matrix[observed], panel.area_index[observed]
    order = np.argsort(areas, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(areas[order])) + 1):
        rows[own] = _residuals(rows[own], columns[own])
    return rows


def check_series(form: Form, panel: Panel, observed: np.ndarray) -> None:
    """Whoever has a slope or a pattern of their own needs the periods to tell it."""
    count, cycle = panel.periods.count, form.seasonal
    if cycle and count <= cycle:
        raise InputError(
            f"seasonal={cycle} needs more than one cycle of data, and there are {count} periods. Add "
            "periods, or leave it out."
        )
    columns, seen = replace(form, area_effect="fixed").flat(count), panel.grid.spread(1.0 * observed).T > 0
    needed = f"too few periods with a direct estimate, or none in some season, to tell {named(form)}"
    if np.linalg.matrix_rank(columns[seen.any(0)]) < columns.shape[1]:
        raise InputError(f"The panel has {needed}. Add periods, or simplify the model.")
    if form.area_effect == "fixed":
        short = [np.linalg.matrix_rank(columns[own]) < columns.shape[1] for own in seen if own.any()]
        if any(short):
            raise InputError(
                f"Area(s) {listing(panel.areas[seen.any(1)][short])} have {needed} of their own. Set "
                "area_effect='random', which borrows from the other areas."
            )


def with_starts(design: Design, form: Form, panel: Panel, observed: np.ndarray) -> Design:
    """Under random area effects, with the columns of the slope and the pattern that all areas share."""
    starts, rows = form.starts(panel.periods.count), design.matrix[observed]
    columns = np.column_stack(list(starts.values()))[panel.periods.index]
    if form.area_effect == "fixed":
        level_alone = apart_from_starts(
            design.matrix, replace(form, trend=None, seasonal=None), panel, observed
        )
        left = apart_from_starts(design.matrix, form, panel, observed)
    else:
        level_alone, left = (
            rows - rows.mean(0),
            _residuals(rows, np.column_stack([np.ones(len(rows)), columns[observed]])),
        )
    moving = np.linalg.norm(level_alone, axis=0) > 1e-12 * np.linalg.norm(rows, axis=0)
    sizes = np.linalg.norm(level_alone[:, moving], axis=0)
    before, after = (
        np.linalg.matrix_rank(x[:, moving] / sizes, _COLLINEAR) if moving.any() else 0
        for x in (level_alone, left)
    )
    if after < before:
        lost = np.array(design.names)[moving][np.linalg.norm(left[:, moving], axis=0) < _COLLINEAR * sizes]
        which = f"Covariate(s) {quoted(lost)}" if len(lost) else "Some covariates together"
        raise InputError(f"{which} do what {named(form)} already would. Take them out of the formula.")
    if form.area_effect == "fixed":
        return design
    if clashes := [name for name in starts if name in design.names]:
        raise InputError(f"{listing(clashes)} is the name of a parameter: rename that column.")
    return replace(design, matrix=np.hstack([design.matrix, columns]), names=(*design.names, *starts))


def warn_of_prior(form: Form, prior: str) -> None:
    if form.structural and prior.strip() == "inverse-gamma" and form.link != "identity":
        warn(
            "The default inverse-gamma prior holds every variance above about 0.00003, which is far more "
            f"than {named(form)} usually drifts in a period. Set prior='flat' or 'half-normal'."
        )
