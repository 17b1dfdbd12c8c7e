"""The twin is that of all models for counts."""

from sae_jax.models.counts.twin import twin as twin
