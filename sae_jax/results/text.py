"""A fit as text."""

import textwrap

import numpy as np
import pandas as pd

from sae_jax.data.columns import id_names, quantity_key
from sae_jax.errors import listing
from sae_jax.results.record import Record

_METHODS = {
    "mcmc": "MCMC",
    "reml": "REML",
    "ml": "maximum likelihood",
    "moment": "the moment method",
    "adjusted": "adjusted likelihood",
    "pql": "pseudo-likelihood",
    "laplace": "the Laplace approximation",
}


def number(value: float) -> str:
    """Four significant digits, and no exponent for everyday sizes."""
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:#.4g}"


def cv_gain(estimates: pd.DataFrame) -> pd.DataFrame:
    """``direct_cv``, ``cv`` and their relative ``reduction`` (You 2008, §5.1), where all three exist."""
    direct_cv = estimates["direct_se"] / estimates["direct"].abs()
    gain = pd.DataFrame({"direct_cv": direct_cv, "cv": estimates["cv"]})
    gain["reduction"] = 1 - gain["cv"] / direct_cv
    return gain[estimates["in_sample"] & np.isfinite(gain).all(axis=1)]


def heading(record: Record) -> list[str]:
    """What was fitted, to what, and how."""
    rows, settings = record.rows, record.settings
    title = f"{record.model} by {_METHODS.get(record.method, record.method)}"
    lines = [f"{title}: {settings['formula']}" if "formula" in settings else title]
    size = f"{rows['area'].nunique():,} areas"
    if "time" in rows:
        size += f" by {rows['time'].nunique():,} periods"
    if key := quantity_key(rows):
        size += f" by {rows[key].nunique():,} {key}(s)"
    if 0 < (outside := int((~rows["in_sample"]).sum())) < len(rows):
        size += f"; {outside:,} of {len(rows):,} rows are predicted from the model alone"
    lines.append(size)
    if settings.get("spatial") not in (None, "none"):
        lines.append(f"{settings['spatial'].upper()} effect over {settings['neighbours']}")
    if "stands_out" in rows:
        named = listing(rows["area"][rows["stands_out"]], 20) or "none"
        lines.append(f"{settings['area_effect'].capitalize()} area effects. Areas that stand out: {named}")
    if settings.get("covariate_variance"):
        lines.append(f"Measured with error: {listing(settings['covariate_variance'])}")
    if "simulations" in settings:
        lines.append(
            "{simulations:,} simulations and {bootstrap:,} bootstrap replicates; seed {seed}".format(
                **settings
            )
        )
    if "poverty_line" in settings:
        line = "" if settings["poverty_line"] is None else f"; poverty line {settings['poverty_line']:,.7g}"
        lines.append(f"Transform: {settings['transform']}{line}")
    if "chains" in settings:
        run = "{chains} × {draws:,} draws after {warmup:,} warm-up steps; {sampler} sampler, seed {seed}"
        lines.append(run.format(**settings))
    return lines + list(settings.get("adjustments", ()))


def summary(record: Record, estimates: pd.DataFrame, parameters: pd.DataFrame, rows: int | None) -> str:
    lines = [*heading(record), repr(record.convergence)]
    lines += [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in record.warnings]
    if record.tests is not None:
        parameters = parameters.join(record.tests)
    if len(parameters):
        lines += ["", parameters.rename_axis(None).to_string(float_format=number, na_rep="-")]
    if record.statistics:
        lines.append(", ".join(f"{name} {number(value)}" for name, value in record.statistics.items()))
    shown = estimates if rows is None else estimates.head(rows)
    ids = {name: shown[name].astype(str) for name in id_names(shown)}
    shown = shown.assign(**ids, cv=["-" if np.isnan(cv) else f"{cv:.1%}" for cv in shown["cv"]])
    lines += ["", shown.to_string(index=False, float_format=number, na_rep="-")]
    if len(shown) < len(estimates):
        lines.append(f"... and {len(estimates) - len(shown):,} more rows")
    if len(gain := cv_gain(estimates)):
        of = " of " + estimates[key] if (key := quantity_key(ids)) else pd.Series("", estimates.index)
        means = gain.groupby(of).mean().reindex(of.unique()).dropna(how="all")
        lines += [""] + [
            f"Mean CV{name} {mean['direct_cv']:.1%} direct, {mean['cv']:.1%} model; "
            f"mean CV reduction {mean['reduction']:.1%}"
            for name, mean in means.iterrows()
        ]
    return "\n".join(lines)
