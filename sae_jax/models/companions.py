"""Other forms of a model are found by name: those of ``models/name.py`` are in ``models/form/name.py``."""

from importlib import import_module, util
from types import ModuleType


def companion(model: object, form: str) -> ModuleType | None:
    """The module in the package ``form`` for a model's class, or for its nearest parent that has one."""
    for ancestor in type(model).__mro__:
        package, _, name = ancestor.__module__.rpartition(".")
        if package == form.rpartition(".")[0] and util.find_spec(f"{form}.{name}"):
            return import_module(f"{form}.{name}")
    return None
