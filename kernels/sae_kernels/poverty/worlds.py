"""The worlds in which a census is simulated, as NumPy arrays with a row for each.

A world is one set of parameters and area effects. In it, a household's transformed income is normal about
x'β plus its area's effect (Molina and Rao 2010).
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from sae_kernels.poverty.transforms import Transform

Rows = TypeVar("Rows", "Worlds", "Fitted")


class Worlds(NamedTuple):
    beta: Any  # (worlds, p)
    power: Any  # (worlds, 1)
    shift: Any  # (worlds, 1)
    effect: Any  # (worlds, areas)
    sd: Any  # (worlds, areas): of a household about x'β and the effect

    @classmethod
    def of(cls, beta: Any, transform: Transform, effect: np.ndarray, unit_sd: Any) -> "Worlds":
        """From arrays that broadcast to these shapes."""
        rows = len(effect)
        shapes = (rows, np.shape(beta)[-1]), (rows, 1), (rows, 1), effect.shape, effect.shape
        return cls._make(map(np.broadcast_to, (beta, *transform, effect, unit_sd), shapes))

    @property
    def transform(self) -> Transform:
        return Transform(self.power, self.shift)


class Fitted(NamedTuple):
    """What each of some fits knows. Given its sample, an area's effect is N(û, A(1 − γ))."""

    beta: Any  # (fits, p)
    power: Any  # (fits, 1)
    shift: Any  # (fits, 1)
    unit_sd: Any  # (fits, 1)
    effect: Any  # (fits, areas)
    effect_sd: Any  # (fits, areas)

    def world(self, effect: np.ndarray) -> Worlds:
        return Worlds.of(self.beta, Transform(self.power, self.shift), effect, self.unit_sd)

    def marginal(self) -> Worlds:
        """Worlds in which each household alone has the distribution that a fit predicts for it."""
        return self.world(self.effect)._replace(sd=np.hypot(self.unit_sd, self.effect_sd))

    def drawn(self, random: np.random.Generator, pairs: int) -> Worlds:
        """Pairs of worlds for one fit after another. The effects of a pair lie on opposite sides of û."""
        normals = random.standard_normal((len(self.effect) * pairs, 1, self.effect.shape[1]))
        each = Fitted._make(np.repeat(x, 2 * pairs, axis=0) for x in self)
        opposite = np.hstack([normals, -normals]).reshape(each.effect.shape)
        return each.world(each.effect + each.effect_sd * opposite)


def part(whole: Rows, rows: Any, areas: Any = slice(None)) -> Rows:
    """Some of the worlds or fits, with some of the areas."""
    own: list[Any] = [x[rows] for x in whole]
    return type(whole)(*own[:-2], *(x[:, areas] for x in own[-2:]))
