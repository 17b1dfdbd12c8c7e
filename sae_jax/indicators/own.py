"""A user's indicator: a JAX function of one area's incomes and weights."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sae_jax.engine import devices
from sae_jax.engine.compiled import Effort, compiled
from sae_jax.errors import InputError, is_out_of_memory

_ROWS = 8  # sets of incomes in one call
_LEAST = 64  # households of a padded area
_SHAPES = 512  # programs that are kept, which is more than the distinct sizes among areas simulated together
_PROBES = 23, 40  # households


def _mapped(indicator: "OwnIndicator", incomes: Any, weights: Any) -> Any:
    return jax.vmap(lambda y, w: jnp.asarray(indicator.function(y, w), float))(incomes, weights)


class OwnIndicator:
    """It is compiled for each size of area, or for few sizes if it is seen to ignore what has no weight.

    Attributes:
        signature: Its values on some of the survey's incomes, by which a stored run knows it.
    """

    def __init__(self, name: str, function: Callable[[Any, Any], Any], incomes: np.ndarray) -> None:
        self.name, self.function = name, function
        self._fillers = np.array([incomes.max(), incomes.min(), incomes.max()]) * [3.1, 0.37, 2.3]
        samples = [
            (np.quantile(incomes, np.arange(n) * 0.618 % 1)[None], 1.0 + np.arange(n) % 3) for n in _PROBES
        ]
        found = []
        for self._pads in (False, True):
            found.append(np.concatenate([self(*sample) for sample in samples]))
        # A share of 0 in both samples would be 0 with any further households too, and so shows nothing.
        self._pads = bool(np.allclose(found[0], found[1], rtol=1e-12, atol=0) and np.ptp(found[0]) > 0)
        self.signature = found[0]

    @functools.cached_property
    def _program(self) -> Callable[[int, Any], Any]:
        return functools.lru_cache(_SHAPES)(self._compile)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def _compile(self, households: int, device: Any) -> Any:
        rows = np.empty((_ROWS, households))
        try:
            program = compiled(_mapped, (self,), (rows, rows), device, Effort.LIGHT)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"The indicator {self.name!r} must be a JAX function of (incomes, weights), written with "
                "jax.numpy, and with jnp.where in place of `if` and of indexing by a mask. It failed with "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        if program.out_info.shape != (_ROWS,):
            raise InputError(
                f"The indicator {self.name!r} must return one number, not an array "
                f"{program.out_info.shape[1:]}."
            )
        return program

    def __call__(self, incomes: np.ndarray, weights: np.ndarray, device: Any = None) -> np.ndarray:
        """(rows,), from incomes (rows, n), and weights (n,) or (rows, n)."""
        (rows, n), device = incomes.shape, device or devices.find(None)[0]
        width = max(_LEAST, 1 << (n - 1).bit_length()) if self._pads else n
        program, weights, found = self._program(width, device), np.broadcast_to(weights, incomes.shape), []
        y, w = np.empty((_ROWS, width)), np.zeros((_ROWS, width))
        y[:, n:] = np.resize(self._fillers, width - n)
        for start in range(0, rows, _ROWS):
            chosen = np.arange(start, start + _ROWS).clip(max=rows - 1)
            y[:, :n], w[:, :n] = incomes[chosen], weights[chosen]
            with jax.enable_x64(True):
                found.append(np.array(program(y, w)))
        return np.concatenate(found)[:rows]
