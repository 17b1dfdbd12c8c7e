"""Observations that some replicates lack, left out of a NumPyro model whose shapes cannot change."""

from typing import Any

import jax.numpy as jnp
from numpyro import distributions as dist
from numpyro.primitives import Messenger


class WithoutMissing(Messenger):
    """Masks each NaN of an observed site whose entries are independent."""

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] != "sample" or not message["is_observed"]:
            return
        law, value = message["fn"], message["value"]
        inner = law.base_dist if isinstance(law, dist.Independent) else law
        if inner.event_dim == 0 and jnp.issubdtype(jnp.result_type(value), jnp.floating):
            message["fn"] = inner.mask(~jnp.isnan(value)).to_event(law.event_dim)
            # NumPyro checks a value before it masks it, and a masked NaN would still spoil the gradient.
            message["value"] = jnp.where(jnp.isnan(value), inner.support.feasible_like(value), value)
