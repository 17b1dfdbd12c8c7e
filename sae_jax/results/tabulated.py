"""A Fit from a table of estimates."""

from typing import Any

import pandas as pd

from sae_jax.data import columns
from sae_jax.data.columns import QUANTITIES, id_names
from sae_jax.data.tables import as_frame
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels.poverty.indicators import NAMES


def as_fit(table: Any) -> Fit:
    """The result of ``direct`` or ``greg`` as a Fit, for ``compare``, ``benchmark`` and ``save``.

    Areas without an estimate are left out. The table's columns can be named as weights and groups.

    Args:
        table: What ``direct`` or ``greg`` returned.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> fit = sae.as_fit(sae.direct("income", survey, area="district", weights="weight"))
        >>> fit.estimates[["area", "estimate", "se"]].head(3).round()
           area  estimate      se
        0     1   12480.0  1108.0
        1     3    9502.0   886.0
        2     4   10363.0  1106.0
    """
    frame = as_frame(table, ids=("area", "time"))
    if lacking := [name for name in ("area", *SUMMARY_COLUMNS) if name not in frame]:
        raise InputError(f"The table lacks the column(s) {listing(lacking)}. Give one from direct or greg.")
    keys = [key for key in id_names(frame) if key not in QUANTITIES]
    # A column of that name may also be one that was carried along.
    if "indicator" in frame and (frame.duplicated(keys).any() or frame["indicator"].isin(NAMES).all()):
        keys.append("indicator")
    elif "response" in frame and frame.duplicated(keys).any():
        keys.append("response")
    rows = pd.DataFrame({key: columns.identifiers(frame, key, key) for key in keys})
    labels = columns.row_labels(rows)
    columns.refuse_repeats(labels, "area")
    rows = rows.assign(**{name: columns.numbers(frame, name, "table", labels) for name in SUMMARY_COLUMNS})
    regression = "ratio" in frame and "ratio_se" in frame
    plain = ("ratio", "ratio_se") if regression else ("estimate", "se")
    rows["direct"], rows["direct_se"] = (columns.numbers(frame, name, "table", labels) for name in plain)
    present, warnings = rows["estimate"].notna().to_numpy(), []
    if not present.any():
        raise InputError("The table has no estimate for any area.")
    if not present.all():
        message = f"Area(s) {listing(labels[~present])} have no estimate, and are left out."
        warnings.append(warn(f"{message} A benchmark's targets must leave them out too."))
    record = Record(
        model="GREG" if regression else "Direct",
        method="survey weighting",
        settings={key: key for key in keys},
        rows=rows[present].reset_index(drop=True).assign(in_sample=True),
        convergence=Convergence(),
        parameters=pd.DataFrame(
            index=pd.Index([], dtype=str, name="parameter"), columns=SUMMARY_COLUMNS, dtype=float
        ),
        warnings=tuple(warnings),
        data=frame[present].reset_index(drop=True).copy,
    )
    return Fit(record)
