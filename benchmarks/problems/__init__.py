"""The problems. To add some, put a module here that lists them in `PROBLEMS`."""

import importlib
import pkgutil

from benchmarks.problem import Problem


def all_problems() -> dict[str, Problem]:
    """Every problem of every module in this folder, by name."""
    modules = [importlib.import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__)]
    return {problem.name: problem for module in modules for problem in module.PROBLEMS}
