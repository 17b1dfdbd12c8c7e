"""``sae-jax speed NAME``: a command for each model, which compares its samplers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import Signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sae_jax.cli.groups import Dialect, Seed
from sae_jax.cli.models import build, check_area, input_files, model_parameters, parameter
from sae_jax.cli.output import check_destination, say_written
from sae_jax.cli.session import start
from sae_jax.cli.signatures import given, with_groups
from sae_jax.models.definition import Definition

FILE = "speed.csv"
_LEGEND = """\
ESS/s is the smallest bulk ESS of any area or parameter, per second: higher is faster.
Seconds include warm-up and leave out compiling. The gap is the largest difference from the
posterior means of {reference}, in Monte Carlo standard errors: chance alone gives 2 to 4.
The samplers ran on the {device}."""
_compared = partial(Option, rich_help_panel="Comparison")


@dataclass
class Comparison:
    samplers: Annotated[
        str | None, _compared(help="Any of auto,gibbs,nuts,blackjax; by default all that the model has.")
    ] = None
    device: Annotated[str | None, _compared(help="cpu, gpu or tpu.")] = None
    dtype: Annotated[str | None, _compared(help="float64 or float32; NUTS stays in float64.")] = None
    chains: Annotated[int | None, _compared(help="Chains of each sampler (4).")] = None
    draws: Annotated[int | None, _compared(help="Draws in each chain (2500).")] = None
    warmup: Annotated[int | None, _compared(help="Steps to discard first; each sampler's own if unset.")] = (
        None
    )
    target_acceptance: Annotated[float | None, _compared(help="What NUTS adapts its steps to (0.8).")] = None
    progress: Annotated[bool | None, _compared(help="Show a bar; by default on a terminal.")] = None


def command(definition: Definition) -> Callable[..., None]:
    def speed(**values: Any) -> None:
        _speed(definition, **values)

    speed.__signature__ = Signature(  # type: ignore[attr-defined]
        [
            *model_parameters(definition),
            parameter("seed", Seed, 0),
            parameter("comparison", Comparison),
            parameter("dialect", Dialect),
            parameter("out", Annotated[Path | None, Option(help=f"A folder for {FILE}.")], None),
        ]
    )
    return with_groups(speed)


def _speed(
    definition: Definition,
    data: Path,
    seed: int,
    comparison: Comparison,
    dialect: Dialect,
    out: Path | None,
    **values: Any,
) -> None:
    flags = {name: value for name, value in values.items() if value is not None}
    check_area(definition, flags)
    check_destination(out, input_files(data, flags), (FILE,))
    start()
    from sae_jax.interop.speed import compare_samplers, reference_among
    from sae_jax.results.files import write_csv

    options = given(comparison)
    if comparison.samplers is not None:
        options["samplers"] = comparison.samplers.replace(",", " ").split()
    table = compare_samplers(build(definition, data, flags, dialect), seed=seed, **options)
    if out is not None:
        write_csv(table.reset_index(), out / FILE)
    print(_text(table, reference_among(list(table.index))))
    say_written([FILE], out)


def _text(table: Any, reference: str) -> str:
    import pandas as pd

    shown = pd.DataFrame([_cells(row, reference) for row in table.itertuples()]).to_string(index=False)
    return f"{shown}\n\n{_LEGEND.format(reference=reference, device=table['device'].iloc[0].upper())}"


def _cells(row: Any, reference: str) -> dict[str, str]:
    faults = {"MEANS DIFFER": not row.agrees, "NOT CONVERGED": not row.converged, "DIVERGED": row.divergences}
    sound = "reference" if row.Index == reference else "agrees"
    return {
        "Sampler": row.Index,
        "Type": row.dtype,
        "ESS/s": f"{row.ess_per_second:,.{0 if row.ess_per_second >= 100 else 2}f}",
        "ESS": f"{row.ess:,.0f}",
        "Seconds": f"{row.seconds:.3f}",
        "Compiling": f"{row.compile_seconds:.1f}",
        "R-hat": f"{row.max_rhat:.3f}",
        "Gap": f"{row.largest_gap:.1f}",
        "Check": ", ".join(fault for fault, found in faults.items() if found) or sound,
    }
