"""A model that changes by a term at a time, with the scores of all its neighbours."""

from collections import Counter
from typing import Any

import jax
import numpy as np

from sae_jax.analysis.selection._candidates import Candidates, Chosen
from sae_jax.engine.progress import compiling
from sae_jax.errors import InputError, listing
from sae_kernels.fay_herriot.survey import MODELLED
from sae_kernels.selection import profiles, steps
from sae_kernels.selection.sweeps import Tables

HERE = -1  # the entry of the present model, after those of the terms
_LEAST_VARIANCE = 1e-8  # of A + ψ, as a share of the median ψ


class Walk:
    """Each array has an entry for each term, for the model with that term added or dropped, then `HERE`.

    Attributes:
        allowed: Whether the move respects marginality, the forced terms, the rank and the number of areas.
        size: The number of coefficients.
        squares: The ordinary residual sum of squares.
        loss: The same, the cross-validated one, or −2 log-likelihood, as ``kind`` says.
        area_variance: The model's own estimate, under "ml" or "reml".
        wald: The change in y'Py, at the area variance of the present model.
    """

    def __init__(self, candidates: Candidates, start: Chosen, kind: str, folds: Any = None) -> None:
        self._candidates, self._kind, self.chosen = candidates, kind, start
        residual = candidates.residual(candidates.forced)
        self._unit = float(residual @ residual)
        self._weights = np.ones((1, candidates.areas))
        if kind == "cv":
            self._weights = np.vstack([self._weights, folds != np.unique(folds)[:, None]])
        elif kind != "ordinary":
            self._weights = np.vstack([self._weights, self._node_weights()])
        data = np.column_stack([candidates.matrix, residual / np.sqrt(self._unit)])
        predicted = data if kind == "cv" else data[:0]
        products = np.stack([np.vstack([(data.T * weight) @ data, predicted]) for weight in self._weights])
        with jax.enable_x64(True):
            self._tables = Tables(*jax.device_put((products, np.zeros(len(products)))))
        self._own = [candidates.own_columns(term) for term in range(len(candidates.names))]
        with compiling:
            self._score(candidates.columns(start))

    def _node_weights(self) -> np.ndarray:
        """1/(A + ψ) at nodes that reach from 0 to beyond any model's estimate of A."""
        candidates = self._candidates
        if (kind := candidates.model.settings["sampling_variance"]) in MODELLED:
            raise InputError(
                f"This search fits without MCMC, which sampling_variance={kind!r} cannot. Search with "
                "sampling_variance='smoothed' or 'direct', then sample the chosen formula."
            )
        variance = candidates.variance / self._unit
        typical = np.median(variance[variance > 0]) if variance.any() else 1 / candidates.areas
        freedom = candidates.areas if self._kind == "ml" else 1
        self._smallest = variance.min()
        self._lowest = max(self._smallest, _LEAST_VARIANCE * typical)
        self._span = np.log1p((1 / freedom + np.sqrt(variance.max() / freedom)) / self._lowest) + 0.25
        return 1 / (self._area_variance(profiles.NODES)[:, None] + variance)

    def _area_variance(self, position: Any) -> np.ndarray:
        return self._lowest * np.exp(self._span * (position + 1) / 2) - self._smallest

    def toggle(self, term: int) -> None:
        """Add a term that is out, or drop one that is in."""
        before = self._candidates.columns(self.chosen)
        self.chosen ^= {term}
        self._score(before ^ self._candidates.columns(self.chosen))

    def _moves(self) -> np.ndarray:
        """The columns that each move sweeps. Also sets ``inside``, ``size`` and ``allowed``."""
        candidates, chosen = self._candidates, self.chosen
        users = Counter(column for term in chosen for column in self._own[term])
        held = candidates.forced.union(*(candidates.margins[term] for term in chosen))
        moves = np.full((len(self._own) + 1, max(1, *map(len, self._own))), -1)
        self.inside, self.allowed = np.zeros((2, len(moves)), dtype=bool)
        for term, own in enumerate(self._own):
            self.inside[term] = inside = term in chosen
            if (term not in held and len(chosen) > 1) if inside else candidates.margins[term] <= chosen:
                columns = sorted(column for column in own if users[column] == inside)
                moves[term, : len(columns)] = columns
                self.allowed[term] = bool(columns)
        self.size = len(users) + np.where(self.inside, -1, 1) * (moves >= 0).sum(axis=1)
        self.allowed &= self.size <= candidates.most_columns
        return moves

    def _score(self, swept: frozenset[int]) -> None:
        candidates = self._candidates
        last_move = np.full(candidates.matrix.shape[1], -1)
        last_move[: len(swept)] = sorted(swept)
        exact = np.asarray((candidates.variance == 0).any())
        with jax.enable_x64(True):
            self._tables, scores = steps.step(
                self._tables, last_move, self._moves(), self._weights, exact, self._kind
            )
        scores = jax.device_get(scores)
        if not scores.possible[HERE]:
            raise InputError(
                f"The terms {listing(candidates.labels(self.chosen))} are too nearly collinear to be fitted. "
                "Take some of them out of the formula."
            )
        self.allowed &= scores.possible
        self.squares, self.loss = self._unit * scores.squares, self._unit * scores.loss
        if self._kind in ("ml", "reml"):
            self.loss = scores.loss + candidates.areas * np.log(2 * np.pi * self._unit)
            self.area_variance = self._unit * self._area_variance(scores.position)
            self.wald = np.abs(scores.weighted_squares - scores.weighted_squares[HERE])

    @property
    def degrees(self) -> np.ndarray:
        """How many coefficients each move adds or drops."""
        return np.abs(self.size - self.size[HERE])
