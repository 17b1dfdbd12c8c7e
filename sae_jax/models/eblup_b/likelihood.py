"""The checks are those of Fay-Herriot on the sample means."""

from sae_jax.models.area_level.likelihood import AreaLikelihood

EblupBLikelihood = AreaLikelihood
