"""The twin of ``Logistic``."""

from sae_jax.models.twins.counts import twin

__all__ = ["twin"]
