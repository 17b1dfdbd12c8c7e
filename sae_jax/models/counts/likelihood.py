"""Checks of the models for counts. An observation is an area, whose effect is integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from sae_jax.models.likelihood import Chunk, Likelihood, Predicted
from sae_jax.results.record import Record

_CHUNK_CELLS = 2**16
_NEWTON_STEPS = 100


class CountsLikelihood(Likelihood, ABC):
    """A cell's log likelihood is total·η − size·b(η), and an area's has ``constant`` added."""

    arrays = ("total", "size", "area_index", "design")
    quantities = ("beta", "area_variance")
    constant: np.ndarray | float = 0.0

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        total, size, area, design = (record.arrays[name] for name in self.arrays)
        used = np.flatnonzero(self.observed[area] & (size > 0))
        used = used[np.argsort(area[used], kind="stable")]
        self._used = used
        self.dispersion = np.asarray(record.arrays.get("dispersion", 1.0), float).item()
        # A sampler of weighted cells may have taken them at their effective sizes.
        own = record.arrays.get("cell_dispersion", np.ones(len(size)))[used]
        self.total, self.size = (values[used] / own / self.dispersion for values in (total, size))
        self.design, self.area = design[used], (np.cumsum(self.observed) - 1)[area[used]]
        #: The sums of squared weights, which are the cells' variances over b''(η).
        self.squares = record.arrays["squares"][used] / own**2 if "squares" in record.arrays else self.size
        self._present, self._starts = np.unique(self.area, return_index=True)

    @abstractmethod
    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        """b(η)."""

    @abstractmethod
    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b'(η) and b''(η)."""

    @abstractmethod
    def new_totals(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Replicates of the cells' totals."""

    @abstractmethod
    def as_direct(self, totals: np.ndarray) -> np.ndarray:
        """The direct estimates that follow from the areas' totals."""

    def by_area(self, cells: np.ndarray) -> np.ndarray:
        sums = np.zeros((*cells.shape[:-1], self.observed.sum()))
        sums[..., self._present] = np.add.reduceat(cells, self._starts, axis=-1)
        return sums

    def chunks(self) -> Iterator[Chunk]:
        step = max(1, _CHUNK_CELLS // len(self.total))
        for chunk in super().chunks():
            for start in range(0, len(chunk["beta"]), step):
                yield {name: values[start : start + step] for name, values in chunk.items()}

    def _conditional(self, eta: np.ndarray) -> np.ndarray:
        return self.by_area(self.total * eta - self.size * self.cumulant(eta))

    def _mode(
        self, total: np.ndarray, linear: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mode of each effect given β and A, and the spread there, by Newton steps of at most 1."""
        mode = np.zeros((len(linear), self.observed.sum()))
        for _ in range(_NEWTON_STEPS):
            mean, curvature = self.moments(linear + mode[:, self.area])
            precision = 1 / variance + self.by_area(self.size * curvature)
            step = (self.by_area(total - self.size * mean) - mode / variance) / precision
            mode += np.clip(step, -1, 1)
            if (step**2 * precision).max() < 1e-2:
                break
        return mode, precision**-0.5

    def _quadrature(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x'β, and each effect's adaptive Gauss-Hermite nodes with their log terms (node, draw, area)."""
        linear = chunk["beta"] @ self.design.T + (chunk["offset"][:, self._used] if self.offsets else 0)
        if "area_variance" not in chunk:
            terms = self._conditional(linear)[None]
            return linear, np.zeros_like(terms), terms
        variance = chunk["area_variance"][:, None]
        # An area of zeros is the more skewed the larger A is.
        nodes, weights = np.polynomial.hermite_e.hermegauss(9 if variance.max() < 1 else 41)
        mode, spread = self._mode(self.total, linear, variance)
        effects = mode + spread * nodes[:, None, None]
        terms = np.stack([self._conditional(linear + effect[:, self.area]) for effect in effects])
        terms += np.log(spread / np.sqrt(2 * np.pi * variance)) - effects**2 / (2 * variance)
        return linear, effects, terms + (np.log(weights) + nodes**2 / 2)[:, None, None]

    def log_density(self, chunk: Chunk) -> np.ndarray:
        terms = self._quadrature(chunk)[2]
        peak = terms.max(0)
        return peak + np.log(np.exp(terms - peak).sum(0)) + self.constant

    def without_ordinate(self) -> np.ndarray:
        """An area whose cells alone determine a coefficient is not predicted by the others."""
        basis = np.linalg.qr(self.design)[0]
        alone = np.zeros(self.observed.sum(), bool)
        alone[self._present] = [
            np.linalg.norm(own, 2) > 1 - 1e-9 for own in np.split(basis, self._starts[1:])
        ]
        return alone

    def _cell_moments(self, chunk: Chunk, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """With each effect drawn from its quadrature rule, which gives the same expectations."""
        linear, effects, terms = self._quadrature(chunk)
        chosen = (terms + random.gumbel(size=terms.shape)).argmax(0)
        return self.moments(linear + np.take_along_axis(effects, chosen[None], 0)[0][:, self.area])

    def tail_probability(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """The discrepancy is Pearson's, of the areas' totals."""
        mean, curvature = self._cell_moments(chunk, random)
        variance = np.maximum(self.by_area(self.squares * curvature), np.finfo(float).tiny)
        new, old = (
            (self.by_area(total - self.size * mean) ** 2 / variance).sum(1)
            for total in (self.new_totals(mean, random), self.total)
        )
        return (new >= old).astype(float)

    def replicate(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        return self.as_direct(self.by_area(self.new_totals(self._cell_moments(chunk, random)[0], random)))

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of each cell's x'β, and of A."""
        variance = (
            self.estimate_of("area_variance") if "area_variance" in self.record.labels else np.zeros(())
        )
        return self.design @ self.estimate_of("beta"), variance

    def _at_mode(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects (survey, area) that the totals (survey, cell) give, and the cells' b' and b'' there."""
        linear, variance = np.broadcast_to(self._fitted[0], totals.shape), self._fitted[1]
        mode = np.zeros((len(totals), self.observed.sum()))
        mode = self._mode(totals, linear, variance)[0] if variance > 0 else mode
        return mode, *self.moments(linear + mode[:, self.area])

    def regression(self) -> np.ndarray:
        """The mean over an area's sample."""
        return self.by_area(self.size * self._fitted[0]) / self.by_area(self.size)

    def residuals(self) -> np.ndarray:
        """Each area's working residual on the scale of the link, over √(A + its sampling variance)."""
        if self.offsets:
            return self.record.arrays["deletion_residuals"][self.observed]
        mode, mean, curvature = self._at_mode(self.survey())
        unit = 1 / self.by_area(self.size * curvature)
        noise = unit**2 * self.by_area(self.squares * curvature)
        return (
            (mode + unit * self.by_area(self.total - self.size * mean)) / np.sqrt(self._fitted[1] + noise)
        )[0]

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """An area's total less its mean. Unlike a working residual, that has the mean 0 at any size."""
        areas, (linear, variance) = pd.Index(self.record.rows["area"][self.observed]), self._fitted
        nodes, weights = np.polynomial.hermite_e.hermegauss(21)
        (means, curvatures), weights = (
            self.moments(linear + np.sqrt(variance) * nodes[:, None]),
            weights / weights.sum(),
        )
        totals = self.by_area(self.size * means)
        spread = np.sqrt(
            weights @ ((totals - weights @ totals) ** 2 + self.by_area(self.squares * curvatures))
        )
        design = self.by_area(self.design.T * (self.size * (weights @ curvatures))) / spread
        residuals = (
            self.residuals() if self.offsets else (self.by_area(self.total) - weights @ totals) / spread
        )
        return areas, residuals, design.T

    def survey(self) -> np.ndarray:
        return self.total[None]

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        linear, variance = self._fitted
        effects = np.sqrt(variance) * random.standard_normal((count, self.observed.sum()))
        return self.new_totals(self.moments(linear + effects[:, self.area])[0], random)

    def predict(self, surveys: np.ndarray) -> Predicted:
        _, mean, curvature = self._at_mode(surveys)
        errors, weight = surveys - self.size * mean, self.by_area(self.size * curvature)
        squares, scores = self.by_area(errors) ** 2, []
        if "area_variance" in self.record.labels:
            scores.append(squares - weight / (1 + self._fitted[1] * weight))
        if self.record.settings.get("overdispersion"):
            scores.append(squares / weight - 1 / (1 + self._fitted[1] * weight))
        direct, estimate = (self.as_direct(self.by_area(totals)) for totals in (surveys, self.size * mean))
        variances = np.reshape(scores, (-1, *squares.shape)).sum(-1).T
        return Predicted(direct, estimate, errors @ self.design, variances)
