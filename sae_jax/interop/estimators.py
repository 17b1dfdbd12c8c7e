"""A user's own NumPyro model, as an estimator of a study."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sae_jax.errors import InputError, listing

ARGUMENTS = ("direct", "variance", "n", "design")


@dataclass(frozen=True, eq=False)
class NumPyroEstimator:
    """What ``estimator`` returns. It goes among the ``estimators`` of ``study``.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> import sae_jax as sae
        >>> def shrunk(direct, variance):
        ...     theta = numpyro.sample("theta", dist.Normal(1.0, 0.25).expand([len(direct)]))
        ...     numpyro.sample("direct", dist.Normal(theta, variance**0.5), obs=direct)
        >>> own = sae.interop.estimator(shrunk)
        >>> own.label, own.arguments
        ('shrunk', ['direct', 'variance'])
    """

    function: Callable[..., Any]
    kernel: Any

    @property
    def label(self) -> str:
        return str(getattr(getattr(self.function, "func", self.function), "__name__", "NumPyro model"))

    @property
    def arguments(self) -> list[str]:
        return [name for name in ARGUMENTS if name in inspect.signature(self.function).parameters]

    def masked(self, **arguments: Any) -> None:
        """The model, in which an observation that is NaN counts for nothing."""
        from sae_jax.interop.missing import WithoutMissing

        with WithoutMissing():
            self.function(**arguments)

    def sampler(self) -> Any:
        """A new one each time, since a NumPyro sampler remembers what it was started on."""
        from numpyro.infer import NUTS
        from numpyro.infer.mcmc import MCMCKernel

        if isinstance(self.kernel, MCMCKernel):
            return copy.deepcopy(self.kernel)
        made = (self.kernel or NUTS)(self.masked) if callable(self.kernel or NUTS) else self.kernel
        if not isinstance(made, MCMCKernel):
            raise InputError(
                "kernel must make a NumPyro MCMCKernel from the model, as NUTS and "
                f"lambda model: NUTS(model, target_accept_prob=0.9) do. It gave a {type(made).__name__}."
            )
        return made


def estimator(function: Callable[..., Any], *, kernel: Any = None) -> NumPyroEstimator:
    """A NumPyro model as an estimator for ``study``, which compiles it once for all chains and replicates.

    Args:
        function: A model with a sampled or deterministic site ``theta``, which has a value for each area. It
            gets whichever of ``direct``, ``variance``, ``n`` and ``design`` (areas, p) it names.
        kernel: What makes the sampler from the model, such as ``lambda model: NUTS(model, dense_mass=True)``.
            By default NumPyro's ``NUTS``.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> import sae_jax as sae
        >>> def shrunk(direct, variance):
        ...     theta = numpyro.sample("theta", dist.Normal(1.0, 0.25).expand([len(direct)]))
        ...     numpyro.sample("direct", dist.Normal(theta, variance**0.5), obs=direct)
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> own = sae.interop.estimator(shrunk)
        >>> sae.study(model, model.fit(), estimators=[own], replicates=4).summary["replicates"].to_dict()
        {'shrunk': 4}
    """
    if not callable(function):
        raise InputError(f"estimator takes a NumPyro model function, not a {type(function).__name__}.")
    made = NumPyroEstimator(function, kernel)
    try:
        inspect.signature(function).bind(**dict.fromkeys(made.arguments))
    except TypeError as error:
        raise InputError(
            f"A study gives a model only {listing(ARGUMENTS)}, by name ({error}). Bind any other argument "
            "with functools.partial."
        ) from None
    if "direct" not in made.arguments:
        raise InputError("The model needs an argument `direct`, or it would never see a replicate's data.")
    made.sampler()
    return made
