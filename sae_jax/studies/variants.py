"""A study's model with other options, or another class of model on the same data."""

import inspect
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import pandas as pd

from sae_jax import models
from sae_jax.arguments import one_of
from sae_jax.data.area_means import holds_records
from sae_jax.data.columns import id_names
from sae_jax.errors import InputError, listing
from sae_jax.models.base import Model

_ERRORS = ("variance", "se", "moe", "cv")


def takes_units(model: Model) -> bool:
    """Whether the model's input is a sample of units, and not a row for each estimate."""
    return "sample" in inspect.signature(type(model)).parameters


def input_table(model: Model) -> pd.DataFrame:
    own: Any = model
    if not takes_units(model):
        return model._frame
    return own._sample if hasattr(own, "_sample") else own._respondents[0]


def population_of(model: Model) -> Any:
    """The population of a model of units, as the user gave it."""
    own: Any = model
    return own._census._source if hasattr(own, "_census") else getattr(own, "_population_source", None)


def _is_census(model: Model) -> bool:
    """Whether its population is plain unit records, which every model of units reads in the same way."""
    settings = model._settings
    counted = settings.get("population_weights") or settings.get("population_size")
    return not counted and holds_records(population_of(model), settings["area"])


def response_of(model: Model) -> str:
    return model._settings["formula"].split("~")[0].strip().strip("`")


def reads_alike(model: Model, base: Model) -> bool:
    """Whether ``model`` can take a sample that was drawn for ``base`` as arrays, with no table between."""
    keys = id_names(base._rows)
    if takes_units(model) != takes_units(base) or not model._rows[keys].equals(base._rows[keys]):
        return False
    if takes_units(base):  # all models of units take the responses, in order
        return bool(model._settings["area"] == base._settings["area"])
    same = (*_ERRORS, "moe_level", "exposure", "keep_periods")
    return type(model) is type(base) and all(model._settings.get(k) == base._settings.get(k) for k in same)


def _model_classes() -> dict[str, type[Model]]:
    """Each model is in the module of its own name: ``FayHerriot`` in ``models/fay_herriot.py``."""
    classes = {}
    for module in pkgutil.iter_modules(models.__path__):
        name = module.name.title().replace("_", "")
        kind = getattr(import_module(f"{models.__name__}.{module.name}"), name, None)
        if isinstance(kind, type) and issubclass(kind, Model):
            classes[name] = kind
    return classes


def class_named(name: str) -> Any:
    classes = _model_classes()
    spelt = {known.lower(): known for known in classes}.get(name.replace("-", "").lower(), name)
    return classes[one_of(spelt, "model", classes)]


def _inherited(base: Model, kind: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The options of ``base`` that still apply after the changes."""
    options, accepted = dict(base._settings), inspect.signature(kind).parameters
    if options.get("covariance") is not None and "covariance" not in changes:
        raise InputError("A model with a `covariance` cannot be varied by options: give the other model.")
    both_take_means = "population_size" in accepted and "population_size" in options
    if takes_units(base) and (kind is type(base) or both_take_means or _is_census(base)):
        options["population"] = population_of(base)
    dropped = set(_ERRORS) if changes.keys() & set(_ERRORS) else set()
    if "sampling_variance" in changes:
        dropped |= {"smoothing", "variance_prior"}
        dropped |= {"degrees"} if changes["sampling_variance"] in ("known", "smoothed") else set()
    if "preset" in changes or kind is not type(base):
        dropped |= {"link", "area_effect", "trend", "irregular", "sampling_variance", "prior"}
    return {key: value for key, value in options.items() if key in accepted and key not in dropped}


def variant(base: Model, model: Any, changes: Any) -> Model:
    """The model that an estimator's ``model`` and ``model_options`` describe."""
    if not isinstance(changes, Mapping):
        raise InputError(f"model_options must be a mapping from option to value, not {changes!r}.")
    if isinstance(model, Model):
        if changes:
            raise InputError("model_options go with the name of a model. A built model has its own.")
        return model
    if model is None and not changes:
        return base
    kind = type(base) if model is None else class_named(str(getattr(model, "__name__", model)))
    accepted = inspect.signature(kind).parameters
    if unknown := changes.keys() - accepted.keys():
        raise InputError(f"{kind.__name__} has no option {listing(unknown)}. It has {listing(accepted, 30)}.")
    options = _inherited(base, kind, changes) | {"sample" if takes_units(base) else "data": input_table(base)}
    options = {key: value for key, value in options.items() if key in accepted} | dict(changes)
    if lacking := [k for k, p in accepted.items() if p.default is p.empty and k not in options]:
        raise InputError(f"To fit {kind.__name__} in this study, give {listing(lacking)} in model_options.")
    built: Model = kind(**options)
    return built
