"""Traces of the chains."""

from typing import Any

import numpy as np

from sae_jax.analysis.alignment import record_of
from sae_jax.engine.diagnostics import split_rhat
from sae_jax.errors import InputError
from sae_jax.report.plots.canvas import COLOURS, panels, plain
from sae_jax.results.fit import Fit


def traces(fit: Fit, *, ax: Any = None) -> np.ndarray:
    """The chains of up to eight parameters, variances first, and of the θ with the largest split R̂.

    Args:
        fit: The result of a model's ``sample``.
        ax: Matplotlib axes, one for each trace; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> axes = sae.plots.traces(model.sample(seed=1))
        >>> len(axes)  # the variance, four coefficients and one area
        6
    """
    record = record_of(fit)
    if (draws := record.draws) is None:
        raise InputError("Traces need chains, and this fit has none. Use model.sample().")
    theta = draws["theta"]
    shown = [
        (label, draws[name].reshape(*theta.shape[:2], -1)[..., i])
        for name in sorted(record.labels, key=lambda name: (name == "beta", len(record.labels[name])))
        for i, label in enumerate(record.labels[name])
    ][:8]
    worst = np.where(np.ptp(theta, axis=(0, 1)) != 0, split_rhat(theta), -1).argmax()
    shown.append((f"θ of {record.row_labels()[worst]}", theta[..., worst]))
    axes = panels(ax, len(shown))
    for one, (label, chains) in zip(axes, shown, strict=True):
        for i, chain in enumerate(chains):
            one.plot(chain, color=COLOURS[i % len(COLOURS)], linewidth=0.4, alpha=0.6, rasterized=True)
        one.set_title(plain(label), fontsize=10)
        one.set_xlabel("Draw")
    return axes
