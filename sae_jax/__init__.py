"""Small area estimation with fast, exact MCMC in JAX.

>>> import sae_jax as sae
>>> model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
>>> model.sample(seed=1).convergence.converged
True

The names in ``__all__`` are the public interface. The modules beneath them are internal.
"""

import lazy_loader

from sae_jax import garbage as _garbage

# The public names are those in __init__.pyi. Each is imported on first use,
# so that `sae-jax --help` loads neither JAX nor pandas.
_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _garbage.sparing_the_collector(_import)
