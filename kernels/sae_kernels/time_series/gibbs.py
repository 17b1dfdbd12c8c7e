"""The plain sampler of every form: You's (2008) own for his model, and a blocked cycle for the rest."""

from types import ModuleType
from typing import Any

from jax import Array

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info
from sae_kernels.time_series import blocked, published
from sae_kernels.time_series.cycle import State
from sae_kernels.time_series.data import Data


def _cycle(data: Data) -> ModuleType:
    return published if data.form == published.FORM else blocked


def init(key: Array, prepared: Any) -> State:
    return _cycle(prepared.data).init(key, prepared)


def variates(key: Array, prepared: Any, steps: int) -> Any:
    return _cycle(prepared.data).variates(key, prepared, steps)


def advance(variates: Any, state: State, prepared: Any) -> tuple[State, Info]:
    """One cycle. The acceptance is that of the areas' vectors θ."""
    return _cycle(prepared.data).advance(variates, state, prepared)


def keep(state: State) -> tuple[Array, Array, dict[str, Array]]:
    return state.eta, state.beta, state.parameters


def complete(key: Array, kept: tuple[Array, Array, dict[str, Array]], prepared: Any) -> dict[str, Array]:
    return prepared.data.restore(*kept)


def prepare(data: Data) -> Any:
    return _cycle(data).prepare(data)


kernel = Kernel(init, variates, advance, complete, keep, prepare)
