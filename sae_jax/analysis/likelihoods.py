"""The likelihood behind a fit, fresh or loaded, found in the registry by the name of its model."""

from sae_jax.models import registry
from sae_jax.models.likelihood import Likelihood, likelihood_of
from sae_jax.results.record import Record


def of(record: Record) -> Likelihood:
    definition = registry.find(str(record.model))
    return likelihood_of(definition.functions().likelihood if definition else None, record)
