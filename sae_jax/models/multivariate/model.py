"""``Multivariate``, and its results under the user's names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.models import classical
from sae_jax.models.base import Model
from sae_jax.models.definition import Functions
from sae_jax.models.multivariate.likelihood import MultivariateLikelihood
from sae_jax.models.multivariate.options import MULTIVARIATE
from sae_jax.models.multivariate.prepare import PreparedMultivariate
from sae_jax.models.prepared import Results
from sae_jax.results.fit import Fit
from sae_kernels.core.model import Estimates, Method, Shared
from sae_kernels.multivariate.model import Details, fit, simulate, standardise


class Multivariate(Model):
    """Several direct estimates in each area, y ~ N(θ, R), and their true values θ ~ N(Xβ, G).

    Its estimates have a row for each ``area`` and ``response``.

    Args:
        formulas: One for each response, such as ``["diabetes ~ x", "obesity ~ x + z"]``.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area. A blank response
            is predicted.
        area: The column of ids; by default the rows are numbered from 0.
        variance, se: The columns of sampling errors, one for each response, in one of these two forms.
        covariance: The columns of sampling covariances: the upper triangle of R, by rows. Without them the
            sampling errors are independent.
        correlated: Whether the area effects are correlated. If not, G is diagonal.
        prior: For each variance in G: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or
            ``"half-normal(scale)"`` for its square root. All correlation matrices are equally likely.

    Examples:
        >>> import sae_jax as sae
        >>> wide = sae.datasets.simulated_labour_force().pivot(index="area", columns="month")
        >>> wide.columns = [f"{name}_{month[-1]}" for name, month in wide.columns]  # May is 5, June is 6
        >>> formulas, variances = ["direct_5 ~ x_5", "direct_6 ~ x_6"], ["variance_5", "variance_6"]
        >>> model = sae.Multivariate(formulas, wide.reset_index(), area="area", variance=variances)
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "response", "direct", "estimate"]].head(4).round(3)
           area  response  direct  estimate
        0     1  direct_5   0.072     0.065
        1     1  direct_6   0.058     0.065
        2     2  direct_5   0.076     0.073
        3     2  direct_6   0.077     0.076
    """

    def __init__(
        self,
        formulas: Sequence[str],
        data: Any,
        *,
        area: str | None = None,
        variance: Sequence[str] | None = None,
        se: Sequence[str] | None = None,
        covariance: Sequence[str] | None = None,
        correlated: bool = True,
        prior: str = "flat",
    ) -> None:
        self._prepare(MULTIVARIATE, locals())

    def fit(self, method: str = "reml", *, seed: int = 0) -> Fit:
        """The EBLUP with G by ``"reml"``, and the MSE g1 + g2 + 2·g3.

        Args:
            method: ``"reml"``, the only one.
            seed: Accepted as by every model's ``fit``; nothing here is random.

        Examples:
            >>> import sae_jax as sae
            >>> wide = sae.datasets.simulated_labour_force().pivot(index="area", columns="month")
            >>> wide.columns = [f"{name}_{month[-1]}" for name, month in wide.columns]  # May is 5, June is 6
            >>> formulas, variances = ["direct_5 ~ x_5", "direct_6 ~ x_6"], ["variance_5", "variance_6"]
            >>> model = sae.Multivariate(formulas, wide.reset_index(), area="area", variance=variances)
            >>> model.fit().parameters.loc[["direct_5:x_5", "direct_6:x_6"], ["estimate", "se"]].round(3)
                          estimate     se
            parameter
            direct_5:x_5     0.030  0.005
            direct_6:x_6     0.031  0.005
        """
        return self._fit_by(method, seed=seed)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new direct estimates, and true values in columns such as ``obesity_truth``.

        A response that an area lacks stays blank.

        Args:
            parameters: A Fit, or a mapping with the names of its ``parameters``, or with the lists ``beta``,
                ``area_variance`` and ``area_correlation``.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> wide = sae.datasets.simulated_labour_force().pivot(index="area", columns="month")
            >>> wide.columns = [f"{name}_{month[-1]}" for name, month in wide.columns]  # May is 5, June is 6
            >>> formulas, variances = ["direct_5 ~ x_5", "direct_6 ~ x_6"], ["variance_5", "variance_6"]
            >>> model = sae.Multivariate(formulas, wide.reset_index(), area="area", variance=variances)
            >>> new = model.simulate(model.fit(), seed=1)
            >>> [name for name in new if name.endswith("_truth")]
            ['direct_5_truth', 'direct_6_truth']
        """
        return self._prepared.simulated(parameters, seed)


def _of_effects(model: PreparedMultivariate, found: Details) -> dict[str, np.ndarray]:
    """The rows of the parameters of G. A response whose effects do not vary has no correlations."""
    covariance, root, squares = found.covariance, found.eblup.root, model.data.scales**2
    variances, table = covariance.diagonal(), {}
    contrasts = model.observed.sum(0) - model.layout.form.widths
    for j, name in enumerate(model.labels["area_variance"]):
        table[name] = classical.variance_interval(
            squares[j] * variances[j], squares[j] * np.linalg.norm(root[j]), contrasts[j]
        )
    for place, (a, b) in enumerate(model.pairs):
        name, size = model.labels["area_correlation"][place], np.sqrt(variances[a] * variances[b])
        if size == 0:
            table[name] = np.array([0, np.nan, -1, 1])
            continue
        value = np.clip(covariance[a, b] / size, -1, 1)
        change = (
            root[len(variances) + place] / size
            - value * (root[a] / variances[a] + root[b] / variances[b]) / 2
        )
        table[name] = classical.correlation_interval(value, float(np.linalg.norm(change)))
    return table


def _results(
    model: PreparedMultivariate, method: Method, settings: Any, estimates: Estimates, found: Details
) -> Results:
    fitted, units, names, table = (
        found.eblup,
        model.data.units,
        model.labels["beta"],
        _of_effects(model, found),
    )
    if estimates.converged:
        classical.warn_of_edges({name: row[0] for name, row in table.items()}, model.labels["area_variance"])
    else:
        classical.warn_of_failed_search()
    coefficients = units.coefficient_origin, units.to_coefficients
    parts = classical.of_vectors(names, *coefficients, fitted, table, estimates.converged)
    _, mse, gradient = fitted.predictions[0]
    parts |= classical.correlations(
        Shared(gradient.reshape(mse.size, -1), fitted.beta_covariance, mse.ravel())
    )
    log_likelihood = fitted.log_likelihood - model.observed.sum(0) @ np.log(model.data.scales)
    parts["statistics"] = classical.criteria(log_likelihood, len(names) + len(table), model.observed.sum())
    return classical.columns_of(estimates), parts


FUNCTIONS = Functions(
    Multivariate, PreparedMultivariate, simulate, standardise, fit, _results, MultivariateLikelihood
)
