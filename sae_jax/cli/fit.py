"""``sae-jax fit NAME``: a command for each model, made from its definition."""

from collections.abc import Callable
from inspect import Signature
from pathlib import Path
from typing import Annotated, Any

import typer

from sae_jax.arguments import one_of
from sae_jax.cli.groups import Dialect, Output, Sampling, Seed
from sae_jax.cli.models import build, check_area, flag, input_files, model_parameters, parameter
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.session import start
from sae_jax.cli.signatures import given, with_groups
from sae_jax.errors import InputError
from sae_jax.models.definition import RUNNING, Definition


def command(definition: Definition) -> Callable[..., None]:
    def fit(**values: Any) -> None:
        _fit(definition, **values)

    *others, last = "mcmc", *definition.methods
    methods = typer.Option(help=f"{', '.join(others)} or {last}." if others else f"{last}.")
    fit.__signature__ = Signature(  # type: ignore[attr-defined]
        [
            *model_parameters(definition),
            parameter("method", Annotated[str, methods], "mcmc"),
            parameter("seed", Seed, 0),
            *map(flag, definition.fit_options),
            *map(parameter, ("sampling", "dialect", "output"), (Sampling, Dialect, Output)),
        ]
    )
    return with_groups(fit)


def _fit(
    definition: Definition,
    data: Path,
    method: str,
    seed: int,
    sampling: Sampling,
    dialect: Dialect,
    output: Output,
    **values: Any,
) -> None:
    """It refuses the options of the other kind of method, and does not ignore them."""
    flags = {name: value for name, value in values.items() if value is not None}
    classical = {
        option.name: flags.pop(option.name) for option in definition.fit_options if option.name in flags
    }
    one_of(method, "--method", ("mcmc", *definition.methods))
    running = {
        name: value for name, value in given(sampling).items() if name in RUNNING and definition.long_fit
    }
    if unused := classical if method == "mcmc" else given(sampling).keys() - {"progress", *running}:
        names = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(unused))
        raise InputError(f"{names} has no meaning with --method {method}.")
    if "replicates" in classical and classical.get("mse", "analytic") == "analytic":
        raise InputError("--replicates has no meaning without --mse bootstrap.")
    check_area(definition, flags)
    check_destination(output.out, input_files(data, flags))
    start()
    model = build(definition, data, flags, dialect)
    if method == "mcmc":
        deliver(model.sample(seed=seed, **given(sampling)), output)
    else:
        deliver(model.fit(method, seed=seed, **classical, **running), output)
