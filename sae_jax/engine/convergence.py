"""The verdict on a run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sae_jax.engine import diagnostics
from sae_jax.engine.moments import Moments, mostly_repeat
from sae_jax.engine.store import Store

#: The rows of a quantity's screen, which comes from running moments.
SCREEN = ("split_rhat", "gelman_rubin", "batch_ess", "watched")


def screen(
    store: Store, exact: tuple[int, ...], derived: frozenset[str] = frozenset(), discrete: bool = False
) -> dict[str, np.ndarray]:
    """The cheap diagnostics of every quantity, each as (len(SCREEN), columns)."""
    result = {}
    with np.errstate(all="ignore"):
        for name, moments in store.moments.items():
            rhat = moments.split_rhat()
            watched = np.ones(rhat.shape, bool)
            if name == "theta":
                # A back-transform can pin an area to a bound. Anything else that stands still is stuck.
                constant = moments.constant()
                watched[list(exact)] = False
                if (watched & ~constant).any():
                    watched &= ~constant
                if discrete:
                    watched &= ~mostly_repeat(store.draws[name])
                watched |= np.isnan(rhat)
            elif name in derived:
                watched = ~moments.constant(fewest_chains=1)
            result[name] = np.stack([rhat, moments.gelman_rubin(), moments.batch_ess(), watched])
    return result


def by_ranks(
    screens: dict[str, np.ndarray], store: Store, heavy: Mapping[str, np.ndarray], limit: float
) -> dict[str, np.ndarray]:
    """Screen again, on normal scores, the ``heavy`` columns that failed. One far draw can fail any chain."""
    for name, mask in heavy.items():
        if name not in screens:
            continue
        draws = store.draws[name].reshape(*store.draws[name].shape[:2], -1)
        split, factor = screens[name][:2]
        columns = np.flatnonzero(mask & (~(split <= limit) | (factor > limit)))
        if len(columns := columns[~np.isnan(draws[..., columns]).any((0, 1))]):
            moments = Moments(store.chains, len(columns))
            moments.extend(draws.shape[1])
            moments.add(slice(None), 0, diagnostics.normal_scores(draws[..., columns]))
            with np.errstate(all="ignore"):
                screens[name][:3, columns] = moments.split_rhat(), moments.gelman_rubin(), moments.batch_ess()
    return screens


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """Whether the chains agree. What needs ranks is computed on first use.

    For a fit without MCMC, ``converged`` is the optimiser's verdict and the other figures are NaN.
    """

    _draws: Mapping[str, np.ndarray] = field(default_factory=dict)
    _screen: Mapping[str, np.ndarray] = field(default_factory=dict)
    _rhat_limit: float = 1.01
    _ess_target: float = 1000
    _thinned: bool = False
    _optimised: bool = True
    _ranked: dict[str, np.ndarray] = field(default_factory=dict)

    def _column(self, name: str, row: str) -> np.ndarray:
        return self._screen[name][SCREEN.index(row)]

    def _watched(self, name: str) -> np.ndarray:
        return self._column(name, "watched") > 0

    def _rank(self, name: str) -> np.ndarray:
        """R̂ and ESS. Where memory forced thinning, the moments of all draws say more than the few kept."""
        if name not in self._ranked:
            split = self._column(name, "split_rhat")
            rhat, ess = diagnostics.rhat_and_bulk_ess(self._draws[name])
            if self._thinned:
                rhat, ess = split, np.fmax(ess, self._column(name, "batch_ess"))
            sound = np.isfinite(split)
            self._ranked[name] = np.stack([np.where(sound, rhat, split), np.where(sound, ess, 0)])
        return self._ranked[name]

    def _extreme(self, values: Mapping[str, np.ndarray], sign: int = 1) -> tuple[float, str]:
        """The largest value (smallest for sign −1) and whose it is. NaN counts as the worst."""
        found = []
        for name, column in values.items():
            if self._watched(name).any():
                badness = np.where(np.isnan(column), np.inf, sign * column)
                index = int(np.where(self._watched(name), badness, -np.inf).argmax())
                found.append(
                    (badness[index], np.isnan(column[index]), column[index], self._label(name, index))
                )
        return (float(max(found)[2]), max(found)[3]) if found else (math.nan, "")

    def _label(self, name: str, index: int) -> str:
        return name if self._draws[name].ndim == 2 else f"{name}[{index}]"

    def _screened(self, row: str) -> tuple[float, str]:
        return self._extreme({name: self._column(name, row) for name in self._screen})

    def _cheap_fault(self) -> str | None:
        """What the running moments show to be wrong."""
        rhat, where = self._screened("split_rhat")
        if math.isnan(rhat):
            return f"{where} has draws that are not finite"
        if math.isinf(rhat):
            return f"a chain is stuck in {where}"
        if rhat > self._rhat_limit:
            return f"split R-hat is {rhat:.3f} for {where}, above {self._rhat_limit:g}"
        factor, where = self._screened("gelman_rubin")
        if factor > self._rhat_limit:
            return f"the Gelman-Rubin factor is {factor:.3f} for {where}, above {self._rhat_limit:g}"
        return None

    @cached_property
    def _fault(self) -> str | None:
        """The first fault found, looking at the cheapest evidence first."""
        if not self._screen:
            return None if self._optimised else "the optimiser stopped short of a solution"
        if fault := self._cheap_fault():
            return fault
        for name in sorted(self._screen, key=lambda name: self._draws[name].size):
            if self._watched(name).any():
                rhat, where = self._extreme({name: self._rank(name)[0]})
                if not rhat <= self._rhat_limit:
                    return f"R-hat is {rhat:.3f} for {where}, above {self._rhat_limit:g}"
                ess, where = self._extreme({name: self._rank(name)[1]}, -1)
                if not ess >= self._ess_target:
                    return f"the effective sample size is {ess:,.0f} for {where}, below {self._ess_target:,g}"
        return None

    @property
    def converged(self) -> bool:
        """Whether every quantity passes the Gelman-Rubin factor, split R̂ and the ESS target."""
        return self._fault is None

    @property
    def max_rhat(self) -> float:
        """The largest rank-normalised split R̂: infinite for a stuck chain, NaN for non-finite draws."""
        return self._extreme({name: self._rank(name)[0] for name in self._screen})[0]

    @property
    def min_ess(self) -> float:
        """The smallest bulk effective sample size, over all chains together."""
        return self._extreme({name: self._rank(name)[1] for name in self._screen}, -1)[0]

    @property
    def max_gelman_rubin(self) -> float:
        """The largest factor of Gelman and Rubin (1992); NaN for a single chain."""
        return self._screened("gelman_rubin")[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """``rhat``, ``gelman_rubin``, ``ess_bulk`` and ``ess_tail`` of each quantity; NaN for constants."""
        labels, rows = [], [np.empty((4, 0))]
        for name in self._screen:
            rhat, ess = self._rank(name)
            block = [rhat, self._column(name, "gelman_rubin"), ess, diagnostics.tail_ess(self._draws[name])]
            rows.append(np.where(self._watched(name), block, np.nan))
            labels += [self._label(name, index) for index in range(len(rhat))]
        return pd.DataFrame(np.hstack(rows).T, labels, ["rhat", "gelman_rubin", "ess_bulk", "ess_tail"])

    def __repr__(self) -> str:
        verdict = "Converged" if self.converged else f"NOT CONVERGED: {self._fault}"
        if not self._screen:
            return f"{verdict}."
        return f"{verdict}. Largest R-hat {self.max_rhat:.3f}, smallest ESS {self.min_ess:,.0f}."
