"""``sae-jax fit logistic``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from sae_jax.cli.fit import estimate, read
from sae_jax.cli.groups import Dialect, Output, Sampling, Seed, Table
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.poisson import ErrorOptions
from sae_jax.cli.signatures import given, with_groups
from sae_jax.errors import InputError


@dataclass
class LogisticOptions:
    weights: Annotated[str | None, Option(help="The sample's column of survey weights.")] = None
    population_weights: Annotated[str | None, Option(help="The population's weights or cell counts.")] = None
    area_effect: Annotated[bool | None, Option(help="Give each area a random effect (the default).")] = None
    weight_scaling: Annotated[str | None, Option(help="scaled (the default) or raw.")] = None
    prior: Annotated[str | None, Option(help="flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.")] = None


@with_groups
def logistic(
    *,
    table: Table,
    population: Annotated[Path, Option(help="The census: a CSV, or a Parquet file or folder.")],
    method: Annotated[str, Option(help="mcmc, pql or laplace.")] = "mcmc",
    seed: Seed = 0,
    options: LogisticOptions,
    errors: ErrorOptions,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """The logistic model for proportions: a row for each respondent, and a census."""
    if table.area is None:
        raise InputError("Give --area, the column of area ids in the sample and the population.")
    check_destination(output.out, [population])
    frame = read(table, dialect, output)
    from sae_jax.arguments import one_of
    from sae_jax.data.tables import File
    from sae_jax.models.logistic import Logistic

    one_of(method, "--method", ("mcmc", "pql", "laplace"))
    census = File(population, **given(dialect))
    model = Logistic(table.formula, frame, area=table.area, population=census, **given(options))
    deliver(estimate(model, method, seed, sampling, given(errors)), output)
