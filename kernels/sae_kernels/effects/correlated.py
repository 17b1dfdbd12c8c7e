"""The coefficients (k,) of one group, such as an intercept and a slope: normal, with any correlations.

Each group has an independent copy (Bates et al. 2015). All correlation matrices are equally likely
(Lewandowski, Kurowicka and Joe 2009).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

from sae_kernels.core.arrays import namespace
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.regression import lower_root
from sae_kernels.effects.effect import Effect, Parameters

_ALMOST = 1 - 1e-12  # so that a correlation of ±1 has a root


@dataclass(frozen=True)
class Correlated(Effect):
    """The correlations are free as the inverse hyperbolic tangents of partial correlations."""

    #: The names of the variances after the first, and of the correlations, by rows of the upper triangle.
    others: tuple[str, ...] = ()
    correlations: tuple[str, ...] = ()

    @property
    def variances(self) -> tuple[str, ...]:
        return self.variance, *self.others

    @property
    def parameters(self) -> tuple[str, ...]:
        return *self.variances, *self.correlations

    @property
    def pairs(self) -> dict[tuple[int, int], str]:
        return dict(zip(combinations(range(len(self.variances)), 2), self.correlations, strict=True))

    def root(self, parameters: Parameters, levels: int = 0) -> Any:
        xp, size, pairs = namespace(parameters), range(len(self.variances)), self.pairs
        spread = xp.sqrt(xp.stack([parameters[name] for name in self.variances]))[:, None]
        if not pairs:
            return spread
        entries = [
            [1.0 if i == j else _ALMOST * parameters[pairs[min(i, j), max(i, j)]] for j in size] for i in size
        ]
        return spread * lower_root(xp.array(entries))

    def described(self, covariance: Any) -> dict[str, Any]:
        """Its parameters, from a matrix (k, k). A coefficient that does not vary has no correlation."""
        xp, variances = namespace(covariance), covariance.diagonal()
        spread = xp.sqrt(xp.where(variances > 0, variances, 1))
        correlations = {
            name: xp.clip(covariance[i, j] / (spread[i] * spread[j]), -1, 1)
            for (i, j), name in self.pairs.items()
        }
        return dict(zip(self.variances, variances, strict=True)) | correlations

    def constrain(self, free: Parameters) -> dict[str, Any]:
        xp, pairs = namespace(free), self.pairs
        values = {name: xp.exp(free[name]) for name in self.variances}
        for (i, j), name in pairs.items():
            value = xp.tanh(free[name])
            for given in reversed(range(i)):
                first, second = (xp.tanh(free[pairs[given, own]]) for own in (i, j))
                value = value * xp.sqrt((1 - first**2) * (1 - second**2)) + first * second
            values[name] = value
        return values

    def log_prior(self, free: Parameters, prior: VariancePrior) -> Any:
        """Without the priors of the ``others``."""
        xp, size = namespace(free), len(self.variances)
        terms = (-(size - i) * xp.logaddexp(free[name], -free[name]) for (i, _), name in self.pairs.items())
        return sum(terms, super().log_prior(free, prior))
