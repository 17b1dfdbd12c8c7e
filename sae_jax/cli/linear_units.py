"""``sae-jax fit nested-error`` and ``sae-jax fit eblup-b``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sae_jax.cli.fit import estimate, read
from sae_jax.cli.groups import Dialect, Output, Sampling, Seed, Table
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.signatures import given, with_groups
from sae_jax.errors import InputError


@dataclass
class PopulationOptions:
    population: Annotated[Path, Option(help="A row of covariate means for each area, or census records.")]
    population_size: Annotated[str | None, Option(help="Its column of numbers of units.")] = None
    prior: Annotated[str | None, Option(help="flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.")] = None


@dataclass
class MseOptions:
    mse: Annotated[str | None, Option(help="analytic (the default) or bootstrap.")] = None
    replicates: Annotated[int | None, Option(help="Bootstrap replicates (1000).")] = None


@dataclass
class CoefficientOptions:
    coefficients: Annotated[str | None, Option(help="population (the default), sample or unit.")] = None


Method = Annotated[str, Option(help="mcmc, reml or ml.")]


def _arguments(
    table: Table, method: str, options: PopulationOptions, dialect: Dialect, output: Output
) -> dict[str, Any]:
    if table.area is None:
        raise InputError("Name the column of area ids with --area.")
    check_destination(output.out, [options.population])
    keywords = given(options) | {"sample": read(table, dialect, output), "area": table.area}
    from sae_jax.arguments import one_of
    from sae_jax.data.tables import File

    one_of(method, "--method", ("mcmc", "reml", "ml"))
    return keywords | {"population": File(options.population, **given(dialect))}


@with_groups
def nested_error(
    *,
    table: Table,
    options: PopulationOptions,
    method: Method = "mcmc",
    seed: Seed = 0,
    mse: MseOptions,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """The unit-level model of Battese, Harter and Fuller: a row for each sampled unit."""
    keywords = _arguments(table, method, options, dialect, output)
    from sae_jax.models.nested_error import NestedError

    deliver(estimate(NestedError(table.formula, **keywords), method, seed, sampling, given(mse)), output)


@with_groups
def eblup_b(
    *,
    table: Table,
    options: PopulationOptions,
    method: Method = "mcmc",
    seed: Seed = 0,
    regression: CoefficientOptions,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """EBLUP-B, a model of the areas' sample means: a row for each sampled unit."""
    keywords = _arguments(table, method, options, dialect, output)
    from sae_jax.models.eblup_b import EblupB

    deliver(estimate(EblupB(table.formula, **keywords), method, seed, sampling, given(regression)), output)
