"""A model bound to checked data: what ``fit``, ``sample``, ``simulate`` and a study all work from."""

import json
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.data import limits
from sae_jax.data.area_matching import match_areas
from sae_jax.data.checked import area_ids
from sae_jax.data.columns import id_names, identifiers
from sae_jax.data.formulas import Design, build_design
from sae_jax.data.random_terms import grouping_columns
from sae_jax.data.tables import as_frame
from sae_jax.engine import driver
from sae_jax.engine.compiled import Effort, call, make_room
from sae_jax.engine.effort import short_fit
from sae_jax.engine.identity import Identity, digest, fingerprint
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import InputError, listing, silence, warn
from sae_jax.models.definition import ERROR_COLUMNS, Definition
from sae_jax.models.likelihood import pointwise
from sae_jax.models.simulated import with_direct
from sae_jax.models.tails import Tails, warn_of_missing_moments
from sae_jax.models.twin import Twin
from sae_jax.results import carried
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Drawn, Estimates, Method, Sample
from sae_kernels.core.padding import cropped
from sae_kernels.core.random import HostSource

#: The columns of the estimates, and further fields of their ``Record``.
Results = tuple[dict[str, Any], dict[str, Any]]


class Sampler(NamedTuple):
    #: Without its data, which are the first result of ``posterior(standardised, dtype, *arguments)``.
    job: Job
    posterior: Callable[..., tuple[Any, Any]]
    arguments: tuple[Hashable, ...] = ()
    #: Takes the kernel's data to round sizes, if the kernel allows for that.
    pad: Callable[[Any], Any] | None = None
    #: (the draws but for θ, the kernel's data) → the posterior of θ, if a study need not draw that.
    summarise: Callable[[dict[str, Any], Any], Estimates] | None = None


def unchanged(sample: Sample, drawn: Drawn, layout: Any) -> tuple[Sample, Any]:
    return sample, layout


class View(NamedTuple):
    """How a model reads the samples of a study, on the device."""

    #: (the sample, who is in it, ``arrays``) → the arguments of the pure ``standardise``.
    read: Callable[[Sample, Drawn, Any], tuple[Sample, Any]]
    arrays: Any
    #: (name, dtype) → a sampler that suits all these samples, if the model's varying one does not.
    sampler: Callable[[str, str], Sampler] | None = None


def on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a pure function on NumPy arrays. What it masks may be NaN on the way, which is no fault."""
    with np.errstate(all="ignore"):
        return function(*arguments)


def rows_of(ids: Any, direct: Any, se: Any, in_sample: Any, **others: Any) -> pd.DataFrame:
    return pd.DataFrame({"area": ids, "direct": direct, "direct_se": se, "in_sample": in_sample, **others})


def _seeded(fit: Callable[..., Any], seed: Any, data: Any, method: Method) -> Any:
    return fit(jax.random.key(seed), data, method)


class Prepared:
    """Each model's ``prepare.py`` has a subclass, whose constructor reads, checks and names."""

    definition: Definition
    #: The public class that was called, and the warnings given meanwhile.
    kind: Any
    warnings: list[str]
    #: The formula and the options, as plain values.
    settings: dict[str, Any]
    #: The input, and the name of its response.
    table: pd.DataFrame
    response: str
    #: As the user gave it, for a model of units.
    population: Any = None
    #: The user's table with a row for each estimate, if there is one. A Fit carries its columns.
    frame: pd.DataFrame | None = None
    #: The keys, direct, direct_se and in_sample, with a row for each estimate.
    rows: pd.DataFrame
    #: For each drawn quantity that is a parameter, the names of its entries.
    labels: dict[str, list[str]]
    #: What the checks need, in the user's units. They are part of the format of saved fits: only ever add.
    arrays: dict[str, np.ndarray]
    #: The arguments of the pure ``standardise`` for the user's own data, and its result.
    sample: Sample
    layout: Any
    data: Any
    #: False if the pure functions cannot stand for it on a new sample, so that a study must rebuild it.
    vmappable = True
    #: Whether ``simulate`` leaves the sampling errors as they are.
    keeps_errors = False
    #: Whether the sampler for the user's own table suits all that ``simulate`` draws.
    steady = False
    #: Whether ``data.padded()`` gives round sizes, so that short fits share their code. Each axis of the
    #: fit's results must then be an ``area_bucket``, a ``coefficient_bucket``, or under 16.
    pads_fit = False
    #: What is estimated, as ``Indicators``, if the rows have an ``indicator``.
    indicators: Any = None
    #: The spatial and multilevel effects, as a ``Further``, if the model can have any. It is false for none.
    further: Any = None
    #: Whether single precision would give its sampler wrong answers.
    needs_float64 = False
    #: The covariates that ``simulate`` measures again, with new errors.
    remeasured: tuple[str, ...] = ()

    def read_areas(self, data: Any) -> tuple[pd.Series, Design]:
        """Take in a table with a row for each area. Returns its ids, and the arrays of the formula."""
        formula = self.settings["formula"]
        self.table = self.frame = as_frame(data, ids=(self.settings["area"], *grouping_columns(formula)))
        limits.check_areas(len(self.table))
        ids = area_ids(self.table, self.settings["area"])
        design = build_design(
            formula if self.further is None else self.further.fixed, self.table, ids.to_numpy()
        )
        self.response = design.response_name
        return ids, design

    def standardise(self) -> bool:
        """Set ``data``, and say whether the model can take its own sample."""
        self.layout = cast(self.layout, "float64")
        data, valid = on_host(self.definition.functions().standardise, self.sample, self.layout)
        self.data = cast(data, "float64")
        return bool(valid)

    # Sampling

    @property
    def samplers(self) -> tuple[str, ...]:
        return self.definition.samplers

    def check_sampler(self, name: str) -> None:
        if one_of(name, "sampler", self.definition.samplers) not in self.samplers:
            raise InputError(
                f"With these options {self.kind.__name__} has no sampler={name!r}. Leave it out."
            )

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        """With ``varying`` it must suit any new sample."""
        raise NotImplementedError

    def check_posterior(self) -> None:
        """Refuse an improper posterior, and warn of a doubtful one."""

    def tails(self) -> Tails:
        """By default every posterior moment exists."""
        return Tails()

    def tails_of_rows(self) -> Tails:
        """The same, for the θ that ``run`` gives."""
        return self.tails()

    def check_sampling(self) -> None:
        """``check_posterior``, and the warnings about moments that do not exist."""
        self.check_posterior()
        warn_of_missing_moments(self.tails())

    def job(self, name: str, dtype: str) -> Job:
        sampler = self.sampler(name, dtype, varying=False)
        job = replace(sampler.job, data=on_host(sampler.posterior, self.data, dtype, *sampler.arguments)[0])
        if sampler.pad is None or dtype != "float64":
            return job
        lengths = {"theta": len(self.rows), "beta": len(self.labels.get("beta", ()))}
        real = {name: np.arange(length) for name, length in lengths.items() if length}
        return replace(job, padded=partial(sampler.pad, job.data), reported=real | dict(job.reported))

    def run(self, job: Job, settings: Settings, identify: Callable[[], Identity]) -> driver.Run:
        """The chains, and any work after them by which θ gets a column for each of the ``rows``."""
        return driver.run(job, settings, identify)

    def with_own_parts(self, parts: dict[str, Any], draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The ``parameters`` and ``arrays`` of a sampled fit's Record, and any other of its fields."""
        return parts

    def further_columns(self, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Of a sampled fit's estimates."""
        return {}

    def twin(self) -> Twin:
        if self.definition.twin is None:
            raise InputError(f"{self.kind.__name__} has no NumPyro form. Use sampler='auto'.")
        return self.definition.twin(self)

    # Fitting without MCMC

    @property
    def methods(self) -> tuple[str, ...]:
        return self.definition.methods

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        """Check all the options of ``fit``, and ``seed``. Also returns the settings that the Fit shows."""
        raise NotImplementedError

    def is_padded(self, method: Method) -> bool:
        return self.pads_fit

    @property
    def fits_on_host(self) -> bool:
        """Whether the pure ``fit`` takes NumPy arrays, on which it is done sooner than it is compiled."""
        return bool(self.further) and self.layout.structure is not None

    def fitted(self, method: Method, seed: int = 0) -> tuple[Estimates, Any]:
        fit: Any = self.definition.functions().fit
        if self.fits_on_host:
            with jax.enable_x64(True):
                return jax.tree.map(np.asarray, on_host(fit, None, self.data, method))
        run = partial(call, _seeded, (fit,), np.int64(seed))
        real = short_fit(
            self.data, len(self.sample.direct), len(self.labels.get("beta", ())), method.replicates or 0
        )
        if not (real and self.is_padded(method)):
            return run(self.data, method)
        return cropped(run(self.data.padded(), method, effort=Effort.QUICK), real)

    def named(
        self, method: str, columns: dict[str, Any], settings: dict[str, Any], warnings: Any, **parts: Any
    ) -> Fit:
        """A Fit from the columns of estimates and whatever else the method found."""
        make_room()
        record = Record(
            model=self.kind.__name__,
            method=method,
            settings=self.settings | settings,
            rows=pd.concat([self.rows, pd.DataFrame(columns)], axis=1),
            labels=self.labels,
            warnings=(*self.warnings, *warnings),
            data=partial(carried.aligned, self.frame, self.rows, self.settings),
            arrays=self.arrays
            | ({} if self.further is None else self.further.arrays)
            | parts.pop("arrays", {}),
            log_likelihood=partial(pointwise, self.definition.functions().likelihood),
            **parts,
        )
        return Fit(record)

    # New samples

    def parameters(self, given: Any) -> Any:
        """The last argument of the pure ``simulate``, from a Fit or a mapping."""
        raise NotImplementedError

    def simulated(self, given: Any, seed: int) -> pd.DataFrame:
        sample = self.draw(self.layout, self.parameters(given), seed)
        return self.table_of(sample._replace(variance=None) if self.keeps_errors else sample)

    def simulated_with_truth(self, given: Any, seed: int) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The table, and the truth of each of the ``rows`` unless the table holds that."""
        return self.simulated(given, seed), None

    def draw(self, layout: Any, parameters: Any, seed: int) -> Sample:
        source = HostSource(checked_seed(seed))
        return on_host(self.definition.functions().simulate, source, layout, cast(parameters, "float64"))

    @property
    def truths(self) -> list[str]:
        """The columns that ``table_of`` adds."""
        return ["truth"]

    def table_of(self, sample: Sample) -> pd.DataFrame:
        """The input with a sample's values, and its ``truth``."""
        return with_direct(self.table, self.response, self.settings, *sample[:3])

    def view_of_areas(self, n: np.ndarray) -> View | None:
        """For a model of areas, when their sample sizes change; ``n`` has those of one sample.

        Without a view, a study rebuilds the model on each sample.
        """
        return None

    def view_of_covariates(self, base: "Prepared", order: np.ndarray) -> View | None:
        """When ``base`` simulates new errors in its ``remeasured`` covariates. ``order`` gives its rows."""
        return None

    def with_sizes(self, table: pd.DataFrame, sample: Sample, drawn: Drawn) -> pd.DataFrame:
        """For a model of areas, the table of a new sample, with any sizes that it reads beside n."""
        return table

    def view_of_units(self, units: pd.DataFrame) -> View | None:
        """For a model of units, when each sample has other rows of ``units``."""
        return None

    def rows_of_units(self, units: pd.DataFrame) -> np.ndarray:
        """Each unit's row of the estimates."""
        name = self.settings["area"]
        return match_areas(identifiers(units, name, "area"), self.rows["area"], name).astype(np.int32)

    def population_sizes(self) -> np.ndarray | None:
        """The units of each area, if the model knows them."""
        return self.rows["population_size"].to_numpy() if "population_size" in self.rows else None

    def area_design(self) -> np.ndarray | None:
        """The covariates of each row of the estimates, in the user's units."""
        return self.arrays.get("design")

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Those that build this model again, but for the table and for what some ``changes`` override."""
        given = self.settings | {"population": self.population}
        given |= {} if self.further is None else self.further.keywords(changes)
        dropped = ERROR_COLUMNS if changes.keys() & set(ERROR_COLUMNS) else ()
        return {each.name: given[each.name] for each in self.definition.options if each.name not in dropped}

    def rebuilt(self, table: pd.DataFrame) -> Any:
        """The public model, with the same options, on another table."""
        return self.kind(**self.keywords({}), **{self.definition.table: table})

    # Recognising a stored run

    def further_data(self) -> dict[str, Any]:
        """What the user gave beside the tables that are held, as numbers in the user's units."""
        return {}

    def given_data(self) -> dict[str, Any]:
        """``further_data``, with the neighbours and the population's levels."""
        return self.further_data() | (self.further.data if self.further else {})

    def as_begun(self, named: list[Collection[str]], noun: str) -> "Prepared":
        """The model that goes on with stored work, given the options that each of its records names.

        An option that one of them does not name has its ``former`` value.
        """
        changes = {
            each.name: each.former
            for each in self.definition.options
            if each.former not in (None, self.settings.get(each.name))
            and any(each.name not in names for names in named)
        }
        if not changes:
            return self
        shown = listing(f"{name}={value!r}" for name, value in changes.items())
        warn(
            f"The {noun} was begun by a release that always did as {shown} does, so it goes on that way. "
            "For today's default, give another folder."
        )
        with silence():
            keywords = self.keywords(changes) | changes | {self.definition.table: self.table}
            former: Prepared = self.kind(**keywords)._prepared
        former.warnings = self.warnings
        return former

    def identity(self) -> Identity:
        """The options and the data as the user gave them, which no change to a kernel affects."""
        defaults = {each.name: each.unstated for each in self.definition.options if not each.table}
        options = {name: self.settings[name] for name in defaults}
        data: dict[str, Any] = {name: digest(self.rows[name]) for name in id_names(self.rows)}
        data |= {name: fingerprint(values) for name, values in self.given_data().items()}
        named = json.dumps(
            [x for x in options.values() if isinstance(x, Mapping)], ensure_ascii=False, default=str
        )
        named = " ".join(
            [named, self.settings["formula"], *(x for x in options.values() if isinstance(x, str))]
        )
        for prefix, frame in {
            "": self.frame,
            "sample ": None if self.table is self.frame else self.table,
        }.items():
            for name, column in () if frame is None else frame.items():
                if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", named):
                    data[f"{prefix}column {name}"] = digest(column)
        former = {name: fingerprint(values) for name, values in self.arrays.items() if np.ndim(values)}
        return Identity({"model": self.kind.__name__, **options}, data, defaults, former)

    def __repr__(self) -> str:
        return f"{self.kind.__name__}({self.settings['formula']!r}, {len(self.rows):,} rows)"
