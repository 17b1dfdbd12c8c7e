"""A sample of zeros and ones: its checks, its weights and its cells."""

import numpy as np
import pandas as pd

from sae_jax.data.checked import read_weights, refuse_records
from sae_jax.data.columns import identifiers
from sae_jax.data.formulas import Design, build_design
from sae_jax.errors import InputError, listing, warn


def read_respondents(
    formula: str, frame: pd.DataFrame, area: str, weights: str | None
) -> tuple[pd.DataFrame, pd.Series, Design, np.ndarray]:
    """The records that have a response and a weight above 0; and their ids, design and weights."""
    ids, rows = identifiers(frame, area, "area"), np.arange(1, len(frame) + 1)
    labels = ids.to_numpy()
    design = build_design(formula, frame, rows, noun="record")
    response, name = design.response, design.response_name
    given = np.ones(len(frame)) if weights is None else read_weights(frame, weights, labels)
    missing, answered = np.isnan(response) & (given > 0), ~np.isnan(response) & (given > 0)
    other = answered & (response != 0) & (response != 1)
    refuse_records(
        other,
        labels,
        f"The response {name!r} must be 0 or 1, but is "
        f"{listing((f'{value:g}' for value in np.unique(response[other])), 3)}",
        "Give a row for each respondent and recode the column, or write a test such as 'I(status == 2) ~ x'.",
    )
    if len(np.unique(response[answered])) < 2:
        found = f"is {response[answered][0]:g}" if answered.any() else "is missing"
        raise InputError(f"The response {name!r} {found} in every record, and the model needs both 0 and 1.")
    if answered.all():
        return frame, ids, design, given
    if missing.any():
        warn(
            f"The response {name!r} is missing in {missing.sum():,} record(s), of area(s) "
            f"{listing(pd.unique(labels[missing]))}. They are left out, and the weights are not adjusted."
        )
    frame = frame[answered].reset_index(drop=True)
    design = build_design(formula, frame, rows[answered], noun="record")
    return frame, frame[area], design, given[answered]


def cells_of(area: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each record's cell, numbered in order of area, and each cell's first record."""
    frame = pd.DataFrame(np.column_stack([area, matrix]))
    cell = frame.groupby(list(frame.columns), sort=True).ngroup().to_numpy()
    return cell, np.unique(cell, return_index=True)[1]
