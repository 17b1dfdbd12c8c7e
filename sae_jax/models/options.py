"""Checks of options that are not columns."""

import math
import re
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sae_jax.errors import InputError
from sae_kernels.core.priors import VariancePrior

Value = TypeVar("Value")
VAGUE = 1e-4  # both arguments of the papers' inverse-gamma priors


def variance_prior(text: object, name: str = "prior", default_scale: float = 1.0) -> VariancePrior:
    """Read ``flat``, ``inverse-gamma``, ``inverse-gamma(a, b)``, ``half-normal`` or ``half-normal(s)``."""
    match = re.fullmatch(r"\s*([a-z-]+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    try:
        given = [float(part) for part in match[2].split(",")] if match and match[2] else []
    except ValueError:
        match = None
    if match and all(0 < value < math.inf for value in given):
        if match[1] == "flat" and not given:
            return VariancePrior()
        if match[1] == "inverse-gamma" and len(given) in (0, 2):
            return VariancePrior(*(given or (VAGUE, VAGUE)))
        if match[1] == "half-normal" and len(given) < 2:
            return VariancePrior(-0.5, 0.0, 0.5 / (given[0] if given else default_scale) ** 2)
    raise InputError(
        f"{name} must be 'flat', 'inverse-gamma', 'inverse-gamma(shape, scale)', 'half-normal' or "
        f"'half-normal(scale)', with positive numbers; not {text!r}."
    )


def area_prior(text: object, area_effect: bool) -> VariancePrior:
    """The prior of a model whose area effect can be left out."""
    prior = variance_prior(text)
    if not area_effect and not is_flat(prior):
        raise InputError("prior is for the area variance, so it has no meaning with area_effect=False.")
    return prior


def is_flat(prior: VariancePrior) -> bool:
    return prior == VariancePrior()


def rescaled(prior: VariancePrior, scale: Any) -> VariancePrior:
    """The same prior, for the variance of values divided by ``scale``."""
    xp = namespace(scale)
    return VariancePrior(prior.shape, xp.divide(prior.scale, scale**2), xp.multiply(prior.rate, scale**2))


def namespace(values: Any) -> Any:
    """``jax.numpy`` for a JAX array and otherwise NumPy, for formulas that both a model and a study use."""
    return jnp if isinstance(values, jax.Array) else np


def cast(tree: Value, dtype: str) -> Value:
    """Every leaf as a NumPy array, the floats in the given precision."""

    def leaf(value: Any) -> np.ndarray:
        array = np.asarray(value)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(leaf, tree)


def plain(**options: Any) -> dict[str, Any]:
    """Options as values that JSON can hold."""
    return {k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for k, v in options.items()}
