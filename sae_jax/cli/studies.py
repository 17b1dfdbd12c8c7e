"""``sae-jax study`` and ``sae-jax merge``."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sae_jax.cli.groups import Excel, Output, Report
from sae_jax.cli.output import DOCUMENTS, check_destination, say_written, write_documents
from sae_jax.cli.session import start
from sae_jax.errors import InputError

if TYPE_CHECKING:
    from sae_jax.studies.result import Study

FILES = ("summary.csv", "by_area.csv", "by_period.csv", "efficiency.csv")


def _check_out(out: Path | None) -> None:
    """Tables are overwritten only in a study's own folder."""
    check_destination(out, [], FILES)
    if out is not None and not (out / "manifest.json").exists():
        for name in FILES + DOCUMENTS:
            if (out / name).exists():
                raise InputError(f"--out {out} would overwrite {name}: move it, or choose another folder.")


def _deliver(result: "Study", out: Path, output: Output) -> None:
    from sae_jax.results.files import write_csv

    tables = (result.summary.reset_index(), result.by_area, result.by_period, result.efficiency.reset_index())
    present = {name: table for name, table in zip(FILES, tables, strict=True) if table is not None}
    for name, table in present.items():
        write_csv(table, out / name)
    say_written([*present, *write_documents(result, output)], out)


def study(
    file: Annotated[str, Argument(help="A TOML study file, or the name of a shipped one, such as you-2022.")],
    out: Annotated[Path | None, Option(help="A folder for the results. A rerun resumes from it.")] = None,
    shard: Annotated[str | None, Option(help="Such as 3/16: run that slice only. Counts from 1.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    device: Annotated[str | None, Option(help="cpu, gpu or tpu, in place of the file's.")] = None,
    replicates: Annotated[int | None, Option(help="In place of the file's.")] = None,
    seed: Annotated[int | None, Option(help="In place of the file's.")] = None,
    progress: Annotated[bool | None, Option(help="Show a bar; by default on a terminal.")] = None,
    report: Report = True,
    excel: Excel = False,
) -> None:
    """Compare estimators on many simulated surveys."""
    if shard is not None and out is None:
        raise InputError("--shard needs --out, or there would be nothing to merge.")
    output = Output(out, report, excel)
    _check_out(out)
    start()
    from sae_jax.studies import cluster, definition, study_file

    overrides = {"device": device, "replicates": replicates, "seed": seed}
    keywords = study_file.read(file)
    keywords.update({name: value for name, value in overrides.items() if value is not None})
    with nullcontext() if scheduler is None else cluster.connect(scheduler) as client:
        result = definition.study(**keywords, out=out, shard=shard, client=client, progress=progress)
    print(result)
    if out is None:
        say_written([], out)
    elif shard is None or int(shard.partition("/")[2]) == 1:
        _deliver(result, out, output)
    else:
        print(f"\nWhen every shard has finished, run: sae-jax merge {out}")


def merge(
    folders: Annotated[list[Path], Argument(help="The folder of a study, or those of its shards.")],
    out: Annotated[Path | None, Option(help="A folder for the tables; the first one if unset.")] = None,
    partial: Annotated[bool, Option("--partial", help="Accept a study that is not finished.")] = False,
    report: Report = True,
    excel: Excel = False,
) -> None:
    """Join the shards of a study, and name any that are missing."""
    check_destination(out, [], FILES)
    start()
    from sae_jax.studies.merging import load_study

    result = load_study(folders, partial=partial)
    print(result)
    out = out or folders[0]
    _deliver(result, out, Output(out, report, excel))
