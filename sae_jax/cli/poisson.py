"""``sae-jax fit poisson``."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from sae_jax.cli.fit import estimate, read
from sae_jax.cli.groups import Dialect, Output, Sampling, Seed, Table
from sae_jax.cli.output import deliver
from sae_jax.cli.signatures import given, with_groups


@dataclass
class PoissonOptions:
    exposure: Annotated[str | None, Option(help="The column of population sizes.")] = None
    area_effect: Annotated[bool | None, Option(help="Give each area a random effect (the default).")] = None
    overdispersion: Annotated[bool | None, Option(help="Estimate a dispersion, for weighted counts.")] = None
    prior: Annotated[str | None, Option(help="flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.")] = None


@dataclass
class ErrorOptions:
    mse: Annotated[str | None, Option(help="analytic (the default) or bootstrap.")] = None
    replicates: Annotated[int | None, Option(help="Bootstrap replicates (200).")] = None


@with_groups
def poisson(
    *,
    table: Table,
    method: Annotated[str, Option(help="mcmc, pql or laplace.")] = "mcmc",
    seed: Seed = 0,
    options: PoissonOptions,
    errors: ErrorOptions,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
) -> None:
    """The Poisson model for counts: a row for each area."""
    frame = read(table, dialect, output)
    from sae_jax.arguments import one_of
    from sae_jax.models.poisson import Poisson

    one_of(method, "--method", ("mcmc", "pql", "laplace"))
    model = Poisson(table.formula, frame, area=table.area, **given(options))
    deliver(estimate(model, method, seed, sampling, given(errors)), output)
