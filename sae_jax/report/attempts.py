"""Making one figure or check of a report. One that cannot be made says why, and the rest stand."""

from collections.abc import Callable
from typing import Any, TypeVar

from sae_jax.errors import InputError
from sae_jax.report.subjects import noting

T = TypeVar("T")
_BROKE = "It failed with"


def attempt(compute: Callable[[], T]) -> tuple[T | None, list[str]]:
    """The result and the warnings on the way; or None, and the reason."""
    try:
        return noting(compute)
    except InputError as error:
        return None, [str(error)]
    except Exception as error:
        return None, [f"{_BROKE} {type(error).__name__}: {error}"]


def broke(notes: list[str]) -> bool:
    """Whether the notes of an attempt tell of an error, and not of something that does not apply."""
    return any(note.startswith(_BROKE) for note in notes)


def or_none(indicators: list[str]) -> list[Any]:
    """What to go through one at a time: the indicators, or a single None where there are none."""
    return [*indicators] or [None]
