"""The published models, and the options that they stand for."""

from typing import Any

import numpy as np

from sae_jax.arguments import one_of
from sae_jax.errors import InputError

OPTIONS = ("link", "area_effect", "trend", "irregular", "sampling_variance", "prior")
_PRESETS = {
    None: ("identity", "random", "random-walk", False, "known", "flat"),
    "you-rao-gambino": ("identity", "random", "random-walk", False, "smoothed-cv", "inverse-gamma"),
    "you-chen-gambino": ("log", "random", "random-walk", False, "smoothed-cv", "inverse-gamma"),
    "you-2008": ("log", "fixed", "random-walk", True, "constant-deff", "inverse-gamma"),
    "bonnery": ("logit", "fixed", "random-walk", False, "known", "flat"),
}
_CHOICES = {
    "link": ("identity", "log", "logit"),
    "area_effect": ("random", "fixed"),
    "trend": ("random-walk", "local-linear", "ar1", "none"),
    "irregular": (True, False),
    "sampling_variance": ("known", "smoothed-cv", "constant-cv", "constant-deff"),
}


def resolve(preset: str | None, timed: bool, **given: Any) -> dict[str, Any]:
    """The preset's options, overridden by those given, which are the ones that are not None."""
    chosen: dict[str, Any] = dict(zip(OPTIONS, _PRESETS[one_of(preset, "preset", _PRESETS)], strict=True))
    if not timed:
        chosen["trend"] = "none"
    chosen |= {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items() if v is not None}
    if chosen["trend"] is False:
        chosen["trend"] = "none"
    for name, choices in _CHOICES.items():
        one_of(chosen[name], name, choices)
    if chosen["trend"] == "none":
        chosen["trend"] = None
    elif not timed:
        raise InputError(f"trend={chosen['trend']!r} needs `time`, the column of periods.")
    return chosen
