"""The checks are those of its normal direct estimates."""

from sae_jax.models.area_level.likelihood import AreaLikelihood

FayHerriotLikelihood = AreaLikelihood
