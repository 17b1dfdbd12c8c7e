"""What a report or a workbook says about a fit, a comparison or a study."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from sae_jax.analysis import checks
from sae_jax.analysis.comparison import compare
from sae_jax.data.columns import QUANTITIES
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit
from sae_jax.results.text import heading
from sae_jax.studies.result import Study

Subject = Fit | Mapping[str, Fit] | Study
T = TypeVar("T")


@dataclass
class Contents:
    """The first of the ``tables`` is the main one. A verdict is its text and whether it is good."""

    title: str
    lines: list[str]
    verdicts: list[tuple[str, bool]]
    warnings: list[str]
    settings: pd.DataFrame
    tables: dict[str, pd.DataFrame]


def noting(compute: Callable[[], T]) -> tuple[T, list[str]]:
    """The result, and the package's own warnings on the way, which belong in the file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = compute()
    return result, [str(each.message) for each in caught if each.category.__module__.startswith("sae_jax")]


def destination(path: str | os.PathLike[str], *suffixes: str) -> Path:
    """Insisting on the suffix keeps a slip of the arguments from replacing data or a saved fit."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"The name {path} must end in {suffixes[0]}.")
    return Path(path)


def contents(subject: Subject, truth: Any = None) -> Contents:
    if isinstance(subject, Study):
        return _of_study(subject)
    if isinstance(subject, Fit):
        return _of_fit(subject)
    if isinstance(subject, Mapping) and subject and all(isinstance(fit, Fit) for fit in subject.values()):
        return _of_comparison(subject, truth)
    raise InputError(f"Give a Fit, a Study or a mapping of names to fits, not this {type(subject).__name__}.")


def _settings(settings: Mapping[str, Any]) -> pd.DataFrame:
    pairs = [(name, str(value)) for name, value in settings.items() if value is not None]
    return pd.DataFrame(pairs, columns=["setting", "value"])


def _of_fit(fit: Fit) -> Contents:
    title, *lines = heading(fit._record)
    parameters = fit.parameters if fit.tests is None else fit.parameters.join(fit.tests)
    tables = {"Estimates": fit.estimates, "Parameters": parameters.reset_index()}
    if "normality" in fit._record.arrays:
        tables["Normality"] = checks.normality(fit).reset_index()
        tables["Covariate means"] = checks.covariate_means(fit).reset_index()
    verdict = (repr(fit.convergence), bool(fit.convergence.converged))
    return Contents(title, lines, [verdict], list(fit.warnings), _settings(fit.settings), tables)


def _of_comparison(fits: Mapping[str, Fit], truth: Any) -> Contents:
    first = next(iter(fits.values())).estimates
    direct = "direct" not in fits and "direct" in first and bool(first["direct"].notna().any())
    table, warnings = noting(lambda: compare(fits, truth=truth, direct=direct))
    parts = {name: _of_fit(fit) for name, fit in fits.items()}

    def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
        joined = pd.concat(frames, keys=list(map(str, parts)), names=["estimator"])
        return joined.reset_index(0).reset_index(drop=True)

    tables = {key: stacked([p.tables[key] for p in parts.values()]) for key in ("Estimates", "Parameters")}
    return Contents(
        "Comparison of estimators",
        [f"{name}: {part.title}" for name, part in parts.items()],
        [(f"{name}: {text}", good) for name, part in parts.items() for text, good in part.verdicts],
        [f"{name}: {text}" for name, part in parts.items() for text in part.warnings] + warnings,
        stacked([part.settings for part in parts.values()]),
        {"Comparison": table.reset_index(), **tables},
    )


def _of_study(study: Study) -> Contents:
    summary, about = study.summary, study._description
    tables = {"Summary": summary.reset_index(), "Efficiency": study.efficiency.reset_index()}
    tables["By area"] = study.by_area
    if (by_period := study.by_period) is not None:
        tables["By period"] = by_period
    # The indicators of a replicate come from one fit.
    fits = summary.groupby([name for name in summary.index.names if name not in QUANTITIES])
    total, failed, unconverged = fits[["replicates", "failed", "unconverged"]].max().sum()
    verdict = f"Of {total:,} fits, {failed:,} failed and {unconverged:,} did not converge."
    return Contents(
        "Simulation study",
        [about["title"], "A column that ends in _mcse holds Monte Carlo standard errors."],
        [(verdict, not (failed or unconverged))],
        list(study.warnings),
        _settings({name: value for name, value in about.items() if name not in ("ids", "warnings")}),
        tables,
    )
