"""A study's model with other options, or another class of model on the same data."""

from collections.abc import Mapping
from typing import Any

from sae_jax.data.area_means import holds_records
from sae_jax.errors import InputError, listing
from sae_jax.models import registry
from sae_jax.models.base import Model, prepared
from sae_jax.models.definition import Definition, formulas_in
from sae_jax.models.prepared import Prepared


def takes_units(model: Prepared) -> bool:
    """Whether the model's input is a sample of units, and not a row for each estimate."""
    return model.definition.table == "sample"


def response_of(model: Prepared) -> str:
    """As the formula writes it."""
    return ", ".join(formula.split("~")[0].strip().strip("`") for formula in formulas_in(model.settings))


def _shares_population(base: Prepared, definition: Definition) -> bool:
    """Whether both take tables of means, or it is plain unit records, which all models read alike."""
    if "population_size" in definition.keywords and "population_size" in base.settings:
        return True
    counted = base.settings.get("population_weights") or base.settings.get("population_size")
    return not counted and holds_records(base.population, base.settings["area"])


def _inherited(base: Prepared, definition: Definition, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of ``base`` that still apply after the changes."""
    keywords = base.keywords(changes) | {base.definition.table: base.table}
    if definition is base.definition:
        return keywords
    dropped = {option.name for option in base.definition.options if not option.portable}
    if base.settings.get("spatial") == "sar":  # which no other class has
        dropped.add("spatial")
    if takes_units(base) and not _shares_population(base, definition):
        dropped.add("population")
    return {
        key: value for key, value in keywords.items() if key in definition.keywords and key not in dropped
    }


def variant(base: Prepared, model: Any, changes: Any) -> Prepared:
    """The model that an estimator's ``model`` and ``model_options`` describe."""
    if not isinstance(changes, Mapping):
        raise InputError(f"model_options must be a mapping from option to value, not {changes!r}.")
    if isinstance(model, Model):
        if changes:
            raise InputError("model_options go with the name of a model. A built model has its own.")
        return prepared(model)
    if model is None and not changes:
        return base
    definition, kind = base.definition, base.kind
    if model is not None:
        definition = registry.named(model.__name__ if isinstance(model, type) else str(model))
        kind = definition.functions().model
    if unknown := changes.keys() - set(definition.keywords):
        known = listing(definition.keywords, 30)
        raise InputError(f"{definition.title} has no option {listing(unknown)}. It has {known}.")
    keywords = _inherited(base, definition, changes) | dict(changes)
    if lacking := definition.lacking(keywords):
        raise InputError(
            f"To fit {definition.title} in this study, give {listing(lacking)} in model_options."
        )
    return prepared(kind(**keywords))
