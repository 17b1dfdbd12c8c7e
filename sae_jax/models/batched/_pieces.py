"""Small parts that the study forms of several models share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sae_jax.errors import InputError
from sae_jax.models.base import Model
from sae_jax.models.batched.protocol import Sample


@dataclass(frozen=True)
class Bound:
    """A function with its first arguments. Unlike ``functools.partial``, equal ones compare equal."""

    function: Callable[..., Any]
    first: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.first, *arguments)


def rebuild(model: Model, frame: Any, **others: Any) -> Model:
    """A model of the same class and options. ``others`` are the keywords that its settings do not hold."""
    kind: Any = type(model)
    settings = {k: v for k, v in model._settings.items() if k in inspect.signature(kind).parameters}
    rebuilt: Model = kind(settings.pop("formula"), frame, **settings | others)
    return rebuilt


def is_analytic(options: dict[str, Any]) -> bool:
    """Whether the options of ``fit`` ask for nothing but the analytic MSE."""
    return set(options) <= {"mse", "replicates", "seed"} and options.get("mse", "analytic") == "analytic"


def follows_data(prior: str) -> bool:
    """Whether a linear model takes this prior's scale from the spread of its data."""
    return "half-normal" in prior and not any(character.isdigit() for character in prior)


def responses(sample: Sample, count: int) -> Any:
    """The unit records of a sample."""
    if getattr(sample.records, "shape", None) != (count,):
        raise InputError(
            f"A unit-level model needs `records`: a vector with a response for each of its {count:,} "
            "answered records, in their order."
        )
    return sample.records


def either(condition: Array, first: Any, second: Any) -> Any:
    """The first of two like pytrees if the condition holds, else the second."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def like(template: Any, values: Any) -> Any:
    """A pytree in the precision of another."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), template, values)
