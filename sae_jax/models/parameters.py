"""The values of a model's parameters, as a user gives them for a simulation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing
from sae_jax.results.fit import Fit


def named_values(parameters: Any) -> dict[str, Any]:
    """A new dict from a Fit, its ``parameters``, or a mapping from name to value."""
    if isinstance(parameters, Fit):
        parameters = parameters.parameters
    if isinstance(parameters, pd.DataFrame) and "estimate" in parameters:
        parameters = parameters["estimate"]
    if not isinstance(parameters, Mapping | pd.Series):
        raise InputError("parameters must be a Fit, or a mapping from name to value.")
    return dict(parameters)


def read_parameters(parameters: Any, names: Mapping[str, list[str]]) -> dict[str, np.ndarray]:
    """Values by drawn quantity, from a Fit, its ``parameters``, or a mapping by either kind of name."""
    parameters = named_values(parameters)
    given, values = dict(parameters), {}
    for name, labels in names.items():
        by_entry = name not in given or all(label in given for label in labels)
        if by_entry and (missing := [label for label in labels if label not in given]):
            raise InputError(f"parameters lacks {listing(missing)}. It has {listing(parameters.keys())}.")
        raw = [given.pop(label) for label in labels] if by_entry else given.pop(name)
        value = pd.to_numeric(np.ravel(raw), errors="coerce").astype(float)
        if value.size != len(labels) or not np.isfinite(value).all():
            raise InputError(f"parameters must give a finite number for each of {listing(labels)}.")
        if name.endswith("_variance") and (value < 0).any():
            raise InputError(f"{name} cannot be negative.")
        values[name] = value[0] if labels == [name] and name != "beta" else value
    if given:
        raise InputError(f"This model has no parameter {listing(given)}.")
    return values


def parameter_labels(
    coefficients: Sequence[str], *scalars: str, **vectors: list[str]
) -> dict[str, list[str]]:
    """The names of each parameter's entries. A covariate may not share one with a variance."""
    others = {name: [name] for name in scalars} | vectors
    if clashes := {label for group in others.values() for label in group}.intersection(coefficients):
        raise InputError(f"{listing(sorted(clashes))} is the name of a parameter: rename that column.")
    return {"beta": list(coefficients)} | others
