"""Checks of the arguments that are not columns."""

import difflib
import math
import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

from sae_jax.errors import InputError

Value = TypeVar("Value")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def one_of(value: Value, name: str, allowed: Collection[Any]) -> Value:
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        close = difflib.get_close_matches(str(value).lower(), [c for c in allowed if isinstance(c, str)], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.{hint}")
    return value


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def finite_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_level(level: Any) -> None:
    """Refuse what cannot be the probability of an interval."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level must be a fraction such as 0.95, not {level!r}.")


def whole_number(value: object, name: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bound = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {bound}, not {value!r}.")
    return int(value)


def checked_seed(seed: object) -> int:
    return whole_number(seed, "seed", 0, 2**63 - 1)


def size_in_bytes(size: object, name: str) -> int:
    """A number of bytes, or text such as ``500MB`` or ``2 GiB``."""
    if isinstance(size, Real) and not isinstance(size, bool) and 0 < float(size) < math.inf:
        return int(float(size))
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if not match or float(match[1]) == 0:
        raise InputError(f"{name} must be a number of bytes or a size such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)
