"""``sae-jax direct`` and ``sae-jax greg``."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sae_jax.cli.groups import Dialect
from sae_jax.cli.output import check_destination, deliver_table
from sae_jax.cli.session import start
from sae_jax.cli.signatures import given, with_groups
from sae_jax.models.definition import comma_separated, number_or_column

FILE = "estimates.csv"
_design = partial(Option, rich_help_panel="Sampling design")


@dataclass
class Survey:
    sample: Annotated[Path, Argument(help="The table of respondents.")]
    area: Annotated[str, Option(help="The column of area ids.")]
    weights: Annotated[str | None, _design(help="The column of survey weights.")] = None
    strata: Annotated[str | None, _design(help="The column of strata.")] = None
    clusters: Annotated[
        list[str] | None, _design(help="The column of sampling units, once for each stage.")
    ] = None
    fpc: Annotated[
        list[str] | None, _design(help="That of their numbers or sampling fractions, likewise.")
    ] = None
    lonely_psu: Annotated[str | None, _design(help="adjust (the default), certainty or fail.")] = None
    deff: Annotated[str | None, _design(help="A design effect or a column, instead of the design.")] = None


_replicate = partial(Option, rich_help_panel="Replicate weights, instead of the design")


@dataclass
class Replication:
    replicate_weights: Annotated[
        list[str] | None, _replicate(help="A regular expression for their columns; or each column in turn.")
    ] = None
    replicate_method: Annotated[
        str | None, _replicate(help="brr, fay, jackknife, bootstrap or successive-differences.")
    ] = None
    fay: Annotated[float | None, _replicate(help="Fay's coefficient.")] = None
    replicate_scale: Annotated[
        list[float] | None, _replicate(help="The factor of the squared deviations; or each one's in turn.")
    ] = None
    replicate_centre: Annotated[str | None, _replicate(help="full (the default) or mean.")] = None


Out = Annotated[Path | None, Option(help=f"A folder for {FILE}.")]


def _open(
    survey: Survey, other: Path | None, time: str | None, dialect: Dialect, out: Path | None
) -> dict[str, Any]:
    """The keywords that both estimators share, once the destination is known to be safe."""
    check_destination(out, [survey.sample, *filter(None, [other])], (FILE,))
    start()
    keywords = given(survey)
    ids = [survey.area, time, survey.strata, *(survey.clusters or ())]
    keywords["sample"] = dialect.read(survey.sample, ids)
    if survey.deff is not None:
        keywords["deff"] = number_or_column(survey.deff)
    return keywords


def _deliver(table: Any, out: Path | None) -> None:
    deliver_table(table, table.loc[:, :"upper"].drop(columns=["variance", "estimate"]), out, FILE, na_rep="-")


@with_groups
def direct(
    *,
    survey: Survey,
    response: Annotated[str, Option(help="A column, or an expression such as 'I(income < 900)'.")],
    time: Annotated[str | None, Option(help="The column of periods, for a panel.")] = None,
    covariates: Annotated[Path | None, Option(help="A table of all areas, to join to the result.")] = None,
    indicators: Annotated[
        str | None, Option(help="Such as mean,headcount,gini, in place of the mean.")
    ] = None,
    poverty_line: Annotated[
        float | None, Option(help="For those indicators; alone, it gives all eleven.")
    ] = None,
    replication: Replication,
    dialect: Dialect,
    out: Out = None,
) -> None:
    """Weighted means by area from unit records, with their design-based errors."""
    keywords = _open(survey, covariates, time, dialect, out)
    from sae_jax.data.safe_formula import check_formula_is_safe
    from sae_jax.design_based import estimators

    if (formula := estimators.response_formula(response, keywords["sample"])) is not None:
        check_formula_is_safe(formula)
    for name, value in given(replication).items():
        keywords[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    keywords |= {"indicators": indicators and comma_separated(indicators), "poverty_line": poverty_line}
    table = None if covariates is None else dialect.read(covariates, [survey.area, time])
    _deliver(estimators.direct(response, time=time, covariates=table, **keywords), out)


@with_groups
def greg(
    *,
    survey: Survey,
    formula: Annotated[str, Option(help="Such as 'income ~ age + sex'.")],
    population: Annotated[Path, Option(help="A row of covariate means for each area, or census records.")],
    population_weights: Annotated[str | None, Option(help="The census's column of counts.")] = None,
    min_n: Annotated[int | None, Option(help="Smaller samples keep the direct estimate.")] = None,
    dialect: Dialect,
    out: Out = None,
) -> None:
    """Regression estimates fitted within each area, from unit records and the population's covariates."""
    keywords = _open(survey, population, None, dialect, out)
    from sae_jax.data.safe_formula import check_formula_is_safe
    from sae_jax.data.tables import File
    from sae_jax.design_based import estimators

    check_formula_is_safe(formula)
    source = File(population, **given(dialect))
    keywords |= {"population": source, "population_weights": population_weights, "min_n": min_n}
    _deliver(estimators.greg(formula, **keywords), out)
