"""The compiled ways to get from a batch of samples to estimates, or to posterior draws."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sae_jax.engine.batch import FixedRun
from sae_jax.models.definition import Functions
from sae_jax.studies.lanes import FITS, Lane, keyed
from sae_jax.studies.sources import Batch
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Drawn, Estimates, Method, Sample


class Draws(NamedTuple):
    theta: Any  # (draws, areas); None if only the ``summary`` is wanted
    converged: Any
    #: The posterior's, where the sampler has a better way to it than through the draws of θ.
    summary: Estimates | None = None


class Fitted(NamedTuple):
    #: Estimates or Draws, with the replicates along a first axis.
    value: Any
    #: Why a replicate failed, if one raised an error.
    reason: str = ""


class Fitter(Protocol):
    def __call__(self, lane: Lane, batch: Batch) -> Fitted: ...


@dataclass(frozen=True, eq=False)
class Vmapped:
    """A function (key, sample, drawn, arrays) of one replicate, on the device. Equal ones compile once."""

    function: Callable[..., Any]
    arrays: Any = ()
    #: Whether a CPU is to take one replicate after another, within the program.
    in_turn: bool = False

    def __call__(self, lane: Lane, batch: Batch) -> Fitted:
        own = (batch.seeds, batch.replicates, batch.sample, batch.drawn)
        over = lane.in_turn if self.in_turn else lane.each
        return Fitted(over(keyed, (self.function, FITS), own, (self.arrays,)))


def direct(key: Array, sample: Sample, drawn: Drawn, arrays: Any) -> Estimates:
    return Estimates.normal(sample.direct, jnp.sqrt(sample.variance), jnp.array(True))


@dataclass(frozen=True)
class Classical:
    """What ``model.fit`` does. A sample that the model would refuse gives NaN."""

    functions: Functions
    method: Method

    def __call__(self, key: Array, sample: Sample, layout: Any) -> Estimates:
        assert self.functions.fit is not None
        data, valid = self.functions.standardise(cast(sample, "float64"), layout)
        return self.functions.fit(key, data, self.method)[0].only_if(valid)


@dataclass(frozen=True)
class Sampled:
    """What ``model.sample`` does. A sample that the model would refuse, or its posterior, gives NaN."""

    functions: Functions
    posterior: Callable[..., tuple[Any, Any]]
    arguments: tuple[Hashable, ...]
    run: FixedRun
    #: As the ``Sampler``'s. With it, θ is drawn only if it is ``kept``.
    summarise: Callable[..., Estimates] | None
    kept: bool

    def __call__(self, key: Array, sample: Sample, layout: Any) -> Draws:
        data, valid = self.functions.standardise(cast(sample, "float64"), layout)
        data, proper = self.posterior(data, *self.arguments)
        drawn, valid = self.run.draws(key, data), valid & proper
        theta = drawn["theta"].reshape(-1, drawn["theta"].shape[-1])
        if self.summarise is None:
            return Draws(jnp.where(valid, theta, jnp.nan), self.run.converged(drawn))
        del drawn["theta"]  # given the rest, its draws are independent
        converged = self.run.converged(drawn)
        summary = self.summarise(drawn, data)._replace(converged=converged).only_if(valid)
        # Draws that are kept are moved to the same mean, which has less Monte Carlo error than their own.
        return Draws(theta + (summary.estimate - theta.mean(0)) if self.kept else None, converged, summary)
