"""EBLUP-B in NumPyro: with the pooled unit variance held fixed, it is Fay-Herriot on the sample means."""

from sae_jax.models.area_level import twin as area_level
from sae_jax.models.eblup_b.prepare import PreparedEblupB
from sae_jax.models.twin import Twin


def twin(model: PreparedEblupB) -> Twin:
    return area_level.twin(model, model.prior, lambda data: data.means)
