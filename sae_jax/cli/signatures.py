"""Groups of options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each parameter that is annotated with a dataclass into one option for each of its fields."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        spread = [parameter]
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            spread = list(inspect.signature(parameter.annotation).parameters.values())
        parameters += [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in spread]

    @functools.wraps(command)
    def spread_command(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
        command(**values)

    spread_command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread_command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return spread_command


def given(group: Any) -> dict[str, Any]:
    """The options of a group that the user set, so that the defaults live in the library alone."""
    return {name: value for name, value in vars(group).items() if value is not None}
