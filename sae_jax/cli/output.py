"""What a command prints and writes."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sae_jax.cli.groups import Output
from sae_jax.errors import InputError

if TYPE_CHECKING:
    from sae_jax.report.subjects import Subject
    from sae_jax.results.fit import Fit

DOCUMENTS = ("report.html", "results.xlsx")
FILES = ("estimates.csv", "parameters.csv", "fit.nc")


def check_destination(
    folder: Path | None, inputs: list[Path], names: tuple[str, ...] = FILES + DOCUMENTS
) -> None:
    """Refuse, before any work, a folder that cannot be one or that would overwrite an input."""
    if folder is None:
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"--out {folder} must be a folder, but {nearest} is a file.")
    for target in (folder / name for name in names):
        if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
            raise InputError(f"--out {folder} would overwrite the input {target}: choose another folder.")


def write_documents(subject: "Subject", output: Output, title: str | None = None) -> list[str]:
    """Write the report and the workbook if they are wanted, and return their names."""
    if output.out is None:
        return []
    page, book = (output.out / name for name in DOCUMENTS)
    if output.report:
        from sae_jax.report.page import write_report

        write_report(subject, page, title=title, boundaries=output.boundaries, on=output.boundary_id)
    if output.excel:
        from sae_jax.report.excel import write_excel

        write_excel(subject, book)
    return [name for name, wanted in zip(DOCUMENTS, (output.report, output.excel), strict=True) if wanted]


def say_written(names: list[str], out: Path | None) -> None:
    nothing = "Nothing was saved: give --out FOLDER to keep the results."
    print(f"\nWrote {', '.join(names)} to {out}" if out else f"\n{nothing}")


def deliver_table(table: Any, shown: Any, out: Path | None, name: str, **style: Any) -> None:
    from sae_jax.results.files import write_csv

    if out is not None:
        write_csv(table, out / name)
    print(shown.to_string(index=False, max_rows=60, float_format="{:.6g}".format, **style))
    say_written([name], out)


def deliver(fit: "Fit", output: Output) -> None:
    from sae_jax.results.files import write_csv
    from sae_jax.results.fit import Fit

    if output.out is not None:
        estimates, parameters, saved = (output.out / name for name in FILES)
        fit.save(saved)
        write_csv(fit.estimates, estimates)
        table = fit.parameters if fit.tests is None else fit.parameters.join(fit.tests)
        write_csv(table.reset_index(), parameters)
    # On a terminal the warnings are on the screen already; a file of the output must hold them too.
    print(Fit(replace(fit._record, warnings=())) if sys.stdout.isatty() and sys.stderr.isatty() else fit)
    say_written([*FILES, *write_documents(fit, output)], output.out)
