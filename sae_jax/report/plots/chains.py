"""Traces of the chains."""

from typing import Any

import numpy as np

from sae_jax.analysis.alignment import record_of
from sae_jax.errors import InputError
from sae_jax.report.plots.canvas import COLOURS, panels, plain
from sae_jax.results.fit import Fit


def _worst_mixing(theta: np.ndarray) -> int:
    """Orders as split R̂ does, without the ranking that makes the convergence table slow for many areas."""
    halves = np.array_split(theta, 2, axis=1)
    between = np.concatenate([half.mean(1) for half in halves]).var(0)
    within = np.concatenate([half.var(1) for half in halves]).mean(0)
    moves = np.ptp(theta, axis=(0, 1)) != 0
    with np.errstate(all="ignore"):
        return int(np.where(moves, between / within, -1).argmax())


def traces(fit: Fit, *, ax: Any = None) -> np.ndarray:
    """The chains of up to eight parameters, variances first, and of the θ with the largest split R̂."""
    record = record_of(fit)
    if (draws := record.draws) is None:
        raise InputError("Traces need chains, and this fit has none. Use model.sample().")
    theta = draws["theta"]
    shown = [
        (label, draws[name].reshape(*theta.shape[:2], -1)[..., i])
        for name in sorted(record.labels, key=lambda name: (name == "beta", len(record.labels[name])))
        for i, label in enumerate(record.labels[name])
    ][:8]
    worst = _worst_mixing(theta)
    shown.append((f"θ of {record.row_labels()[worst]}", theta[..., worst]))
    axes = panels(ax, len(shown))
    for one, (label, chains) in zip(axes, shown, strict=True):
        for i, chain in enumerate(chains):
            one.plot(chain, color=COLOURS[i % len(COLOURS)], linewidth=0.4, alpha=0.6, rasterized=True)
        one.set_title(plain(label), fontsize=10)
        one.set_xlabel("Draw")
    return axes
