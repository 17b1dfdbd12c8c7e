"""Moments of every draw, and the diagnostics that follow from moments alone.

A fit keeps them in NumPy as it runs, and a batch of replicates takes them on the device.
"""

from typing import Any

import numpy as np

from sae_kernels.core.arrays import namespace

SEGMENTS = 8


def mostly_repeat(draws: Any) -> Any:
    """The columns of draws (chain, draw, column) in which most of the last few equal the one before."""
    last = draws[:, -128:]
    return (last[:, 1:] == last[:, :-1]).mean((0, 1)) > 0.5


class Moments:
    """Sums and sums of squares of one quantity, for each chain and each of a few stretches of the run.

    They are taken about the chain's first draw, which keeps them accurate far from zero.
    """

    def __init__(self, chains: int, columns: int) -> None:
        self.edges = np.zeros(SEGMENTS + 1, int)
        self.origin: Any = np.zeros((chains, 1, columns))
        self.sums: Any = np.zeros((2, chains, SEGMENTS, columns))

    @classmethod
    def of_stretches(cls, length: int, origin: Any, sums: Any) -> "Moments":
        """Of stretches of one length, from their sums (2, chains, SEGMENTS, columns)."""
        moments = cls(0, 0)
        moments.edges, moments.origin, moments.sums = length * np.arange(SEGMENTS + 1), origin, sums
        return moments

    def extend(self, total: int, block: int = 1, offset: int = 0) -> None:
        """Plan the stretches up to ``total`` draws. Those so far are merged in pairs to make room.

        Blocks of draws start at ``offset`` plus multiples of ``block``. Where they are short enough, the
        stretches end with them, though the halves of the run stay equal.
        """
        half = SEGMENTS // 2 if self.edges[-1] else 0
        if half:
            self.sums[:, :, :half] = self.sums[:, :, ::2] + self.sums[:, :, 1::2]
            self.sums[:, :, half:] = 0
        fresh = np.linspace(self.edges[-1], total, SEGMENTS - half + 1).astype(int)
        if np.diff(fresh).min() >= block:
            free = [i for i in range(1, len(fresh) - 1) if i + half != SEGMENTS // 2]
            fresh[free] = offset + block * ((fresh[free] - offset + block // 2) // block)
        self.edges = np.concatenate([self.edges[: 2 * half : 2], fresh])

    def add(
        self,
        rows: slice,
        position: int,
        values: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray] | None = None,
        logarithm: bool = False,
    ) -> None:
        """Take in values (chains, draws, columns) that start at a position, or their logarithms.

        ``sums``, each (chains, columns), the sums and sums of squares about the first of them, saves a pass.
        """
        scaled = np.log if logarithm else np.asarray
        if position == 0:
            self.origin[rows] = scaled(values[:, :1])
        cuts = (self.edges - position).clip(0, values.shape[1]).tolist()
        for segment in range(SEGMENTS):
            count = cuts[segment + 1] - cuts[segment]
            if count == values.shape[1] and sums is not None:
                shift = scaled(values[:, 0]) - self.origin[rows, 0]
                total = sums[0] + count * shift
                self.sums[0, rows, segment] += total
                self.sums[1, rows, segment] += sums[1] + shift * (sums[0] + total)
            elif count:
                part = scaled(values[:, cuts[segment] : cuts[segment + 1]]) - self.origin[rows]
                self.sums[0, rows, segment] += part.sum(1)
                self.sums[1, rows, segment] += np.einsum("cdk,cdk->ck", part, part)

    def _within(self, first: int = 0, last: int = SEGMENTS) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and variance over some stretches. A chain that stood still has variance 0."""
        count = self.edges[last] - self.edges[first]
        total, squares = self.sums[:, :, first:last].sum(2)
        spread = squares - total**2 / count
        variance = namespace(spread).where(spread <= 1e-12 * squares, 0, spread) / (count - 1)
        return self.origin[:, 0] + total / count, variance

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation over all chains."""
        means, variances = self._within()
        count = self.edges[-1]
        squares = (count - 1) * variances.sum(0) + count * len(means) * (means - means[0]).var(0)
        return means.mean(0), (squares / (count * len(means) - 1)) ** 0.5

    def constant(self, fewest_chains: int = 2) -> np.ndarray:
        """Columns where several chains, started apart, all hold one and the same value."""
        same = (self.origin == self.origin[0]).all((0, 1)) & (len(self.origin) >= fewest_chains)
        return same & (self.sums[1] == 0).all((0, 1))

    def split_rhat(self) -> np.ndarray:
        """R̂ over the half-chains; infinite where one of them stood still."""
        xp, middle = namespace(self.sums), int(np.abs(self.edges - self.edges[-1] / 2).argmin())
        means, variances = map(
            xp.concatenate, zip(self._within(0, middle), self._within(middle), strict=True)
        )
        rhat = xp.sqrt(1 - 2 / self.edges[-1] + means.var(0, ddof=1) / variances.mean(0))
        return xp.where((variances == 0).any(0), np.inf, rhat)

    def gelman_rubin(self) -> np.ndarray:
        """The scale reduction factor of Gelman and Rubin (1992); NaN for one chain.

        The degrees-of-freedom correction is (d + 3)/(d + 1), as amended by Brooks and Gelman (1998).
        """
        means, variances = self._within()
        m, n = len(means), self.edges[-1]
        if m < 2:
            return np.full(means.shape[1], np.nan)
        within = variances.mean(0)
        squares, variances = (means - means.mean(0)) ** 2 / within, variances / within
        between = squares.sum(0) / (m - 1)
        a, b = (n - 1) / n, (m + 1) / m
        pooled = a + b * between
        covariance = ((variances - 1) * squares).sum(0) / (m - 1)
        noise = a**2 * variances.var(0, ddof=1) / m + 2 * (b * between) ** 2 / (m - 1)
        degrees = 2 * pooled**2 / np.maximum(noise + 2 * a * b * covariance / m, 1e-300)
        return np.sqrt(pooled * (1 + 2 / (degrees + 1)))

    def batch_ess(self, margin: float = 2) -> np.ndarray:
        """The ESS, from the means of the stretches.

        Their variance is noisy, so it is raised by a ``margin`` of standard errors.
        """
        counts = np.diff(self.edges)[:, None]
        mean, deviation = self.pooled()
        offsets = self.origin - mean + self.sums[0] / np.maximum(counts, 1)
        degrees = len(offsets) * np.count_nonzero(counts) - 1
        long_run = (counts * offsets**2).sum((0, 1)) / degrees * (1 + margin * np.sqrt(2 / degrees))
        return len(offsets) * self.edges[-1] * namespace(mean).minimum(deviation**2 / long_run, 1)
