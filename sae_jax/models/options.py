"""The options that several models read: priors, and plain values."""

import math
import re
from typing import Any

import numpy as np

from sae_jax.errors import InputError
from sae_kernels.core.arrays import cast as cast  # a released import path
from sae_kernels.core.priors import StatedPrior, VariancePrior

VAGUE = 1e-4  # both arguments of the papers' inverse-gamma priors


def variance_prior(text: object, name: str = "prior") -> VariancePrior:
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
            return VariancePrior(-0.5, 0.0, 0.5 / (given[0] if given else 1.0) ** 2)
    raise InputError(
        f"{name} must be 'flat', 'inverse-gamma', 'inverse-gamma(shape, scale)', 'half-normal' or "
        f"'half-normal(scale)', with positive numbers; not {text!r}."
    )


def stated_prior(text: str) -> StatedPrior:
    """For a linear model, where a half-normal with no scale takes the spread of the data."""
    return StatedPrior(variance_prior(text), "half-normal" in text and not any(map(str.isdigit, text)))


def area_prior(text: object, area_effect: bool) -> VariancePrior:
    """The prior of a model whose area effect can be left out."""
    prior = variance_prior(text)
    if not area_effect and not is_flat(prior):
        raise InputError("prior is for the area variance, so it has no meaning with area_effect=False.")
    return prior


def is_flat(prior: VariancePrior) -> bool:
    return prior == VariancePrior()


def plain(**options: Any) -> dict[str, Any]:
    """Options as values that JSON can hold."""
    return {k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for k, v in options.items()}
