"""The values under which a study is repeated."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing
from sae_jax.models.parameters import named_values, read_parameters
from sae_jax.models.prepared import Prepared
from sae_jax.results.fit import Fit

_WHOLE_SETS = (Mapping, Fit, pd.DataFrame)


def _label(changes: Any, number: int) -> str:
    if not isinstance(changes, Mapping) or not changes:
        return str(number)
    values = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in changes.items()}
    return ", ".join(f"{name}={value}" for name, value in values.items())


def read_scenarios(scenarios: Any) -> dict[str, Any]:
    """What each scenario changes, by label: from a grid, a list of changes, or a mapping of named ones."""
    if isinstance(scenarios, Mapping) and scenarios:
        if all(isinstance(value, _WHOLE_SETS) for value in scenarios.values()):
            return {str(name): changes for name, changes in scenarios.items()}
        for name, values in scenarios.items():
            if isinstance(values, (str, *_WHOLE_SETS)) or not hasattr(values, "__len__") or not len(values):
                raise InputError(f"scenarios[{name!r}] must be a list of values to try, not {values!r}.")
        scenarios = [dict(zip(scenarios, row, strict=True)) for row in itertools.product(*scenarios.values())]
    if not (isinstance(scenarios, list | tuple) and scenarios) or not all(
        isinstance(changes, _WHOLE_SETS) for changes in scenarios
    ):
        raise InputError(
            "scenarios must be a grid such as {'area_variance': [0.1, 1]}, a list of mappings from parameter "
            "to value, or a mapping from name to such a mapping."
        )
    labels = pd.Index([_label(changes, number) for number, changes in enumerate(scenarios, 1)])
    if labels.has_duplicates:
        raise InputError(f"scenarios has {listing(labels[labels.duplicated()])} more than once.")
    return dict(zip(labels, scenarios, strict=True))


def _by_entry(model: Prepared, parameters: Any) -> dict[str, Any]:
    """With ``beta`` and the like spelt out, so that a scenario may change the whole or one entry."""
    given = named_values(parameters)
    for name, labels in model.labels.items():
        if name in given and name not in labels:
            if len(values := np.ravel(given.pop(name))) != len(labels):
                raise InputError(f"{name} must have a number for each of {listing(labels)}.")
            given = dict(zip(labels, values.tolist(), strict=True)) | given
    return given


def model_parameters(model: Prepared, parameters: Any, changes: Any) -> dict[str, Any]:
    """A scenario's values for the model's own simulator."""
    return _by_entry(model, {} if parameters is None else parameters) | _by_entry(model, changes)


def own_parameters(model: Prepared, parameters: Any, changes: Any) -> Any:
    """A scenario's values for the user's simulator. A Fit becomes ``beta`` and its variances."""
    parameters, changes = (
        read_parameters(x, model.labels) if isinstance(x, Fit) else x for x in (parameters, changes)
    )
    parameters = dict(parameters) if isinstance(parameters, pd.Series) else parameters
    if not len(changes):
        return parameters
    if parameters is None:
        return dict(changes)
    if not isinstance(parameters, Mapping):
        raise InputError("With scenarios, parameters must be a mapping from name to value.")
    if unknown := set(changes) - set(parameters):
        raise InputError(f"A scenario changes {listing(unknown)}, which parameters lacks: add it there too.")
    return {**parameters, **changes}
