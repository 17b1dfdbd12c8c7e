"""Models that set private attributes and a ``_job`` on a subclass of ``Model``, as release 0.1.0 taught.

They have no definition and no pure functions, so they can be sampled, and a study rebuilds them.
"""

from typing import Any

import pandas as pd

from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models.definition import Definition, Functions, Option
from sae_jax.models.parameters import read_parameters
from sae_jax.models.prepared import Prepared


class SubclassHooks:
    """What such a subclass may override or call."""

    _samplers: tuple[str, ...] = ("auto", "gibbs", "nuts")

    def _check_posterior(self) -> list[str]:
        return []

    def _warn(self: Any, message: str) -> None:
        self._warnings.append(warn(message))

    def _read_parameters(self: Any, parameters: Any) -> dict[str, Any]:
        return read_parameters(parameters, self._labels)

    def _fit(self: Any, *arguments: Any, **parts: Any) -> Any:
        return self._prepared.named(*arguments, **parts)


def _no_function(*_: Any) -> Any:
    raise InputError("This model has no pure functions: give it a definition.")


class Subclass(Prepared):
    vmappable = False

    def __init__(self, model: Any) -> None:
        self._model, self.kind, self.warnings = model, type(model), model._warnings
        self.settings, self.rows, self.labels = model._settings, model._rows, model._labels
        self.table = self.frame = model._frame
        self.response, self.arrays = self.settings["formula"].split("~")[0].strip().strip("`"), model._arrays
        self.definition = Definition(
            name=self.kind.__name__,
            title=self.kind.__name__,
            summary="",
            options=tuple(Option(name, "") for name in self.settings),
            functions=lambda: Functions(self.kind, _no_function, _no_function, _no_function),
            samplers=model._samplers,
        )

    def check_posterior(self) -> None:
        for message in self._model._check_posterior():
            warn(message)

    def job(self, name: str, dtype: str) -> Job:
        return self._model._job(name, dtype)

    def simulated(self, given: Any, seed: int) -> pd.DataFrame:
        return self._model.simulate(given, seed=seed)

    def further_data(self) -> dict[str, Any]:
        return self.arrays
