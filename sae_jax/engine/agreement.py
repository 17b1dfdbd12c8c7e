"""Whether two runs have the same posterior means, within Monte Carlo error."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from sae_jax.engine.diagnostics import monte_carlo_error
from sae_jax.engine.settings import Job

FALSE_ALARM_RATE = 0.001

#: Each column's ``mean``, and its Monte Carlo standard error ``mcse``.
Means = Mapping[str, list[float]]


def posterior_means(values: np.ndarray) -> dict[str, list[float]]:
    """Of draws (chain, draw, column). A column that holds one value throughout has no error."""
    with np.errstate(all="ignore"):
        constant = np.ptp(values, axis=(0, 1)) == 0
        mean = np.where(constant, values[0, 0], values.mean(axis=(0, 1)))
    return {"mean": mean.tolist(), "mcse": np.where(constant, 0, monte_carlo_error(values)).tolist()}


def agreement(first: Means, second: Means) -> tuple[bool, float]:
    """Whether two independent runs agree, and their largest gap in standard errors of the difference.

    The limit is Bonferroni's, so two exact samplers fail about once in a thousand comparisons.
    """
    with np.errstate(all="ignore"):
        differences = np.abs(np.subtract(first["mean"], second["mean"]))
        gaps = np.where(differences == 0, 0, differences / np.hypot(first["mcse"], second["mcse"]))
    limit = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / (2 * gaps.size))
    return bool(gaps.max() <= limit), float(gaps.max())


class Scales:
    """The scales on which a job's quantities have means and Monte Carlo errors, however long their tails.

    A variance is taken by its logarithm. A heavy column is taken by the arctangent of its distance from the
    median of some ``reference`` draws, in their interquartile ranges. Areas known exactly are left out.
    """

    def __init__(self, job: Job, reference: Mapping[str, np.ndarray]) -> None:
        self._job, self._names, self._heavy = job, list(reference), {}
        for name in job.heavy.keys() & reference.keys() - job.positive:
            values = _flat(reference[name])
            columns = np.flatnonzero(np.broadcast_to(job.heavy[name], values.shape[2:]))
            low, middle, high = np.quantile(values[..., columns], [0.25, 0.5, 0.75], (0, 1), method="nearest")
            self._heavy[name] = columns, middle, np.where(high > low, high - low, 1)

    def means(self, draws: Mapping[str, np.ndarray]) -> Means:
        """The ``posterior_means`` of a run of any sampler of the same posterior."""
        with np.errstate(all="ignore"):
            parts = [posterior_means(self._rescaled(name, _flat(draws[name]))) for name in self._names]
        return {field: [value for part in parts for value in part[field]] for field in parts[0]}

    def _rescaled(self, name: str, values: np.ndarray) -> np.ndarray:
        if name in self._job.positive:
            return np.log(values)
        if name in self._heavy:
            columns, middle, spread = self._heavy[name]
            values = values.copy()
            values[..., columns] = np.arctan((values[..., columns] - middle) / spread)
        return np.delete(values, self._job.exact, 2) if name == "theta" and self._job.exact else values


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(*draws.shape[:2], -1)
