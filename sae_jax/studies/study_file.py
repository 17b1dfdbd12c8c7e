"""A study written in TOML. The file holds only names, numbers and checked formulas, so it cannot run code."""

import difflib
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sae_jax import datasets
from sae_jax.data.random_terms import grouping_columns
from sae_jax.data.safe_formula import check_formula_is_safe
from sae_jax.data.tables import as_frame, read_table
from sae_jax.design_based.estimators import response_formula
from sae_jax.errors import InputError, listing
from sae_jax.models import registry
from sae_jax.models.base import Model, prepared
from sae_jax.models.definition import Definition, formulas_in
from sae_jax.models.prepared import Prepared
from sae_jax.studies import greg
from sae_jax.studies.estimators import MCMC
from sae_jax.studies.scenarios import read_scenarios
from sae_jax.studies.variants import response_of

PAPERS = Path(__file__).parent / "papers"
#: The keywords of ``study`` that a file may hold.
_KEYS = """model parameters estimators replicates seed scenarios population sample_size strata clusters
    cluster_size size response mcmc batch_size max_memory device dtype""".split()  # noqa: SIM905


def read(file: str | Path) -> dict[str, Any]:
    """The keywords of ``sae.study``, from a path or from the name of a shipped study."""
    path = _locate(file)
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    try:
        return _keywords(content, path.parent)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from error


def _locate(file: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted(PAPERS.glob("*.toml"))}
    if (path := Path(file).expanduser()).is_file():
        return path
    if str(file) in shipped:
        return shipped[str(file)]
    hint = _hint(str(file), shipped)
    raise InputError(f"There is no study file {file}.{hint} The shipped studies are {listing(shipped)}.")


def _hint(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _check_keys(table: Any, known: Collection[str], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    for key in table:
        if key not in known:
            hint = " It belongs at the top, above the first [table]." if key in _KEYS else _hint(key, known)
            raise InputError(f"{where} has an unknown key {key!r}.{hint} It takes {listing(known, 30)}.")


def _keywords(content: dict[str, Any], base: Path) -> dict[str, Any]:
    if "model" not in content or not isinstance(content["model"], dict):
        raise InputError("a study needs a [model] table, with the model's name, formula and data.")
    _check_keys(content, _KEYS, "the file")
    _check_keys(content.get("mcmc", {}), MCMC, "[mcmc]")
    keywords = content | {"model": _model(content["model"], base, "[model]")}
    model = prepared(keywords["model"])
    if isinstance(estimators := content.get("estimators"), dict):
        keywords["estimators"] = {label: _estimator(own, model, base) for label, own in estimators.items()}
    elif isinstance(estimators, list):
        keywords["estimators"] = [_estimator(own, model, base) for own in estimators]
    if "population" in content:
        keywords["population"] = _population(content, model, base)
    return keywords


def _table(source: Any, base: Path, ids: list[Any]) -> Any:
    """From a path relative to the study file, a shipped data set's name, or a path with reading options."""
    if isinstance(source, str):
        if not (base / source).exists() and source in datasets.__all__:
            return getattr(datasets, source)()
        source = {"path": source}
    _check_keys(
        source, ("path", "encoding", "separator", "decimal", "sheet"), "a source of data that is not a name"
    )
    if "path" not in source or not all(isinstance(value, str) for value in source.values()):
        raise InputError(f"a source of data needs a path, and text for every value, not {source!r}.")
    dialect = dict(source)
    if not (path := base / Path(name := dialect.pop("path")).expanduser()).exists():
        raise InputError(
            f"there is no file {path}.{_hint(name, datasets.__all__)} Paths are relative to the study file. "
            f"The shipped data sets are {listing(datasets.__all__)}."
        )
    return read_table(path, text=[x for x in ids if isinstance(x, str)], **dialect) if dialect else path


def _check_formula(given: dict[str, Any]) -> None:
    if "formula" in given:
        if not isinstance(given["formula"], str):
            raise InputError(f"formula must be text such as 'direct ~ x', not {given['formula']!r}.")
        check_formula_is_safe(given["formula"])
    for formula in formulas_in(given) if "formulas" in given else ():
        check_formula_is_safe(formula)


def _options(
    given: dict[str, Any], definition: Definition, base: Path, inherited: dict[str, Any]
) -> dict[str, Any]:
    """A model's keywords, with the formula checked and the tables found."""
    _check_formula(given)
    ids = [(inherited | given).get(key) for key in definition.keys]
    ids += grouping_columns((inherited | given).get("formula", ""))
    tables = [definition.table, *(option.name for option in definition.options if option.table)]
    return given | {key: _table(given[key], base, ids) for key in tables if key in given}


def _model(table: dict[str, Any], base: Path, where: str) -> Model:
    given = dict(table)
    if not isinstance(name := given.pop("name", None), str):
        raise InputError(f'{where} needs the name of a model, such as name = "fay-herriot".')
    definition = registry.named(name)
    if "data" in given and definition.table not in given:
        given[definition.table] = given.pop("data")
    _check_keys(given, definition.keywords, where)
    if lacking := definition.lacking(given):
        raise InputError(f"{where} lacks {listing(lacking)}.")
    return definition.functions().model(**_options(given, definition, base, {}))


def _estimator(given: Any, model: Prepared, base: Path) -> Any:
    if not isinstance(given, dict):
        return given
    given, own = dict(given), given.get("model")
    if isinstance(own, dict):
        given["model"] = _model(own, base, "an estimator's model")
        model = prepared(given["model"])
    definition = registry.named(own) if isinstance(own, str) else model.definition
    fitting = [option.name for option in definition.fit_options]
    known = ["method", "label", "model", "model_options", "benchmark", *fitting, *greg.OPTIONS, *MCMC]
    _check_keys(given, known, "an estimator")
    _check_formula(given)
    if "model_options" in given:
        _check_keys(given["model_options"], definition.keywords, "model_options")
        given["model_options"] = _options(given["model_options"], definition, base, model.settings)
    return given


def _population(content: dict[str, Any], model: Prepared, base: Path) -> Any:
    """The units to sample from. A response that is none of their columns is a formula, and is checked."""
    ids = [
        *(model.settings.get(key) for key in model.definition.keys),
        content.get("strata"),
        content.get("clusters"),
        *(name for formula in formulas_in(model.settings) for name in grouping_columns(formula)),
    ]
    units = as_frame(_table(content["population"], base, ids), ids)
    scenarios = read_scenarios(content["scenarios"]).values() if "scenarios" in content else ()
    for response in [response_of(model), *(own.get("response") for own in (content, *scenarios))]:
        if (formula := response_formula(response, units)) is not None:
            check_formula_is_safe(formula)
    return units
