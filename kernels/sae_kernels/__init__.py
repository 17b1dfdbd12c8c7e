"""The mathematics of sae-jax: arrays in, arrays out.

This package is internal. Programs reach its kernels through ``sae_jax``, whose names are stable.
"""
