"""Updates of named sites, how they read their inputs, and a sweep over several of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.errors import InputError, listing

#: A number or array, the name of a site, or a function of the mapping of current sites.
Input = Any


class Sites(dict[str, Array]):
    """The current values by name."""

    def __missing__(self, name: str) -> Array:
        raise InputError(
            f"There is no site {name!r}. The sites are {listing(self)}. "
            "Give observed data as an array, and a deterministic site as a function of these."
        )


@dataclass(frozen=True)
class Update:
    """A move of some sites that leaves their distribution, given all the others, unchanged.

    Examples:
        >>> import sae_jax as sae
        >>> update = sae.interop.variance_update("A", residuals="effects")
        >>> update.sites
        ('A',)
    """

    #: The names of the sites that it moves.
    sites: tuple[str, ...]
    #: (key, current sites) → the new values of its own sites, and an info or None.
    move: Callable[[Array, Sites], tuple[dict[str, Array], Any]]


_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "finite": np.isfinite,
    "finite or NaN": lambda x: ~np.isinf(x),
    "positive": lambda x: x > 0,
    "finite and positive": lambda x: np.isfinite(x) & (x > 0),
    "finite and not negative": lambda x: np.isfinite(x) & (x >= 0),
    "NaN, or finite and not negative": lambda x: ~np.isinf(x) & ~(x < 0),
}


def fixed(value: Input) -> np.ndarray | None:
    """The numbers of an input, if they are known before sampling."""
    if isinstance(value, str) or callable(value):
        return None
    try:
        return np.array(value, dtype=float)
    except jax.errors.TracerArrayConversionError:
        return None
    except (TypeError, ValueError) as error:
        raise InputError(f"An input must be numbers, the name of a site or a function: {error}") from None


def reader(value: Input, name: str, rule: str = "finite", where: Any = True) -> Callable[..., Array]:
    """(sites, shape=None) → the input, broadcast to the shape. Fixed numbers are held to the rule now."""
    numbers = fixed(value)
    if numbers is not None:
        bad = ~_RULES[rule](numbers)
        bad = bad & where if np.shape(where) == bad.shape else bad
        if bad.any():
            rows = np.unique(np.nonzero(np.atleast_1d(bad))[0])
            raise InputError(
                f"{name} must be {rule}" + (f"; it is not in rows {listing(rows)}." if bad.ndim else ".")
            )
        value = numbers

    def read(sites: Sites, shape: tuple[int, ...] | None = None) -> Array:
        raw = sites[value] if isinstance(value, str) else value(sites) if callable(value) else value
        array = jnp.asarray(raw, float)
        try:
            return array if shape is None else jnp.broadcast_to(array, shape)
        except ValueError:
            raise InputError(f"{name} has shape {array.shape}, where {shape} is needed.") from None

    return read


class Sweep:
    """Updates applied in order, each seeing what the earlier ones drew.

    Examples:
        >>> import sae_jax as sae
        >>> variance = sae.interop.variance_update("A", residuals="effects")
        >>> sae.interop.gibbs_fn(variance).sites
        ['A']
    """

    def __init__(self, updates: tuple[Update, ...]) -> None:
        if not updates or not all(isinstance(update, Update) for update in updates):
            raise InputError("Give one or more updates, such as theta_update(...), as separate arguments.")
        self._updates = updates
        #: The names of the sites that the updates move.
        self.sites = list(dict.fromkeys(site for update in updates for site in update.sites))

    def run(self, key: Array, values: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Any]]:
        """All sites after the sweep, and the info of each update that has one, under its first site."""
        sites, infos = Sites({name: jnp.asarray(value) for name, value in values.items()}), {}
        for update, update_key in zip(self._updates, jax.random.split(key, len(self._updates)), strict=True):
            moved, info = update.move(update_key, sites)
            sites.update({name: value.astype(sites[name].dtype) for name, value in moved.items()})
            if info is not None:
                infos[update.sites[0]] = info
        return dict(sites), infos

    def __call__(
        self, rng_key: Array, gibbs_sites: Mapping[str, Array], hmc_sites: Mapping[str, Array]
    ) -> dict[str, Array]:
        if set(gibbs_sites) != set(self.sites):
            raise InputError(
                f"gibbs_sites has {listing(gibbs_sites)}, but the updates are of {listing(self.sites)}. "
                "Each must be a latent site of the model; pass gibbs_sites=gibbs_fn.sites."
            )
        sites, _ = self.run(rng_key, {**hmc_sites, **gibbs_sites})
        return {name: sites[name] for name in self.sites}


def gibbs_fn(*updates: Update) -> Sweep:
    """The updates, in order, as the ``gibbs_fn`` of ``HMCGibbs``. Its ``sites`` are the ``gibbs_sites``.

    Args:
        *updates: What the ``*_update`` functions return.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> y, psi = milk["direct"].to_numpy(), milk["se"].to_numpy() ** 2
        >>> theta = sae.interop.theta_update(
        ...     "theta", direct=y, sampling_variance=psi, prior_mean=1.0, prior_variance="A"
        ... )
        >>> variance = sae.interop.variance_update("A", residuals=lambda sites: sites["theta"] - 1.0)
        >>> gibbs_fn = sae.interop.gibbs_fn(theta, variance)
        >>> gibbs_fn.sites  # for HMCGibbs(NUTS(model), gibbs_fn=gibbs_fn, gibbs_sites=gibbs_fn.sites)
        ['theta', 'A']
        >>> sorted(jax.jit(gibbs_fn)(jax.random.key(0), {"theta": y, "A": 1.0}, {}))
        ['A', 'theta']
    """
    return Sweep(updates)
