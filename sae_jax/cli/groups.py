"""The options that commands share, in groups."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from sae_jax.errors import InputError

_file = partial(Option, rich_help_panel="Reading the file")
_mcmc = partial(Option, rich_help_panel="MCMC")
_output = partial(Option, rich_help_panel="Output")


@dataclass
class Dialect:
    encoding: Annotated[str | None, _file(help="Such as cp1252. Found from the file if unset.")] = None
    separator: Annotated[str | None, _file(help="The character between columns.")] = None
    decimal: Annotated[str | None, _file(help="The decimal mark: '.' or ','.")] = None
    sheet: Annotated[str | None, _file(help="A workbook's sheet: its name, or position from 1.")] = None

    def read(self, path: Path, ids: Iterable[str | None]) -> Any:
        from sae_jax.data.tables import read_table

        return read_table(path, text=filter(None, ids), **vars(self))


@dataclass
class Sampling:
    chains: Annotated[int | None, _mcmc(help="Chains (4).")] = None
    draws: Annotated[int | None, _mcmc(help="Draws in each chain; until they agree if unset.")] = None
    warmup: Annotated[int | None, _mcmc(help="Steps to discard first.")] = None
    sampler: Annotated[str | None, _mcmc(help="auto, gibbs (the paper's own) or nuts.")] = None
    thin: Annotated[int | None, _mcmc(help="Steps for each draw (1).")] = None
    max_rhat: Annotated[float | None, _mcmc(help="The largest R-hat that passes (1.01).")] = None
    min_ess: Annotated[float | None, _mcmc(help="The smallest ESS that passes (1000).")] = None
    max_draws: Annotated[int | None, _mcmc(help="Give up at this many draws a chain (64000).")] = None
    max_memory: Annotated[str | None, _mcmc(help="Thin the draws past this size (1.5GB).")] = None
    dtype: Annotated[str | None, _mcmc(help="float64 or float32.")] = None
    device: Annotated[str | None, _mcmc(help="cpu, gpu or tpu.")] = None
    progress: Annotated[bool | None, _mcmc(help="Show a bar; by default on a terminal.")] = None
    checkpoint: Annotated[Path | None, _mcmc(help="A folder to save progress in, and resume from.")] = None
    checkpoint_every: Annotated[float | None, _mcmc(help="Seconds between saves (60).")] = None


Report = Annotated[bool, _output(help="Write report.html to the --out folder.")]
Excel = Annotated[bool, _output("--excel", help="Also write results.xlsx.")]


@dataclass
class Output:
    out: Annotated[Path | None, _output(help="A folder for estimates.csv, parameters.csv and fit.nc.")] = None
    report: Report = True
    excel: Excel = False
    boundaries: Annotated[Path | None, _output(help="A file of shapes, for maps in the report.")] = None
    boundary_id: Annotated[str | None, _output(help="Its column of area ids.")] = None

    def __post_init__(self) -> None:
        if self.out is None and (self.excel or self.boundaries):
            raise InputError("--excel and --boundaries need --out FOLDER.")
        if self.boundaries is None:
            if self.boundary_id is not None:
                raise InputError("--boundary-id has no meaning without --boundaries.")
        elif not self.report:
            raise InputError("--boundaries has no meaning with --no-report.")
        elif not self.boundaries.exists():
            raise InputError(f"--boundaries {self.boundaries} does not exist.")


Seed = Annotated[int, Option(help="The same seed gives the same result.")]
