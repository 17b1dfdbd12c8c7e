"""Checks of EBLUP-B, which is Fay-Herriot on the sample means."""

from sae_jax.models.likelihoods.fay_herriot import FayHerriotLikelihood


class EblupBLikelihood(FayHerriotLikelihood):
    pass
