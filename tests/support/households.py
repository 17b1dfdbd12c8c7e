"""Censuses and surveys of households, and their indicators by the definitions."""

import numpy as np
import pandas as pd

import sae_jax as sae

LINE, BETA, AREA_SD, UNIT_SD = 15.0, np.array([3.0, 0.3, -0.2]), 0.2, 0.45
TRUTH = {"beta": BETA, "area_variance": AREA_SD**2, "unit_variance": UNIT_SD**2}
NAMES = "mean headcount gap severity gini quintile_share median q10 q25 q75 q90".split()  # noqa: SIM905
SUMMARY = ["estimate", "se", "lower", "upper"]


def census(areas=24, least=40, most=400, seed=0):
    """The areas are in four regions, and differ in their covariates."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(1, areas + 1), rng.integers(least, most, areas))
    table = pd.DataFrame({"area": area, "region": area % 4, "x": rng.normal(area % 4 / 2 - 0.7)})
    table = table.assign(kind=rng.choice(["a", "b"], len(area)), people=rng.integers(1, 6, len(area)))
    return table.assign(income=incomes(table, rng))


def centres(table, beta=BETA):
    return beta[0] + beta[1] * table["x"].to_numpy() + beta[2] * (table["kind"] == "b").to_numpy()


def incomes(table, rng):
    effects = rng.normal(0, AREA_SD, table["area"].max() + 1)
    return np.exp(rng.normal(centres(table) + effects[table["area"]], UNIT_SD))


def survey(table, n=12, unsampled=4, seed=1):
    inside = table[table["area"] <= table["area"].max() - unsampled]
    drawn = inside.groupby("area").sample(n, random_state=seed).reset_index(drop=True)
    return drawn.assign(weight=np.random.default_rng(seed).uniform(1, 4, len(drawn)))


CENSUS = census()
SURVEY = survey(CENSUS)
REGIONS = CENSUS.groupby("area")["region"].first()


def model(sample=SURVEY, population=CENSUS, formula="income ~ x + kind", **options):
    return sae.PovertyMap(
        formula, sample, area="area", population=population, **{"poverty_line": LINE} | options
    )


def by_definition(y, line=LINE):
    """Of equally weighted incomes (..., n), as (..., NAMES)."""
    low, high, *quantiles = np.quantile(y, [0.2, 0.8, 0.5, 0.1, 0.25, 0.75, 0.9], axis=-1)
    n, poor = y.shape[-1], y < line
    differences = 2 * np.sort(y) @ (2 * np.arange(1, n + 1) - n - 1) / n**2
    share = (y * (y > high[..., None])).sum(-1) / (y * (y <= low[..., None])).sum(-1)
    fgt = [(poor * (1 - y / line) ** power).mean(-1) for power in range(3)]
    return np.stack([y.mean(-1), *fgt, differences / (2 * y.mean(-1)), share, *quantiles], axis=-1)


def wide(fit, column="estimate"):
    """(areas, indicators)."""
    rows = fit.estimates
    return rows[column].to_numpy().reshape(rows["area"].nunique(), -1)
