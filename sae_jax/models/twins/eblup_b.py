"""EBLUP-B in NumPyro: with the pooled unit variance held fixed, it is Fay-Herriot on the sample means."""

from typing import Any

from sae_jax.models.twins import Twin, fay_herriot


def twin(model: Any) -> Twin:
    return fay_herriot.twin(model._aggregate)
