"""``sae-jax fit NAME``: a command for each model, made from its definition."""

from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

import typer

from sae_jax.arguments import one_of
from sae_jax.cli.groups import Dialect, Output, Sampling, Seed
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.session import start
from sae_jax.cli.signatures import given, with_groups
from sae_jax.errors import InputError
from sae_jax.models.definition import Definition, Option


def _parameter(name: str, annotation: Any, default: Any = Parameter.empty) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _flag(option: Option) -> Parameter:
    """One that is not given is None, so that the defaults live in the library alone."""
    described = typer.Option(help=option.help, rich_help_panel=option.panel)
    if option.required and option.name != "area":  # which has a message of its own
        return _parameter(option.name, Annotated[option.flag, described])
    return _parameter(option.name, Annotated[option.flag | None, described], None)


def command(definition: Definition) -> Callable[..., None]:
    def fit(**values: Any) -> None:
        _fit(definition, **values)

    *others, last = "mcmc", *definition.methods
    methods = typer.Option(help=f"{', '.join(others)} or {last}." if others else f"{last}.")
    fit.__signature__ = Signature(  # type: ignore[attr-defined]
        [
            _parameter("data", Annotated[Path, typer.Argument(help="The table of data.")]),
            *map(_flag, (*definition.options, *definition.further_flags)),
            _parameter("method", Annotated[str, methods], "mcmc"),
            _parameter("seed", Seed, 0),
            *map(_flag, definition.fit_options),
            *map(_parameter, ("sampling", "dialect", "output"), (Sampling, Dialect, Output)),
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
    if unused := classical if method == "mcmc" else given(sampling).keys() - {"progress"}:
        names = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(unused))
        raise InputError(f"{names} has no meaning with --method {method}.")
    if "replicates" in classical and classical.get("mse", "analytic") == "analytic":
        raise InputError("--replicates has no meaning without --mse bootstrap.")
    if "area" in definition.lacking(flags):
        raise InputError("Give --area, the column of area ids in the sample and the population.")
    check_destination(output.out, [data, *(value for value in flags.values() if isinstance(value, Path))])
    start()
    model = _model(definition, data, flags, dialect)
    if method == "mcmc":
        deliver(model.sample(seed=seed, **given(sampling)), output)
    else:
        deliver(model.fit(method, seed=seed, **classical), output)


def _model(definition: Definition, data: Path, flags: dict[str, Any], dialect: Dialect) -> Any:
    from sae_jax.data.safe_formula import check_formula_is_safe
    from sae_jax.data.tables import File

    check_formula_is_safe(flags["formula"])
    flags[definition.table] = dialect.read(data, map(flags.get, definition.keys))
    for option in definition.options:
        if option.name in flags and option.table:
            flags[option.name] = File(flags[option.name], **given(dialect))
        elif option.name in flags and option.parse:
            flags[option.name] = option.parse(flags[option.name])
    keywords = definition.from_flags(flags, dialect.read) if definition.from_flags else flags
    return definition.functions().model(**keywords)
