"""Student-t and horseshoe area effects: their options, their tails, and the areas that stand out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sae_jax.arguments import one_of, positive_number
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError
from sae_jax.models.area_level.posterior import exact_areas
from sae_jax.models.prepared import Sampler
from sae_jax.models.tails import Tails
from sae_kernels.effects.heavy_tailed import LOCAL, HeavyTailed, Horseshoe, StudentT
from sae_kernels.fay_herriot import robust
from sae_kernels.fay_herriot.data import Data
from sae_kernels.fay_herriot.model import robust_posterior

_DEGREES = 4.0
_FEWEST, _MOST = 1, 200
_UNUSUAL = 0.1  # the prior probability of a local variance that marks an outlier


def checked_settings(settings: dict[str, Any]) -> dict[str, Any]:
    name, degrees = settings["area_effect"], settings["effect_degrees"]
    if one_of(name, "area_effect", ("normal", "student-t", "horseshoe")) != "student-t":
        if degrees is not None:
            raise InputError("effect_degrees needs area_effect='student-t'.")
        return settings
    degrees = _DEGREES if degrees is None else positive_number(degrees, "effect_degrees")
    if not _FEWEST <= degrees <= _MOST:
        raise InputError(
            f"effect_degrees must be from {_FEWEST} to {_MOST}, not {degrees:g}. For more, use "
            "area_effect='normal'."
        )
    return settings | {"effect_degrees": degrees}


def effect_of(settings: Mapping[str, Any]) -> HeavyTailed | None:
    """None for the normal effect, which is that of a fit saved without the option."""
    if (name := settings.get("area_effect")) == "student-t":
        return StudentT("area_variance", settings["effect_degrees"])
    return Horseshoe("area_variance") if name == "horseshoe" else None


def with_own_tails(tails: Tails, effect: HeavyTailed) -> Tails:
    """An area without data has those of the effect itself."""
    name = "student-t" if isinstance(effect, StudentT) else "horseshoe"
    explanation = (
        f"The cause is that an area without data has the tails of the {name} effect itself. Use the "
        "intervals, or area_effect='student-t' with more effect_degrees"
    )
    return replace(tails, rows=np.minimum(tails.rows, effect.degrees), explanation=explanation)


def sampler(data: Data, effect: HeavyTailed) -> Sampler:
    areas, positive = len(data.areas.direct), frozenset({"area_variance", LOCAL})
    exact = exact_areas(data)
    job = Job(robust.kernel, None, 4 * areas, 100, positive, exact, reported={LOCAL: np.arange(areas)})
    return Sampler(job, robust_posterior, (effect,), robust.Robust.padded)


def outliers(effect: HeavyTailed, local: np.ndarray) -> dict[str, np.ndarray]:
    """Columns of the estimates, from draws (chain, draw, area) of the local variances."""
    probability = (local > effect.quantile(1 - _UNUSUAL)).mean((0, 1))
    return {"outlier_probability": probability, "stands_out": probability > 0.5}
