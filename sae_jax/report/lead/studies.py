"""The lead of a study: what was simulated, which estimator did best, and whose intervals missed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.data.columns import QUANTITIES
from sae_jax.report.lead.parts import Concern, Lead, about
from sae_jax.report.wording import counted, joined, percent
from sae_jax.results.text import number
from sae_jax.studies.result import Study

_NOMINAL = 0.95
_NEAR = 0.01  # a gap in coverage that is of no consequence, however surely it is measured
_ROUNDING = 1e-9


class Standing(NamedTuple):
    """Of one scenario and indicator."""

    best: str
    #: The estimators that Monte Carlo error leaves level with it.
    level: list[str]
    rmse: float
    #: The best one's MSE over the baseline's, and the Monte Carlo error of that.
    efficiency: float
    efficiency_mcse: float


def of_study(study: Study, title: str) -> Lead:
    summary = study.summary.reset_index()
    keys = [name for name in study.summary.index.names if name != "estimator"]
    estimators, efficiency = list(summary["estimator"].unique()), study.efficiency.reset_index()
    summary["case"] = [", ".join(map(str, row)) for row in summary[keys].to_numpy()]
    summary[["efficiency", "efficiency_mcse"]] = efficiency[["efficiency", "efficiency_mcse"]]
    pairs = {name: study.efficiency_over(name).reset_index() for name in estimators}
    cases = [rows for _, rows in summary.groupby(keys, sort=False)] if keys else [summary]
    standings, baseline = [_standing(rows, pairs) for rows in cases], efficiency["baseline"].iloc[0]
    paragraphs, table = [f"{title}. {_simulated(study, summary, keys)}"], None
    if len(cases) == 1:
        paragraphs.append(_best_of_one(standings[0], summary, baseline))
    else:
        paragraphs.append(_best_of_many(standings, estimators, keys[0] if len(keys) == 1 else "case"))
        table = pd.DataFrame(
            {key.capitalize(): str(rows[key].iloc[0]) for key in keys} | _figures(standing, baseline)
            for rows, standing in zip(cases, standings, strict=True)
        )
    summary["off"] = _off_nominal(summary)
    return Lead(paragraphs, table, list(_concerns(summary)), _checked(summary))


def _simulated(study: Study, summary: pd.DataFrame, keys: list[str]) -> str:
    estimators, ids = summary["estimator"].unique(), study.by_area
    fewest, most = summary["replicates"].min(), summary["replicates"].max()
    text = f"It scores {counted(len(estimators), 'estimator')} ({joined(estimators, 12)}) on "
    text += f"{fewest:,} to " * int(fewest < most) + counted(most, "replicate")
    text += f" of {counted(ids['area'].nunique(), 'area')}"
    if "time" in ids:
        text += f" in {counted(ids['time'].nunique(), 'period')}"
    for key in keys:
        if (count := summary[key].nunique()) > 1:
            text += f", for each of {counted(count, key)}"
    return f"{text}."


def _margin(replicates: Any) -> Any:
    """Monte Carlo errors in half a 95% interval. It is NaN for a single replicate, which settles nothing."""
    from scipy import special

    return special.stdtrit(np.asarray(replicates, float) - 1, 0.975)


def _standing(rows: pd.DataFrame, pairs: dict[str, pd.DataFrame]) -> Standing | None:
    """Estimators are set against each other in pairs, over the areas and replicates that both estimated."""
    if (rows := rows[np.isfinite(rows["rmse"])]).empty:
        return None
    names = list(rows["estimator"])
    # Entry (i, j) is of estimator i over estimator j.
    ratio, error, count = (
        np.column_stack([pairs[name].loc[rows.index, column] for name in names]).astype(float)
        for column in ("efficiency", "efficiency_mcse", "replicates")
    )
    if not count.any():  # an early study folder has no pairs
        rmse, mcse = rows["rmse"].to_numpy(), rows["rmse_mcse"].to_numpy()
        with np.errstate(all="ignore"):
            ratio = (rmse[:, None] / rmse) ** 2
            error = 2 * ratio * np.hypot((mcse / rmse)[:, None], mcse / rmse)
        count = count + (rows["replicates"] - rows["failed"]).min()
    best = int(np.where(np.isnan(ratio) | np.eye(len(names), dtype=bool), 0, ratio).max(1).argmin())
    if (rows["rmse"] == 0).any():  # no ratio has it below
        best = int(rows["rmse"].argmin())
    beaten = ratio[best] + _margin(count[best]) * error[best] < 1 - _ROUNDING
    level = [name for i, name in enumerate(names) if i != best and not beaten[i]]
    return Standing(names[best], level, *rows.iloc[best][["rmse", "efficiency", "efficiency_mcse"]])


def _over_baseline(standing: Standing) -> str:
    error = "" if np.isnan(standing.efficiency_mcse) else f" ({standing.efficiency_mcse:.2g})"
    return "-" if np.isnan(standing.efficiency) else f"{standing.efficiency:#.3g}{error}"


def _best_of_one(standing: Standing | None, summary: pd.DataFrame, baseline: str) -> str:
    if standing is None:
        return "No estimator gave an estimate."
    rmse = f"Its root mean squared error is {number(standing.rmse)}."
    if np.isfinite(summary["rmse"]).sum() == 1:
        return f"Only {standing.best} has results, so there is nothing to set it against. {rmse}"
    text = f"The estimator with the smallest mean squared error (MSE) is {standing.best}, "
    if standing.level:
        text += f"but within Monte Carlo error it cannot be told from {joined(standing.level)}. {rmse}"
    else:
        text += f"by more than Monte Carlo error. {rmse}"
    if standing.best != baseline and np.isfinite(standing.efficiency + standing.efficiency_mcse):
        text += (
            f" Its MSE is {standing.efficiency:#.3g} times that of {baseline}, with a Monte Carlo standard "
            f"error of {standing.efficiency_mcse:.2g}."
        )
    return text


def _best_of_many(standings: list[Standing | None], estimators: list[str], noun: str) -> str:
    if len(estimators) == 1:
        return f"With one estimator there is nothing to compare. The table has its error in each {noun}."
    clear = pd.Series([each.best for each in standings if each and not each.level]).value_counts()
    level, whole = sum(bool(each and each.level) for each in standings), counted(len(standings), noun)
    if clear.empty:
        return f"In none of the {whole} is one estimator ahead of all others by more than Monte Carlo error."
    if clear.iloc[0] == len(standings):
        return (
            f"In each of the {whole}, {clear.index[0]} has the smallest mean squared error (MSE), by more "
            "than Monte Carlo error."
        )
    wins = joined((f"{name} in {count:,}" for name, count in clear.items()), 12)
    text = (
        f"Of the {whole}, the smallest mean squared error (MSE), beyond Monte Carlo error, is that of {wins}."
    )
    return text + (f" In {level:,}, the best estimators cannot be told apart." if level else "")


def _figures(standing: Standing | None, baseline: str) -> dict[str, str]:
    names = [
        "Smallest MSE",
        "Level with it",
        "Its RMSE",
        f"MSE ratio to {baseline} (MCSE)",
    ]
    if standing is None:
        return dict.fromkeys(names, "-")
    cells = [standing.best, joined(standing.level) or "none", number(standing.rmse), _over_baseline(standing)]
    return dict(zip(names, cells, strict=True))


def _off_nominal(summary: pd.DataFrame) -> pd.Series:
    """1 where the coverage is off, 0 where it is not, and NaN where that cannot be judged."""
    used = summary["replicates"] - summary["failed"]
    # A few replicates can all cover, and then show no spread. Independent areas would have this much.
    least = np.sqrt(_NOMINAL * (1 - _NOMINAL) / (used * summary["areas"]))
    margin = _margin(used) * np.maximum(summary["coverage_mcse"], least)
    gap = (summary["coverage"] - _NOMINAL).abs()
    return ((gap > margin) & (gap > _NEAR)).astype(float).where(np.isfinite(margin + gap))


def _concerns(summary: pd.DataFrame) -> Iterator[Concern]:
    for name, rows in summary.groupby("estimator", sort=False):
        if len(off := rows[rows["off"] == 1]):
            off = off.loc[(off["coverage"] - _NOMINAL).abs().sort_values(ascending=False).index]
            shares = (
                percent(share) + (f" ({case})" if len(rows) > 1 else "")
                for share, case in zip(off["coverage"], off["case"], strict=True)
            )
            yield Concern(
                about(name, f"The coverage of its 95% intervals is {joined(shares, 4)}."), "results"
            )
        # The indicators of a replicate come from one fit, and so are not added up.
        apart = [key for key in QUANTITIES if key in rows]
        counts = rows[["replicates", "failed", "unconverged"]]
        counts = counts.groupby(rows[apart[0]]).sum().max() if apart else counts.sum()
        for column, words in (
            ("failed", "failed and are left out, which may flatter it"),
            ("unconverged", "did not converge, and are kept in its averages"),
        ):
            if counts[column]:
                most = "Up to " if apart and rows.groupby(apart)[column].sum().nunique() > 1 else ""
                text = (
                    f"{most}{counts[column]:,} of its {counted(counts['replicates'], 'replicate')} {words}."
                )
                yield Concern(about(name, text), "results")


def _checked(summary: pd.DataFrame) -> str:
    off = summary.groupby("estimator", sort=False)["off"]
    judged = off.count() == off.size()
    sentences = []
    if len(sound := judged.index[judged & (off.max() == 0)]):
        sentences.append(
            f"Coverage is within a point of 95%, or within Monte Carlo error, for {joined(sound, 12)}."
        )
    if not judged.all():
        lacking = joined(judged.index[~judged], 12)
        sentences.append(
            f"For lack of intervals or of replicates, coverage was not judged throughout for {lacking}."
        )
    if not summary[["failed", "unconverged"]].any(axis=None):
        sentences.append("No replicate failed, and none was found not to converge.")
    return " ".join(sentences)
