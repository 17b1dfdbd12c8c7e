"""The likelihood behind a fit, fresh or loaded, found in the registry by the name of its model."""

from sae_jax.models import registry
from sae_jax.models.likelihood import Likelihood, likelihood_of
from sae_jax.results.record import Record


def kind_of(record: Record) -> type[Likelihood] | None:
    definition = next((each for each in registry.MODELS if each.title == record.model), None)
    return None if definition is None else definition.functions().likelihood


def of(record: Record) -> Likelihood:
    return likelihood_of(kind_of(record), record)
