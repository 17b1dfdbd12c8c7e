"""A model's kernel as a BlackJAX algorithm, and Gibbs cycles with BlackJAX steps in them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from sae_jax.errors import InputError, listing
from sae_jax.interop.stepper import Stepper
from sae_jax.interop.updates import Sites, Sweep, Update, fixed
from sae_jax.models.base import Model


class State(NamedTuple):
    position: dict[str, Array]
    #: The kernel's own state, in its own units.
    inner: Any = None


def blackjax_algorithm(model: Model, *, sampler: str = "auto") -> SamplingAlgorithm:
    """A model's sampler, ``"auto"`` or ``"gibbs"``, as a ``SamplingAlgorithm``.

    ``state.position`` has one draw of ``model.sample()``, by the same names and in the same units.
    ``init(position, rng_key)`` does not start at the position, which may be ``{}``: the kernel draws its own
    overdispersed start from the key. With no key, the position serves as the seed.

    Args:
        model: Such as ``sae.FayHerriot(...)``.
        sampler: ``"auto"``, the fastest exact sampler, or ``"gibbs"``, the paper's own.

    Examples:
        >>> import jax
        >>> from blackjax.util import run_inference_algorithm
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> algorithm = sae.interop.blackjax_algorithm(model, sampler="gibbs")
        >>> _, (states, _) = run_inference_algorithm(jax.random.key(0), algorithm, 200, initial_position={})
        >>> states.position["theta"].shape
        (200, 43)
    """
    stepper = Stepper(model, sampler)

    def init(position: Any = None, rng_key: Array | None = None) -> State:
        if rng_key is None:
            rng_key = jax.random.key(0)
            for leaf in jax.tree.leaves(position):
                bits = jax.lax.bitcast_convert_type(jnp.asarray(leaf, jnp.float32), jnp.uint32)
                rng_key = jax.random.fold_in(rng_key, bits.sum(dtype=jnp.uint32))
        inner, draws, _ = stepper.start(rng_key)
        return State(draws, inner)

    def step(rng_key: Array, state: State) -> tuple[State, Any]:
        inner, draws, info = stepper.step(rng_key, state.inner)
        return State(draws, inner), info

    return SamplingAlgorithm(init, step)


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def blackjax_update(
    sites: str | Sequence[str],
    logdensity_fn: Callable[[Mapping[str, Array]], Array],
    algorithm: Callable[..., SamplingAlgorithm],
    *,
    positive: str | Sequence[str] = (),
    **parameters: Any,
) -> Update:
    """One step of a BlackJAX algorithm on some sites, given all the others.

    Args:
        sites: The names of the sites that it moves.
        logdensity_fn: The joint log density, from the mapping of all sites. Terms that do not involve
            ``sites`` may be left out.
        algorithm: Such as ``blackjax.nuts``. It is called with the conditional density and ``parameters``.
        positive: Sites to move on the log scale. The Jacobian is added here.
        **parameters: The algorithm's own, such as ``step_size``.

    Examples:
        >>> import blackjax
        >>> import jax
        >>> import sae_jax as sae
        >>> y = sae.datasets.milk()["direct"].to_numpy()
        >>> def density(sites):
        ...     return -((y - sites["mean"]) ** 2).sum() / (2 * 0.08)
        >>> update = sae.interop.blackjax_update("mean", density, blackjax.mala, step_size=0.001)
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"mean": 1.0}))
        >>> bool(0 <= info["mean"].acceptance_rate <= 1)
        True
    """
    names, logged = _names(sites), _names(positive)
    if not names or not set(logged) <= set(names):
        raise InputError(f"sites must name a site or more, and positive only those; not {names}, {logged}.")

    def constrain(position: Mapping[str, Array]) -> dict[str, Array]:
        return {name: jnp.exp(value) if name in logged else value for name, value in position.items()}

    def move(key: Array, current: Sites) -> tuple[dict[str, Array], Any]:
        def conditional(position: Mapping[str, Array]) -> Array:
            jacobian = sum(position[name].sum() for name in logged)
            return logdensity_fn(Sites(current | constrain(position))) + jacobian

        block = algorithm(conditional, **parameters)
        init_key, step_key = jax.random.split(key)
        position = {name: jnp.log(current[name]) if name in logged else current[name] for name in names}
        # A state holds the density and gradient at the other sites' old values, so it is made anew.
        state, info = block.step(step_key, block.init(position, init_key))
        return constrain(state.position), info

    return Update(names, move)


def gibbs_cycle(*updates: Update) -> SamplingAlgorithm:
    """The updates, in order, as a ``SamplingAlgorithm``.

    ``init`` takes a starting value for every site; a site that no update moves stays there. The info of a
    step is a dict, with the info of each BlackJAX or Metropolis-Hastings update under its first site.

    Args:
        *updates: What the ``*_update`` functions return.

    Examples:
        >>> import jax
        >>> from blackjax.util import run_inference_algorithm
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> y, psi = milk["direct"].to_numpy(), milk["se"].to_numpy() ** 2
        >>> theta = sae.interop.theta_update(
        ...     "theta", direct=y, sampling_variance=psi, prior_mean=1.0, prior_variance="A"
        ... )
        >>> variance = sae.interop.variance_update("A", residuals=lambda sites: sites["theta"] - 1.0)
        >>> cycle, start = sae.interop.gibbs_cycle(theta, variance), {"theta": y, "A": 1.0}
        >>> _, (states, _) = run_inference_algorithm(jax.random.key(0), cycle, 500, initial_position=start)
        >>> bool(0.03 < states.position["A"][100:].mean() < 0.1)
        True
    """
    sweep = Sweep(updates)

    def init(position: Mapping[str, Any], rng_key: Array | None = None) -> State:
        if missing := [site for site in sweep.sites if site not in position]:
            raise InputError(f"The position needs a starting value for {listing(missing)}.")
        numbers = {name: fixed(value) for name, value in position.items()}
        return State({k: jnp.asarray(position[k] if v is None else v, float) for k, v in numbers.items()})

    def step(rng_key: Array, state: State) -> tuple[State, dict[str, Any]]:
        position, info = sweep.run(rng_key, state.position)
        return State(position), info

    return SamplingAlgorithm(init, step)
