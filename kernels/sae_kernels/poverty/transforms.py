"""The scales on which incomes y follow the nested-error model (Rojas-Perilla et al. 2020).

A family is ``"log"``, log(y + shift); ``"box-cox"``, ((y + shift)^λ − 1)/λ; or ``"none"``, y itself.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.elementary import log

_LEAST_POWER = 1e-7  # it stands for λ = 0, and leaves nine digits of the inverse


class Transform(NamedTuple):
    """A member of a family. Its fields broadcast against the values."""

    power: Any = 0.0  # λ
    shift: Any = 0.0

    def _nonzero_power(self) -> Any:
        return namespace(self).where(abs(self.power) < _LEAST_POWER, _LEAST_POWER, self.power)

    def forward(self, family: str, incomes: Any) -> Any:
        """For NumPy arrays."""
        if family == "none":
            return incomes + 0 * self.shift
        logs, power = np.log(incomes + self.shift), self._nonzero_power()
        return logs if family == "log" else np.expm1(power * logs) / power

    def log_slope(self, family: str, incomes: Any) -> Any:
        """The logarithm of the derivative of ``forward``."""
        if family == "none":
            return 0 * incomes
        return (self.power * (family == "box-cox") - 1) * np.log(incomes + self.shift)

    def inverse(self, family: str, values: Any, ceiling: Any) -> Any:
        """Incomes, from any real values.

        Box-Cox has none beyond −1/λ. For λ > 0 they are the least income there, −shift. For λ < 0 incomes
        rise without bound towards it and have no mean, so they stop at the ``ceiling``.
        """
        xp = namespace(self, values)
        if family == "none":
            return values
        if family == "log":
            return xp.exp(values) - self.shift
        power = self._nonzero_power()
        incomes = xp.exp(log(xp.maximum(1 + power * values, 0)) * (1 / power)) - self.shift
        return xp.minimum(incomes, xp.where(power < 0, ceiling, np.inf))
