"""``sae-jax benchmark``, ``rake``, ``split`` and ``aggregate``: adjusting a saved fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sae_jax.cli.groups import Dialect, Output
from sae_jax.cli.output import check_destination, deliver
from sae_jax.cli.session import start
from sae_jax.cli.signatures import with_groups
from sae_jax.errors import InputError

Method = Annotated[str, Option(help="ratio, or additive for values of either sign.")]
Saved = Annotated[Path, Argument(help="A saved fit, such as results/fit.nc.")]
Data = Annotated[Path | None, Option(help="A table by area, for columns that the fit lacks.")]
Indicator = Annotated[list[str] | None, Option(help="Of a poverty map. Repeat the option for several.")]
_TARGETS = "a column for each key, named as in the data, and a column 'target'"


@dataclass
class Amounts:
    fit: Saved
    weights: Annotated[str | None, Option(help="The column that multiplies each estimate.")] = None
    offset: Annotated[float, Option(help="Taken off each estimate first: 1 for coverage factors.")] = 0.0
    data: Data = None
    indicator: Indicator = None


def _open(
    amounts: Amounts, files: list[Path], dialect: Dialect, output: Output
) -> tuple[Any, dict[str, Any]]:
    """The fit and the keywords that the commands share, once the destination is known to be safe."""
    check_destination(output.out, [amounts.fit, *files, *filter(None, [amounts.data])])
    start()
    from sae_jax.results.fit import load

    fit = load(amounts.fit)
    data = None if amounts.data is None else _read(amounts.data, dialect, _ids(fit))
    names = amounts.indicator or []
    indicator = names[0] if len(names) == 1 else names or None
    return fit, {"weights": amounts.weights, "offset": amounts.offset, "data": data, "indicator": indicator}


def _ids(fit: Any) -> list[str]:
    return ["area", "time", *filter(None, map(fit.settings.get, ("area", "time")))]


def _read(path: Path, dialect: Dialect, text: list[str]) -> Any:
    from sae_jax.data.tables import as_frame

    return as_frame(dialect.read(path, text), ids=text)


def _targets(path: Path, dialect: Dialect) -> Any:
    """Keys are read as text, so that codes such as 01 stay whole."""
    names = list(_read(path, dialect, []))
    names.remove("target" if "target" in names else names[-1])
    return _read(path, dialect, names)


@with_groups
def benchmark(
    *,
    amounts: Amounts,
    targets: Annotated[Path | None, Option(help=f"A table with {_TARGETS}.")] = None,
    total: Annotated[float | None, Option(help="One target for all areas, instead of --targets.")] = None,
    by: Annotated[
        list[str] | None, Option(help="The column of groups, if the table names it otherwise.")
    ] = None,
    method: Method = "ratio",
    dialect: Dialect,
    output: Output,
) -> None:
    """Make the weighted estimates of a saved fit add up to reliable totals."""
    if (targets is None) == (total is None):
        raise InputError("Give either --targets FILE or --total NUMBER.")
    fit, keywords = _open(amounts, [targets] if targets else [], dialect, output)
    from sae_jax.analysis import benchmarking

    goal = total if targets is None else _targets(targets, dialect)
    deliver(benchmarking.benchmark(fit, goal, by=by or None, method=method, **keywords), output)


@with_groups
def rake(
    *,
    amounts: Amounts,
    targets: Annotated[list[Path], Option(help=f"Once for each margin: a table with {_TARGETS}.")],
    method: Method = "ratio",
    max_iterations: Annotated[int, Option(help="Passes over the margins before giving up.")] = 1000,
    dialect: Dialect,
    output: Output,
) -> None:
    """Make a saved fit agree with several margins at once."""
    fit, keywords = _open(amounts, targets, dialect, output)
    from sae_jax.analysis import raking

    margins = [_targets(path, dialect) for path in targets]
    deliver(raking.rake(fit, margins, method=method, max_iterations=max_iterations, **keywords), output)


@with_groups
def split(
    *,
    amounts: Amounts,
    cells: Annotated[Path, Option(help="A table with a row for each finer cell of each area.")],
    by: Annotated[list[str], Option(help="Its column of keys. Repeat the option for several.")],
    shares: Annotated[str, Option(help="Its column to which the pieces are proportional.")],
    dialect: Dialect,
    output: Output,
) -> None:
    """Share the estimates of a saved fit among finer cells."""
    fit, keywords = _open(amounts, [cells], dialect, output)
    from sae_jax.analysis import splitting

    table = _read(cells, dialect, [*_ids(fit), *by])
    deliver(splitting.split(fit, table, by=by, shares=shares, **keywords), output)


@with_groups
def aggregate(
    *,
    fit: Saved,
    by: Annotated[
        list[str] | None, Option(help="The column of groups. Repeat the option for several.")
    ] = None,
    weights: Annotated[str | None, Option(help="The column of the areas' sizes.")] = None,
    average: Annotated[
        bool | None, Option("--average/--sum", help="Weighted means, or weighted sums.")
    ] = None,
    data: Data = None,
    indicator: Indicator = None,
    dialect: Dialect,
    output: Output,
) -> None:
    """Estimates for groups of a saved fit's areas, such as regions."""
    loaded, keywords = _open(Amounts(fit, weights, data=data, indicator=indicator), [], dialect, output)
    from sae_jax.analysis import aggregating

    del keywords["offset"]
    deliver(aggregating.aggregate(loaded, by or None, average=average, **keywords), output)
