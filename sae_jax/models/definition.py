"""All that the rest of the project knows of a model. It imports nothing heavy, so that help is instant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sae_jax.errors import InputError

if TYPE_CHECKING:
    from sae_jax.models.base import Model
    from sae_jax.models.likelihood import Likelihood
    from sae_jax.models.prepared import Prepared, Results
    from sae_jax.models.twin import Twin
    from sae_jax.results.indicators import Regions
    from sae_jax.results.record import Record
    from sae_kernels.core.model import Estimates, Method, Sample
    from sae_kernels.core.random import AnySource


RUNNING = ("progress", "checkpoint", "checkpoint_every", "device")


@dataclass(frozen=True)
class Option:
    """A keyword of a model or of its ``fit``. It is also a flag of the command, and a key of a study file."""

    name: str
    help: str
    default: Any = None
    #: The type of the flag's value, and what turns that into the keyword's.
    flag: Any = str
    parse: Callable[[Any], Any] | None = None
    #: The heading under which the command's help lists it.
    panel: str | None = None
    required: bool = False
    #: Whether its value is a table, which a file's path can stand for.
    table: bool = False
    #: Whether a model of another class inherits it in a study.
    portable: bool = True
    #: The value that stands for what the model did before it had this option, if that is not the default.
    former: Any = None

    @property
    def unstated(self) -> Any:
        """What it is taken to have been in a stored run or study that does not name it."""
        return self.default if self.former is None else self.former


@dataclass(frozen=True)
class Functions:
    """A model's code. ``sae_kernels.core.model`` describes the pure functions, which a study vmaps."""

    #: The public class.
    model: type[Model]
    #: (the table, the options by name) → the checked model.
    prepare: Callable[[Any, dict[str, Any]], Prepared]
    simulate: Callable[[AnySource, Any, Any], Sample]
    standardise: Callable[[Sample, Any], tuple[Any, Any]]
    fit: Callable[[Any, Any, Method], tuple[Estimates, Any]] | None = None
    #: (the model, the method, its settings, what ``fit`` returned) → the same under the user's names.
    results: Callable[[Any, Method, dict[str, Any], Estimates, Any], Results] | None = None
    likelihood: type[Likelihood] | None = None
    #: For indicators that are not means of the areas' own: (the record, their names, each area's group, each
    #: area's weight over its population) → the groups' figures.
    regions: Callable[[Record, list[str], Any, Any], Regions] | None = None


@dataclass(frozen=True, kw_only=True)
class Definition:
    #: On the command line and in study files.
    name: str
    #: The name of the class, by which a saved fit knows its model.
    title: str
    summary: str
    options: tuple[Option, ...]
    #: Both import the model's code when they are first called.
    functions: Callable[[], Functions]
    twin: Callable[[Any], Twin] | None = None
    #: The columns that identify a row of the estimates. ``area`` and ``time`` have options of their names.
    keys: tuple[str, ...] = ("area",)
    #: The keyword of the input: "data" has a row for each estimate, and a "sample" one for each unit.
    table: str = "data"
    #: Whether the estimates are means, as those of a study that samples a population must be.
    of_means: bool = True
    samplers: tuple[str, ...] = ("auto", "gibbs", "nuts")
    #: Of ``fit``, with the default first.
    methods: tuple[str, ...] = ()
    fit_options: tuple[Option, ...] = ()
    #: Whether a study's default estimator is ``fit``, and not ``sample``.
    studied_by_fit: bool = True
    #: Whether ``fit`` can take long, and so has the keywords in ``RUNNING``, as ``sample`` has.
    long_fit: bool = False
    #: Flags that are no keywords, and (the flags given, a reader of tables) → keywords.
    further_flags: tuple[Option, ...] = ()
    from_flags: Callable[[dict[str, Any], Callable[[Path, list[str]], Any]], dict[str, Any]] | None = None

    @property
    def keywords(self) -> list[str]:
        """Of the class, in order."""
        first, *others = (option.name for option in self.options)
        return [first, self.table, *others]

    def lacking(self, given: dict[str, Any]) -> list[str]:
        """The keywords without which the model cannot be built."""
        required = {self.table, *(option.name for option in self.options if option.required)}
        return [name for name in self.keywords if name in required and name not in given]


class Unstated(str):
    """A keyword's usual default, which other options may replace. The user's own word they may not."""


def comma_separated(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def formulas_in(keywords: Mapping[str, Any]) -> list[str]:
    """A model's one ``formula``, or its list of ``formulas``."""
    if "formulas" not in keywords:
        return [keywords["formula"]]
    if not isinstance(given := keywords["formulas"], list | tuple) or not all(
        isinstance(x, str) for x in given
    ):
        raise InputError(f"formulas must be a list such as ['a ~ x', 'b ~ x + z'], not {given!r}.")
    return list(given)


def number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


FORMULA = Option("formula", "Such as 'direct ~ x + C(region)'.", required=True)
AREA = Option("area", "The column of area ids.")
PRIOR = Option("prior", "flat, 'inverse-gamma(a, b)' or 'half-normal(s)'.", "flat", portable=False)
AREA_EFFECT = Option(
    "area_effect", "Give each area a random effect (the default).", True, bool, portable=False
)
_spatial = partial(Option, panel="Spatial effect")
SPATIAL = (
    _spatial("neighbours", "A table of pairs of ids, a GAL file, or a map.", flag=Path, table=True),
    _spatial("spatial", "bym2 (the default, given neighbours), none, or for fay-herriot sar."),
)

_error = partial(Option, panel="Sampling error: give one column")
SAMPLING_ERRORS = (
    _error("variance", "Sampling variances."),
    _error("se", "Standard errors."),
    _error("moe", "Margins of error."),
    _error("moe_level", "Their confidence level (0.90).", 0.9, float),
    _error("cv", "Coefficients of variation, as fractions."),
)
#: Those of which the user gives one.
ERROR_COLUMNS = ("variance", "se", "moe", "cv")
UNIT_AREA = Option("area", "The column of area ids, in the sample and the population.", required=True)
UNIT_WEIGHTS = Option("weights", "The sample's column of survey weights.")
population = partial(Option, "population", flag=Path, required=True, table=True)
LINEAR_UNIT_OPTIONS = (
    FORMULA,
    UNIT_AREA,
    population("A row of covariate means for each area, or census records."),
    Option("population_size", "Its column of numbers of units."),
    PRIOR,
)


def mse_options(replicates: int) -> tuple[Option, ...]:
    return (
        Option("mse", "analytic (the default) or bootstrap.", "analytic"),
        Option("replicates", f"Bootstrap replicates ({replicates}).", replicates, int),
    )
