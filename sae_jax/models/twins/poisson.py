"""The twin of ``Poisson``."""

from sae_jax.models.twins.counts import twin

__all__ = ["twin"]
