"""Plots of fits and studies. Each takes ``ax=`` and returns Matplotlib axes.

Examples:
    >>> import sae_jax as sae
    >>> milk = sae.datasets.milk()
    >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
    >>> ax = sae.plots.intervals(model.fit())
    >>> title = ax.set_title("Spending on milk")
"""

from sae_jax.report.plots.areas import intervals, ranks, series
from sae_jax.report.plots.chains import traces
from sae_jax.report.plots.households import normality, transform
from sae_jax.report.plots.maps import choropleth
from sae_jax.report.plots.methods import comparison, study
from sae_jax.report.plots.scatters import cv_by_size, direct_against_model, residuals

__all__ = [
    "choropleth",
    "comparison",
    "cv_by_size",
    "direct_against_model",
    "intervals",
    "normality",
    "ranks",
    "residuals",
    "series",
    "study",
    "traces",
    "transform",
]


def __dir__() -> list[str]:
    return __all__
