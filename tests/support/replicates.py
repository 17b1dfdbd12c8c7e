"""One replicate of a study, by the compiled pure functions and by the model rebuilt on its table."""

import functools

import jax

from sae_jax.models.base import prepared
from sae_jax.studies.fitters import Classical
from sae_kernels.core.arrays import cast
from sae_kernels.core.random import Source
from tests.support.models import kernel_data

KEY = jax.random.key(3)
jitted = functools.cache(jax.jit)


@functools.partial(jax.jit, static_argnums=0)
def _simulate(simulate, keys, *arguments):
    return jax.vmap(lambda key: simulate(Source(key, "float64"), *arguments))(keys)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _posterior(standardise, posterior, arguments, sample, layout):
    data, valid = standardise(sample, layout)
    data, proper = posterior(data, "float64", *arguments)
    return data, valid & proper


class Replicates:
    """Use it under ``jax.enable_x64``."""

    def __init__(self, model):
        self.model = prepared(model)
        self.functions = self.model.definition.functions()

    def draw(self, truth, count):
        arguments = self.model.layout, cast(self.model.parameters(truth), "float64")
        drawn = jax.device_get(_simulate(self.functions.simulate, jax.random.split(KEY, count), *arguments))
        return [jax.tree.map(lambda x, i=i: x[i], drawn) for i in range(count)]

    def classical(self, method, **options):
        defaults = {option.name: option.default for option in self.model.definition.fit_options}
        return Classical(self.functions, self.model.method(method, defaults | options | {"seed": 0})[0])

    def fit(self, sample, method, **options):
        return jax.device_get(jitted(self.classical(method, **options))(KEY, sample, self.model.layout))

    def posterior(self, sample, sampler="auto"):
        """The kernel's data, and whether a study would keep the replicate."""
        _, posterior, arguments, *_ = self.model.sampler(sampler, "float64", varying=True)
        static = self.functions.standardise, posterior, arguments
        return jax.device_get(_posterior(*static, cast(sample, "float64"), self.model.layout))

    def rebuilt(self, sample):
        return self.model.rebuilt(self.model.table_of(sample))

    def rebuilt_data(self, sample, sampler="auto"):
        return kernel_data(self.rebuilt(sample), sampler)
