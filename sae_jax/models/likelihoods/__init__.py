"""Each model's share of the checks.

The model ``FayHerriot`` is served by the class ``FayHerriotLikelihood`` in the module ``fay_herriot``,
and so on: adding a module is all it takes.
"""

import pkgutil
import re
from importlib import import_module

import numpy as np

from sae_jax.errors import InputError
from sae_jax.models.likelihoods._protocol import Likelihood
from sae_jax.results.record import Record

__all__ = ["Likelihood", "of", "pointwise"]


def _class_for(model: str) -> type[Likelihood] | None:
    """The name may come from a file, so it is only ever matched against this package's own modules."""
    wanted = re.sub(r"(?<=.)(?=[A-Z])", "_", model).lower()
    if wanted.startswith("_") or wanted not in {module.name for module in pkgutil.iter_modules(__path__)}:
        return None
    return getattr(import_module(f"{__name__}.{wanted}"), f"{model}Likelihood", None)


def of(record: Record) -> Likelihood:
    """The likelihood behind a fit, or an InputError that says why there is none."""
    if record.settings.get("adjustments"):
        raise InputError(
            "The estimates of this fit were adjusted after fitting, so they no longer follow the model: "
            "check the fit from before the adjustment."
        )
    found = _class_for(str(record.model))
    if found is None or not all(name in record.arrays for name in found.arrays):
        raise InputError(
            f"This check needs the model's likelihood, which sae-jax does not have for {record.model!r}. "
            "The checks that use only the estimates, such as bias_regression, still work."
        )
    return found(record)


def pointwise(record: Record) -> np.ndarray | None:
    """The log likelihood (chain, draw, observation), or None for a fit that has none."""
    if record.draws is None:
        return None
    try:
        likelihood = of(record)
        width = likelihood.log_density(next(likelihood.chunks())).shape[1]
    except InputError:
        return None
    chains, length = record.draws["theta"].shape[:2]
    values, start = np.empty((chains * length, width)), 0
    for block in map(likelihood.log_density, likelihood.chunks()):
        values[start : start + len(block)] = block
        start += len(block)
    return values.reshape(chains, length, width)
