"""The areas taken together: their ranks, their spread and their distribution.

Each function treats the periods of a fit over time one by one; ``time`` picks one of them. So it does
the indicators of a poverty map, with ``indicator``.

Examples:
    >>> import sae_jax as sae
    >>> milk = sae.datasets.milk()
    >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
    >>> top = sae.ensemble.probability_top(model.sample(seed=1), 5)
    >>> round(top["probability"].sum())
    5
"""

from sae_jax.analysis.ensemble.estimators import constrained_bayes, triple_goal
from sae_jax.analysis.ensemble.probabilities import distribution, probability_above, probability_top
from sae_jax.analysis.ensemble.scoring import losses

__all__ = [
    "constrained_bayes",
    "distribution",
    "losses",
    "probability_above",
    "probability_top",
    "triple_goal",
]


def __dir__() -> list[str]:
    return __all__
