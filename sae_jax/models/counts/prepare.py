"""What the Poisson and logistic models share once their cells are made: the methods and the sampler."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sae_jax.arguments import one_of
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError
from sae_jax.models.classical import mse_settings
from sae_jax.models.mixed import running
from sae_jax.models.prepared import Prepared, Sampler
from sae_kernels.core.model import Method
from sae_kernels.counts import mixed, tuned
from sae_kernels.counts.data import Data, cell_bucket


class Counts(Prepared):
    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        form = self.layout.form
        if one_of(name, "method", self.methods) == "laplace" and form.overdispersion and form.area_effect:
            raise InputError("An overdispersed count has no likelihood to approximate: use method='pql'.")
        settings = mse_settings(options)
        running.check_method(self, name, options)
        if form.overdispersion:
            self.further.refuse("A fit with overdispersion", "Use sample() (--method mcmc).")
        return Method(
            name if form.area_effect or self.further else "pql", replicates=settings.get("replicates")
        ), settings

    def is_padded(self, method: Method) -> bool:
        """The bootstrap's variates would change with the padding."""
        return not method.replicates

    def tuned_sampler(self, dtype: str, posterior: Callable[..., Any], *arguments: Any) -> Sampler:
        areas, (weight, _, area) = len(self.rows), self.data.data.population
        single = at_most_one_cell(area)
        width = 3 * areas + (areas // 2 if single else cell_bucket(len(weight)) // 3)
        positive = frozenset({"area_variance"} if self.layout.form.area_effect else ())
        empty = tuple(np.flatnonzero(np.bincount(area, weight, areas) == 0))
        discrete = self.data.data.people is not None
        costly = discrete or not single
        job = Job(tuned.kernel, None, width, 200, positive, empty, costly=costly, discrete=discrete)
        return running.sampler(
            self, "auto", dtype, Sampler(job, posterior, arguments, Data.padded), mixed.of_posterior
        )


def at_most_one_cell(area: Any) -> bool:
    """In each area, given the sorted areas of the cells."""
    return bool(np.diff(area).all())
