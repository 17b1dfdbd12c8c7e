"""What the checks ask of a model."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.mixed.offsets import Offsets
from sae_jax.results.record import Record

#: Some consecutive draws of one chain, by name, each (draw, ...) in float64.
Chunk = Mapping[str, np.ndarray]

_CHUNK_CELLS = 2**20


class Predicted(NamedTuple):
    """What the model makes of some surveys, with its parameters held at the fit's estimates."""

    direct: np.ndarray  # (survey, row in the fit), in the units of the data
    estimate: np.ndarray  # likewise
    coefficient_scores: np.ndarray  # (survey, p): derivatives of the log likelihood, up to constants
    variance_scores: np.ndarray  # (survey, variances)


class Likelihood:
    """The mathematics of one model's checks, from a record alone. A model overrides what it can answer.

    An observation is a row in the fit or, with ``whole_areas``, all such rows of an area, in the order
    in which the areas first appear among those rows.
    """

    #: The entries of ``record.arrays`` without which nothing can be computed.
    arrays: ClassVar[tuple[str, ...]] = ()
    #: The entries of ``record.draws`` that a chunk holds, where the fit has them.
    quantities: ClassVar[tuple[str, ...]] = ()
    whole_areas: bool = False
    #: Whether the estimates are of a population whose covariates differ from the sample's.
    of_units: ClassVar[bool] = False
    #: Whether an area's density is that of its respondents' answers, and not of its direct estimate.
    of_answers: ClassVar[bool] = False
    #: The name of the transform or the link on which x'β lies, if there is one.
    scale: str | None = None

    def __init__(self, record: Record) -> None:
        self.record = record
        self.observed = record.rows["in_sample"].to_numpy(bool)
        self.offsets = Offsets(record)

    @classmethod
    def of(cls, record: Record) -> "Likelihood":
        """A model whose options change its checks chooses the class here."""
        return cls(record)

    def chunks(self) -> Iterator[Chunk]:
        """All draws, chain after chain, in pieces small enough to broadcast against the rows.

        With further effects a chunk is ``given`` those, as ``Offsets`` has it.
        """
        draws = self.record.draws
        if draws is None:
            raise InputError(
                f"This check needs draws, and the fit was made by method={self.record.method!r}: "
                "use model.sample()."
            )
        chains, length = draws["theta"].shape[:2]
        step = max(
            1,
            _CHUNK_CELLS // max(len(self.observed), len(self.record.arrays["design"]) if self.offsets else 0),
        )
        names = [name for name in (*self.quantities, *self.offsets.quantities) if name in draws]
        area = self.record.arrays.get("area_index", np.arange(len(self.observed)))
        for chain in range(chains):
            for start in range(0, length, step):
                chunk = {name: np.asarray(draws[name][chain, start : start + step], float) for name in names}
                yield self.offsets.given(chunk, area) if self.offsets else chunk

    def log_density(self, chunk: Chunk) -> np.ndarray:
        """(draw, observation): of the data in their own units, with the observation's θ integrated out."""
        raise self._lacks("pointwise likelihood")

    def log_ordinate(self, chunk: Chunk) -> np.ndarray:
        """The terms of the CPO's harmonic mean: ``log_density``, or one with more integrated out."""
        return self.log_density(chunk)

    def without_ordinate(self) -> np.ndarray | bool:
        """Which observations have no finite, positive density given the others."""
        return False

    def tail_probability(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """(draw,): the chance, or an indicator, that a replicate's discrepancy reaches the data's."""
        raise self._lacks("posterior predictive p-value")

    def replicate(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """(draw, row in the fit): new direct estimates given θ, in the units of the data."""
        raise self._lacks("replicated data")

    def residuals(self) -> np.ndarray:
        """(row in the fit,): standardised residuals at the estimates of the parameters."""
        raise self._lacks("standardised residuals")

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The areas in the fit, a standardised residual for each, and their covariates on that scale."""
        raise self._lacks("residuals of areas")

    def regression(self) -> np.ndarray:
        """(row in the fit,): x'β on the model's scale, at the estimate of β."""
        raise self._lacks("regression")

    def survey(self) -> np.ndarray:
        """(1, ...): the data, as ``predict`` takes them."""
        raise self._lacks("simulator")

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(count, ...): data with new effects and new errors, at the estimates of the parameters."""
        raise self._lacks("simulator")

    def predict(self, surveys: np.ndarray) -> Predicted:
        raise self._lacks("simulator")

    def known_shares(self) -> np.ndarray | float:
        """(row in the fit,): the share of each estimate that is the sample itself, and so not predicted."""
        return 0.0

    def estimate_of(self, name: str) -> np.ndarray:
        """The estimate of a parameter, or the mean of another drawn quantity."""
        record = self.record
        if record.draws is not None and (record.parameters is None or name not in record.labels):
            return record.draws[name].mean((0, 1), dtype=float)
        assert record.parameters is not None
        return record.parameters.loc[record.labels[name], "estimate"].to_numpy()

    def _lacks(self, what: str) -> InputError:
        return InputError(f"A {self.record.model} fit has no {what}.")


def likelihood_of(kind: type[Likelihood] | None, record: Record) -> Likelihood:
    """The likelihood behind a fit, or an InputError that says why there is none."""
    if record.settings.get("adjustments"):
        raise InputError(
            "The estimates of this fit were adjusted after fitting, so they no longer follow the model: "
            "check the fit from before the adjustment."
        )
    if kind is None or not all(name in record.arrays for name in kind.arrays):
        raise InputError(
            f"This check needs the model's likelihood, which sae-jax does not have for {record.model!r}. "
            "The checks that use only the estimates, such as bias_regression, still work."
        )
    return kind.of(record)


def pointwise(kind: type[Likelihood] | None, record: Record) -> np.ndarray | None:
    """The log likelihood (chain, draw, observation), or None for a fit that has none."""
    if record.draws is None:
        return None
    try:
        likelihood = likelihood_of(kind, record)
        width = likelihood.log_density(next(likelihood.chunks())).shape[1]
    except InputError:
        return None
    chains, length = record.draws["theta"].shape[:2]
    values, start = np.empty((chains * length, width)), 0
    for block in map(likelihood.log_density, likelihood.chunks()):
        values[start : start + len(block)] = block
        start += len(block)
    return values.reshape(chains, length, width)
