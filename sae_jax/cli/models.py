"""From a model's definition to its flags, and from their values to the model."""

from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from sae_jax.cli.groups import Dialect
from sae_jax.cli.signatures import given
from sae_jax.errors import InputError
from sae_jax.models.definition import Definition, Option, formulas_in


def parameter(name: str, annotation: Any, default: Any = Parameter.empty) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def flag(option: Option) -> Parameter:
    """One that is not given is None, so that the defaults live in the library alone."""
    described = typer.Option(help=option.help, rich_help_panel=option.panel)
    if option.required and option.name != "area":  # which has a message of its own
        return parameter(option.name, Annotated[option.flag, described])
    return parameter(option.name, Annotated[option.flag | None, described], None)


def model_parameters(definition: Definition) -> list[Parameter]:
    """The file, and the flags that describe the model."""
    data = parameter("data", Annotated[Path, typer.Argument(help="The table of data.")])
    return [data, *map(flag, (*definition.options, *definition.further_flags))]


def check_area(definition: Definition, flags: dict[str, Any]) -> None:
    if "area" in definition.lacking(flags):
        raise InputError("Give --area, the column of area ids in the sample and the population.")


def input_files(data: Path, flags: dict[str, Any]) -> list[Path]:
    return [data, *(value for value in flags.values() if isinstance(value, Path))]


def build(definition: Definition, data: Path, flags: dict[str, Any], dialect: Dialect) -> Any:
    """The public model, from its file and the flags that were given."""
    from sae_jax.data.random_terms import grouping_columns
    from sae_jax.data.safe_formula import check_formula_is_safe
    from sae_jax.data.tables import File

    for option in definition.options:
        if option.name in flags and option.table:
            flags[option.name] = File(flags[option.name], **given(dialect))
        elif option.name in flags and option.parse:
            flags[option.name] = option.parse(flags[option.name])
    ids = list(map(flags.get, definition.keys))
    for formula in formulas_in(flags):
        check_formula_is_safe(formula)
        ids += grouping_columns(formula)
    flags[definition.table] = dialect.read(data, ids)
    keywords = definition.from_flags(flags, dialect.read) if definition.from_flags else flags
    return definition.functions().model(**keywords)
