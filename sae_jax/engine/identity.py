"""What a run is of, in a form that can be stored and compared."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.errors import listing

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Identity:
    """Options as plain values, and a ``digest`` or ``fingerprint`` of each part of the data, by name."""

    options: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    #: What an option is taken to have been in a run that was stored before it existed.
    defaults: dict[str, Any] = field(default_factory=dict)
    #: The fingerprints by which format 1 knew the data that no column holds.
    former: dict[str, Any] = field(default_factory=dict)

    def with_options(self, options: dict[str, Any]) -> "Identity":
        return replace(self, options=self.options | options)


def digest(values: Any) -> str:
    """An exact digest of given values, whichever type holds the numbers or the text."""
    column = pd.Series(np.ravel(values))
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float)
        return hashlib.sha256(
            np.where(np.isnan(numbers), np.nan, numbers).astype("<f8").tobytes()
        ).hexdigest()
    labels = [None if pd.isna(value) else str(value) for value in column]
    return hashlib.sha256(json.dumps(labels).encode()).hexdigest()


def fingerprint(values: Any) -> str | list[float]:
    """A weighted sum and its scale, for computed numbers, whose last digits depend on the machine."""
    flat = np.ravel(np.asarray(values))
    if flat.dtype.kind != "f":
        return digest(flat)
    flat = np.nan_to_num(flat.astype(float), nan=np.e, posinf=np.pi, neginf=-np.pi)
    weights = 2 + np.sin(np.arange(flat.size, dtype=float) ** 2)
    return [float((weights * flat).sum()), float(np.abs(flat).sum())]


def fingerprints(tree: Any) -> dict[str, Any]:
    """The fingerprint of each array, number and text in a pytree."""
    kinds = np.ndarray | np.generic | jax.Array | pd.DataFrame | int | float | str
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): fingerprint(x) for path, x in leaves if isinstance(x, kinds)}


def changed_data(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The parts that both know, and that differ by more than rounding."""

    def same(old: Any, new: Any) -> bool:
        if isinstance(old, str) or isinstance(new, str):
            return bool(old == new)
        return bool(np.allclose(old, new, rtol=0, atol=_ROUNDING * old[1]))

    return [name for name in given if name in stored and not same(stored[name], given[name])]


def changed_options(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """A phrase for each option that differs. One that is absent counts as None."""
    pairs = {name: (stored.get(name), given.get(name)) for name in {**stored, **given}}
    return [
        f"{name} was {old!r:.80} and is now {new!r:.80}"
        for name, (old, new) in pairs.items()
        if json.dumps(old, sort_keys=True) != json.dumps(new, sort_keys=True)
    ]


def differences(
    stored_options: Mapping[str, Any],
    stored_data: Mapping[str, Any],
    options: Mapping[str, Any],
    data: Mapping[str, Any],
) -> list[str]:
    """Phrases on what tells a stored run from this one."""
    changed = changed_data(stored_data, data)
    return changed_options(stored_options, options) or [f"the data differ, in {listing(changed)}"] * bool(
        changed
    )


def plain(value: Any) -> Any:
    """A value as it comes back from a header."""
    return json.loads(json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)))
