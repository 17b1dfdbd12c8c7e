"""NumPyro's NUTS and BlackJAX's on a model's twin, as jobs of the engine, set up to be fast."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from sae_jax.engine.numpyro_sampler import Hamiltonian, as_kernel
from sae_jax.engine.settings import Job
from sae_jax.models.twin import Twin
from sae_kernels.core.kernel import Kernel

NAMES = ("nuts", "blackjax")
#: Steps of adaptation. A twin is whitened, so it needs fewer than the libraries' 1,000.
WARMUP = 500


@dataclass(frozen=True)
class _InTurn(Kernel):
    """The chains of one core take turns. In a batch, each would wait for the longest trajectory."""

    def run(self, key: Array, state: Any, data: Any, draws: int, thin: int = 1) -> tuple[Any, dict, Any]:
        return sequential_vmap(partial(super().run, draws=draws, thin=thin))(key, state, data)


def _numpyro_nuts(twin: Twin, warmup: int, acceptance: float) -> Kernel:
    from numpyro.infer import NUTS

    return as_kernel(
        NUTS(twin.function, target_accept_prob=acceptance),
        warmup,
        arguments=lambda arrays: ((arrays, *twin.options), {}),
        outputs=lambda sites: {name: sites[name] for name in twin.outputs},
    )


class _State(NamedTuple):
    #: BlackJAX's own: the position, with its density and gradient.
    chain: Any
    #: The step size and the inverse mass matrix, and whether adaptation has set them.
    parameters: dict[str, Array]
    adapted: Array


def _blackjax_nuts(twin: Twin, warmup: int, acceptance: float) -> Kernel:
    """It runs the whole of ``window_adaptation`` ahead of its first step, so it discards no step.

    ``init`` would be no place for that: the engine starts all chains on one core, with less optimised code.
    """
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn
    from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

    def log_density(arrays: Any, position: dict[str, Array]) -> Array:
        return -potential_energy(twin.function, (arrays, *twin.options), {}, position)

    def init(key: Array, arrays: Any) -> _State:
        start = initialize_model(key, twin.function, model_args=(arrays, *twin.options)).param_info
        chain = blackjax.mcmc.hmc.HMCState(
            start.z, -start.potential_energy, jax.tree.map(jnp.negative, start.z_grad)
        )
        size = sum(leaf.size for leaf in jax.tree.leaves(start.z))
        return _State(
            chain, {"step_size": jnp.ones(()), "inverse_mass_matrix": jnp.ones(size)}, jnp.array(False)
        )

    def advance(keys: Array, state: _State, arrays: Any) -> tuple[_State, Hamiltonian]:
        density = partial(log_density, arrays)

        def adapt(state: _State) -> _State:
            adaptation = blackjax.window_adaptation(
                blackjax.nuts,
                density,
                target_acceptance_rate=acceptance,
                adaptation_info_fn=get_filter_adapt_info_fn(),
            )
            (chain, found), _ = adaptation.run(keys[0], state.chain.position, warmup)
            return _State(chain, {name: found[name] for name in state.parameters}, jnp.array(True))

        # In a batch of chains a cond would take both branches at every step. A loop of one turn does not.
        state = lax.while_loop(lambda state: ~state.adapted, adapt, state)
        chain, info = blackjax.nuts(density, **state.parameters).step(keys[1], state.chain)
        return state._replace(chain=chain), Hamiltonian(info.acceptance_rate, info.is_divergent.astype(float))

    def complete(_: Array, positions: dict[str, Array], arrays: Any) -> dict[str, Array]:
        constrain = partial(
            constrain_fn, twin.function, (arrays, *twin.options), {}, return_deterministic=True
        )
        sites = jax.vmap(constrain)(positions)
        return {name: sites[name] for name in twin.outputs}

    return Kernel(
        init=init,
        variates=lambda key, arrays, steps: jax.random.split(key, (steps, 2)),
        advance=advance,
        complete=complete,
        keep=lambda state: state.chain.position,
    )


def job(name: str, twin: Twin, like: Job, warmup: int | None, acceptance: float, platform: str) -> Job:
    """One of ``NAMES``, judged as ``like`` is. A run's settings must leave its warm-up alone."""
    warmup = WARMUP if warmup is None else warmup
    kernel = (_numpyro_nuts if name == "nuts" else _blackjax_nuts)(twin, warmup, acceptance)
    kernel = _InTurn(**vars(kernel)) if platform == "cpu" else kernel
    return replace(twin.job(like, warmup), kernel=kernel, warmup=warmup if name == "nuts" else 0)
