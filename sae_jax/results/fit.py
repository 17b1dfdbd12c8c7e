"""The result of fitting any model by any method."""

import copy
import os
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import id_names
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import InputError
from sae_jax.results import notebook, storage, text
from sae_jax.results.record import Record
from sae_jax.results.summaries import interval, summarise_parameters

_ORDER = ["direct", "direct_se", "estimate", "se", "cv", "lower", "upper", "in_sample"]


class Fit:
    """Estimates with their errors. Made by a model's ``fit`` or ``sample``, or by ``load``.

    The frames are copies: changing one does not change the fit.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> fit.estimates[["area", "estimate", "lower", "upper"]].head(3).round(2)
           area  estimate  lower  upper
        0     1      1.02   0.79   1.25
        1     2      1.05   0.90   1.19
        2     3      1.07   0.92   1.22
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @cached_property
    def _estimates(self) -> pd.DataFrame:
        rows = self._record.rows.copy(deep=False)
        if "lower" not in rows and self._record.draws is not None:
            rows["lower"], rows["upper"] = interval(self._record.draws["theta"])
        rows["cv"] = rows["se"] / rows["estimate"].abs()
        first = [name for name in (*id_names(rows), *_ORDER) if name in rows]
        return rows[[*first, *(name for name in rows if name not in first)]]

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        if self._record.parameters is not None:
            return self._record.parameters
        return summarise_parameters(self._record.draws or {}, self._record.labels)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each area: the direct and the model estimate, its error and its 95% interval.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> list(fit.estimates.columns)[:8]
            ['area', 'direct', 'direct_se', 'estimate', 'se', 'cv', 'lower', 'upper']
        """
        return self._estimates.copy()

    @property
    def parameters(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` of the coefficients and variances, by name.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> fit.parameters.loc[["Intercept", "area_variance"], ["estimate", "se"]].round(3)
                           estimate     se
            parameter
            Intercept         0.968  0.070
            area_variance     0.019  0.008
        """
        return self._parameters.copy()

    @property
    def tests(self) -> pd.DataFrame | None:
        """``t``, ``df`` and ``p_value`` of each coefficient; None for a Bayesian fit.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> fit.tests.round(2)
                                    t     df  p_value
            parameter
            Intercept           13.91  31.27     0.00
            C(major_area)[T.2]   1.29  38.77     0.21
            C(major_area)[T.3]   2.45  37.41     0.02
            C(major_area)[T.4]  -2.95  31.05     0.01
        """
        return None if self._record.tests is None else self._record.tests.copy()

    @property
    def draws(self) -> Mapping[str, np.ndarray] | None:
        """Read-only arrays (chain, draw, ...) by name; None for a fit without MCMC.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> fit = model.sample(seed=1)
            >>> sorted(fit.draws)
            ['area_variance', 'beta', 'theta']
            >>> first, last = fit.draws["theta"][..., 0], fit.draws["theta"][..., -1]
            >>> bool((first > last).mean() > 0.95)  # the probability that area 1 spends more than area 43
            True
        """
        return None if self._record.draws is None else MappingProxyType(self._record.draws)

    @property
    def convergence(self) -> Convergence:
        """``converged``, ``max_rhat``, ``min_ess``, ``max_gelman_rubin`` and a ``table`` by quantity.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> fit = model.sample(seed=1)
            >>> fit.convergence.converged, fit.convergence.max_rhat <= 1.01, fit.convergence.min_ess >= 1000
            (True, True, True)
            >>> list(fit.convergence.table.columns)
            ['rhat', 'gelman_rubin', 'ess_bulk', 'ess_tail']
        """
        return self._record.convergence

    @property
    def statistics(self) -> dict[str, float]:
        """``log_likelihood``, ``aic`` and ``bic`` of a classical fit; acceptance rates of a sampled one.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> round(fit.statistics["aic"], 1)
            -15.4
        """
        return dict(self._record.statistics)

    @property
    def settings(self) -> dict[str, Any]:
        """The model, the method, the formula and the options that made this fit.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> fit.settings["model"], fit.settings["method"], fit.settings["formula"]
            ('FayHerriot', 'reml', 'direct ~ C(major_area)')
        """
        record = self._record
        return {"model": record.model, "method": record.method, **copy.deepcopy(dict(record.settings))}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning given on the way to this fit.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> milk.loc[0, "se"] = 0
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> len(fit.warnings)  # of the area whose standard error is 0
            1
        """
        return self._record.warnings

    def summary(self, rows: int | None = 10) -> str:
        """The text that ``print`` shows, with at most ``rows`` areas (None for all).

        Args:
            rows: The most areas to show; None for all.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> text = fit.summary(rows=None)  # with all 43 areas
            >>> print(text.splitlines()[0])
            FayHerriot by REML: direct ~ C(major_area)
        """
        return text.summary(self._record, self._estimates, self._parameters, rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that ``load`` and ArviZ open. A failed write leaves an older file whole.

        Args:
            path: The file to write, by custom with the ending ``.nc``.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
            >>> fit.save("milk.nc")
            >>> sae.load("milk.nc").estimates.equals(fit.estimates)
            True
        """
        storage.save(self._record, self._estimates, self._parameters, path)

    def to_arviz(self) -> Any:
        """The draws and pointwise log likelihoods: a DataTree for ArviZ 1, an InferenceData before it.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> fit = model.sample(seed=1)
            >>> fit.to_arviz().posterior["theta"].dims
            ('chain', 'draw', 'area')
        """
        return storage.to_arviz(self._record)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        lines = [*text.heading(self._record), repr(self.convergence)]
        return notebook.view(lines, self.warnings, [self._parameters.reset_index(), self._estimates])


def record_of(fit: Fit) -> Record:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, from model.fit() or model.sample(), not a {type(fit).__name__}.")
    return fit._record


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by ``Fit.save``. No code or formula in the file is run.

    Args:
        path: The saved fit.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> fit.save("milk.nc")
        >>> sae.load("milk.nc").settings["formula"]
        'direct ~ C(major_area)'
    """
    return Fit(storage.load(path))
