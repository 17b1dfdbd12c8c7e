"""What a model offers to a simulation study: pure functions of one replicate, which can be vmapped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
from jax import Array

from sae_jax.engine.settings import Job
from sae_jax.models.base import Model


class Sample(NamedTuple):
    """One simulated survey, in the user's units. The vectors have a place for each row of ``estimates``."""

    truth: Array
    direct: Array  # NaN where there is none
    variance: Array  # of ``direct``, as the analyst is told it
    #: Whatever else the model's fits need, such as the responses of a unit-level sample.
    records: Any = None


class Estimates(NamedTuple):
    """One estimator's answer, in the user's units. What it does not give is NaN."""

    estimate: Array
    se: Array
    lower: Array  # of a 95% interval
    upper: Array
    converged: Array  # a scalar bool


class Program(NamedTuple):
    """A function, and the arrays that are its last argument.

    Equal options give an equal, hashable and picklable function, so that other data compile nothing. The
    arrays are a pytree with NumPy leaves.
    """

    function: Callable[..., Any]
    arrays: Any


class Batched:
    """The study form of one model. A method that returns None sends the study through ``rebuilt`` instead."""

    #: The names that ``Model.fit`` takes.
    methods: tuple[str, ...] = ()

    def __init__(self, model: Model, dtype: str = "float64") -> None:
        self.model, self.dtype = model, dtype

    def simulator(self, parameters: Any) -> Program | None:
        """(key, arrays) → Sample, with the distribution of ``model.simulate(parameters)``."""
        return None

    def classical(self, method: str, options: dict[str, Any]) -> Program | None:
        """(key, sample, arrays) → Estimates, equal to those of ``fit(method, **options)`` on the sample."""
        return None

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        """The model's job, and (sample, arrays) → the data for its kernel with that sample in them."""
        return None

    def frame(self, sample: Sample) -> pd.DataFrame:
        """The model's input table holding a concrete sample, as ``model.simulate`` would return it."""
        raise NotImplementedError

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        """The same model with the same options, on another input table."""
        raise NotImplementedError
