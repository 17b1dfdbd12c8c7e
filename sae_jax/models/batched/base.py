"""The study form of any model whose input has a row for each estimate: it is rebuilt on each sample."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.base import Model
from sae_jax.models.batched.protocol import Batched, Sample
from sae_jax.models.simulated import with_direct


class Rebuilding(Batched):
    def frame(self, sample: Sample) -> pd.DataFrame:
        model: Any = self.model
        if not hasattr(model, "_design") or len(getattr(model, "_frame", ())) != len(model._rows):
            raise InputError(f"{type(model).__name__} cannot be fitted to simulated direct estimates.")
        truth, direct, variance = (np.array(values, float) for values in sample[:3])
        return with_direct(
            model._frame, model._design.response_name, model._settings, truth, direct, variance
        )

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        constructor: Any = type(self.model)
        return constructor(data=frame, **self.model._settings)


batched = Rebuilding
