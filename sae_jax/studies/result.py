"""The result of a simulation study."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data.columns import id_names, quantity_key
from sae_jax.errors import ConvergenceWarning, InputWarning, warn
from sae_jax.results import frames, notebook
from sae_jax.results.text import number
from sae_jax.studies import metrics
from sae_jax.studies.metrics import BY_AREA, EFFICIENCY, LOSSES, OVERALL

_BRACKETS = "Monte Carlo standard errors are in brackets."
_COUNTS = ["areas", "replicates", "failed", "unconverged"]
_PRINTED = (BY_AREA[:4], ("coverage", "width", "mse_relative_bias"), LOSSES)


def plain_ids(rows: pd.DataFrame) -> dict[str, Any]:
    """The ids of each row, as values that JSON can hold."""
    encoded = {name: frames.encode(rows[name]) for name in id_names(rows)}
    return {name: [values.tolist(), about] for name, (values, about) in encoded.items()}


class Study:
    """How each estimator did. Made by ``study``.

    Each metric has its Monte Carlo standard error beside it, in a column that ends in ``_mcse``. Failed
    replicates are counted and left out of that estimator's averages; unconverged ones are counted and kept.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
        >>> result.summary[["areas", "replicates", "failed"]]
                   areas  replicates  failed
        estimator
        direct      43.0         200       0
        reml        43.0         200       0
        >>> result.warnings
        ()
    """

    def __init__(self, description: dict[str, Any], totals: Mapping[int, pd.DataFrame]) -> None:
        self._description = description
        parts = [metrics.finish(totals[i]).assign(scenario=i) for i in sorted(totals)]
        self._long = pd.concat(parts, ignore_index=True)
        ids = description["ids"].items()
        self._ids = pd.DataFrame({name: frames.decode(np.array(v), about) for name, (v, about) in ids})
        self._key = key = quantity_key(self._ids) or "indicator"
        self._indicators = self._ids[key].unique().tolist() if key in self._ids else []
        if self._indicators:
            self._ids = self._ids[:: len(self._indicators)].drop(columns=key)
        numbers = np.divmod(self._long["estimator"], len(description["estimators"]))
        self._long[key], self._long["estimator"] = numbers
        #: What was doubtful about the study, such as failed or unconverged replicates.
        self.warnings: tuple[str, ...] = (*description["warnings"], *self._warn())

    def _labels(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Any scenario, any indicator and the estimator of each row, by name."""
        about = self._description
        names = {
            "scenario": about["scenarios"],
            self._key: self._indicators,
            "estimator": about["estimators"],
        }
        return pd.DataFrame({key: [known[i] for i in rows[key]] for key, known in names.items() if known})

    def _rows_of(self, metric: str, overall: bool = True) -> pd.DataFrame:
        return self._long[(self._long["metric"] == metric) & ((self._long["place"] == OVERALL) == overall)]

    def _table(self, names: Sequence[str], places: pd.DataFrame | None = None) -> pd.DataFrame:
        first = self._rows_of(names[0], places is None)
        table = self._labels(first)
        if places is not None:
            table = table.join(places.iloc[first["place"]].reset_index(drop=True))
        for name in names:
            rows = self._rows_of(name, places is None)
            table[name], table[f"{name}_mcse"] = rows["value"].to_numpy(), rows["mcse"].to_numpy()
        return table

    @property
    def summary(self) -> pd.DataFrame:
        """Each metric over all areas, indexed by any scenario, any indicator, and estimator.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
            >>> bool(abs(result.summary.loc["reml", "coverage"] - 0.95) < 0.02)
            True
        """
        failed = self._rows_of("failed")
        table = self._table((*BY_AREA, *LOSSES)).assign(
            areas=self._rows_of("areas")["value"].to_numpy(),
            replicates=failed["bottom"].to_numpy(int),
            failed=failed["top"].to_numpy(int),
            unconverged=self._rows_of("unconverged")["top"].to_numpy(int),
        )
        return table.set_index(list(self._labels(failed)))

    @property
    def by_area(self) -> pd.DataFrame:
        """A row for each estimator and area, with the number of ``replicates`` that gave an estimate.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
            >>> result.by_area.pivot(index="area", columns="estimator", values="rmse").shape
            (43, 2)
        """
        counts = self._rows_of("bias", overall=False)["count"].to_numpy(int)
        return self._table(BY_AREA, self._ids).assign(replicates=counts)

    @property
    def by_period(self) -> pd.DataFrame | None:
        """The four ensemble losses in each period of a panel; None for a model without periods.

        Examples:
            >>> import sae_jax as sae
            >>> panel = sae.datasets.simulated_labour_force()
            >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
            >>> result = sae.study(model, model.fit(), estimators=["direct"], replicates=20, seed=1)
            >>> result.by_period[["time", "rasd"]].shape  # a row for each month
            (6, 2)
        """
        return self._table(LOSSES, self._ids[["time"]].drop_duplicates()) if "time" in self._ids else None

    @property
    def efficiency(self) -> pd.DataFrame:
        """``efficiency_over`` the direct estimator or, in a study without it, the first.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
            >>> result.efficiency["efficiency"].round(1).to_dict()
            {'direct': 1.0, 'reml': 0.5}
        """
        return self.efficiency_over(self._description.get("baseline") or self._description["estimators"][0])

    def efficiency_over(self, baseline: str) -> pd.DataFrame:
        """Each estimator's MSE over that of a baseline, named by its label. Below 1 is better.

        Both are taken over the areas and the ``replicates`` in which both gave an estimate, and the Monte
        Carlo error is that of the pair.

        Args:
            baseline: The label of one of the study's estimators.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
            >>> bool(result.efficiency_over("reml").loc["direct", "efficiency"] > 1)
            True
        """
        labels = self._description["estimators"]
        place, every = labels.index(one_of(baseline, "baseline", labels)), self._rows_of("failed")
        pairs = self._long[(self._long["metric"] == EFFICIENCY) & (self._long["place"] == place)]
        rows = every[["scenario", self._key, "estimator"]].merge(
            pairs, how="left"
        )  # NaN for a folder without pairs
        table = self._labels(rows).assign(
            efficiency=rows["value"],
            efficiency_mcse=rows["mcse"],
            baseline=baseline,
            replicates=rows["count"].fillna(0).astype(int),
        )
        return table.set_index(list(self._labels(rows)))

    def _printed(self) -> list[pd.DataFrame]:
        summary, efficiency = self.summary, self.efficiency
        tables = [_with_errors(summary, names) for names in _PRINTED]
        if len(self._description["estimators"]) > 1 and efficiency["replicates"].any():
            heading = f"MSE over that of {efficiency['baseline'].iloc[0]}"
            tables.append(_with_errors(efficiency, [EFFICIENCY]).set_axis([heading], axis=1))
        return [*tables, summary[_COUNTS]]

    def _warn(self) -> Iterator[str]:
        for metric, category, text in (
            ("failed", InputWarning, "failed, and are left out of its averages, which may flatter it."),
            ("unconverged", ConvergenceWarning, "did not converge. They are kept in its averages."),
        ):
            rows = self._rows_of(metric).query("top > 0")
            names = [" / ".join(map(str, name)) for name in self._labels(rows).to_numpy()]
            for name, count, of, reason in zip(
                names, rows["top"], rows["bottom"], rows["reason"], strict=True
            ):
                example = f" One reason: {reason}" if reason else ""
                yield warn(f"{name}: {count:,.0f} of {of:,.0f} replicates {text}{example}", category)

    def _repr_html_(self) -> str:
        lines = [self._description["title"], _BRACKETS]
        return notebook.view(lines, self.warnings, [table.reset_index() for table in self._printed()])

    def __repr__(self) -> str:
        lines = [self._description["title"], _BRACKETS]
        lines += [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings]
        for table in self._printed():
            lines += ["", table.to_string(index_names=False, float_format="{:g}".format)]
        return "\n".join(lines)


def _with_errors(summary: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    cells = {name: list(map(_cell, summary[name], summary[f"{name}_mcse"])) for name in names}
    return pd.DataFrame(cells, summary.index)


def _cell(value: float, error: float) -> str:
    return number(value) if np.isnan(error) else f"{number(value)} ({float(f'{error:.2g}'):,g})"
