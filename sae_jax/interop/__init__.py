"""The models, kernels and conditional updates, for use from NumPyro and BlackJAX.

Examples:
    >>> import sae_jax as sae
    >>> milk = sae.datasets.milk()
    >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
    >>> kernel = sae.interop.numpyro_kernel(model)  # for numpyro.infer.MCMC
    >>> algorithm = sae.interop.blackjax_algorithm(model)  # for BlackJAX's loops
"""

import lazy_loader

# The public names are those in __init__.pyi. Each is imported on first use,
# so that using one of the two libraries does not load the other.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
