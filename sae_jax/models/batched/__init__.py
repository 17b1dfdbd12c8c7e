"""Each model as pure functions of one replicate, for simulation studies.

The study form of a model in ``models/name.py`` is ``batched(model, dtype)`` in ``models/batched/name.py``.
"""

from sae_jax.arguments import one_of
from sae_jax.errors import InputError
from sae_jax.models.base import Model
from sae_jax.models.batched.protocol import Batched
from sae_jax.models.companions import companion


def of(model: Model, dtype: str = "float64") -> Batched:
    """The study form of a model. One with no module of its own is rebuilt for each replicate."""
    one_of(dtype, "dtype", ("float64", "float32"))
    if (module := companion(model, __name__)) is None:
        raise InputError(f"A study needs a model, such as FayHerriot(...), not a {type(model).__name__}.")
    return module.batched(model, dtype)
