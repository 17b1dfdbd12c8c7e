"""Teaches mkdocstrings, which reads the source through Griffe, three habits of our code."""

import importlib
import re
from typing import Any

import griffe

_SEVERAL_NAMES = re.compile(r"^    (?:\*{0,2}\w+, )+\*{0,2}\w+(?=: )", re.M)


class Reference(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, agent: Any, **_: Any) -> None:
        """Lines that start with ``#:`` describe the attribute below them."""
        lines: list[str] = []
        for line in reversed(agent.code.splitlines()[: (attr.lineno or 1) - 1]):
            if not line.lstrip().startswith("#:"):
                break
            lines.insert(0, line.strip().removeprefix("#:").strip())
        if lines:
            attr.docstring = griffe.Docstring("\n".join(lines), parent=attr)

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        owner = func.parent if func.name == "__init__" else func
        if owner is None or owner.docstring is None or ">>>" not in owner.docstring.value:
            return  # not public
        _show_values_of_defaults(func)
        _describe_parameters(owner.docstring)


def _show_values_of_defaults(function: griffe.Function) -> None:
    """A reader needs ``1.01``, where the source has ``Settings.max_rhat``."""
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute | griffe.ExprSubscript):
            names = vars(importlib.import_module(function.module.path))
            parameter.default = repr(eval(str(parameter.default), names))


def _describe_parameters(docstring: griffe.Docstring) -> None:
    """One entry may describe several, as in ``variance, se: ...``. Types and defaults stay in the signature.

    Griffe would take all that follows the first space for a type.
    """
    docstring.value = _SEVERAL_NAMES.sub(lambda names: names[0].replace(", ", ","), docstring.value)
    docstring.parser = "google"
    docstring.parser_options = {
        "warn_unknown_params": False,  # tests/docs/test_reference.py compares them with the signature
        "warn_missing_types": False,
        "returns_multiple_items": False,
        "returns_named_value": False,
    }
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionParameters):
            for entry in section.value:
                entry.name, entry.annotation = entry.name.replace(",", ", "), None
