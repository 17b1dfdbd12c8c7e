"""Choosing the covariates of a Fay-Herriot model.

Each search takes a FayHerriot model whose formula holds the candidates. Where no such model can be built,
because they are collinear or outnumber the areas, give the formula, the data and FayHerriot's keywords.

Examples:
    >>> import sae_jax as sae
    >>> milk = sae.datasets.milk()
    >>> sae.selection.stepwise("direct ~ C(major_area) + n", milk, se="se", criterion="bic").formula
    'direct ~ C(major_area)'
"""

from sae_jax.analysis.selection._backward import backward
from sae_jax.analysis.selection._result import Selection
from sae_jax.analysis.selection._screen import screen
from sae_jax.analysis.selection._stepwise import stepwise

__all__ = ["Selection", "backward", "screen", "stepwise"]


def __dir__() -> list[str]:
    return __all__
