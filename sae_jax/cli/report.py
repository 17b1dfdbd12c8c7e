"""``sae-jax report``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sae_jax.cli.groups import Output
from sae_jax.cli.output import DOCUMENTS, check_destination, write_documents
from sae_jax.cli.session import start
from sae_jax.errors import InputError


def report(
    saved: Annotated[list[Path], Argument(metavar="FIT.nc...", help="One saved fit, or several to compare.")],
    out: Annotated[Path, Option(help="A folder for report.html.")] = Path(),
    title: Annotated[str | None, Option(help="The heading of the report.")] = None,
    excel: Annotated[bool, Option("--excel", help="Also write results.xlsx.")] = False,
    boundaries: Annotated[Path | None, Option(help="A file of shapes, for maps of one fit.")] = None,
    boundary_id: Annotated[str | None, Option(help="Its column of area ids.")] = None,
) -> None:
    """Write the report of a saved fit, or a comparison of several."""
    output = Output(out, True, excel, boundaries, boundary_id)
    check_destination(out, saved, DOCUMENTS)
    if len(set(saved)) < len(saved):
        raise InputError("A fit is named twice: give each one once.")
    start()
    from sae_jax.results.fit import load

    names = [path.absolute().parent.name if path.stem == "fit" else path.stem for path in saved]
    if len(set(names)) < len(names):
        names = list(map(str, saved))
    fits = dict(zip(names, map(load, saved), strict=True))
    written = write_documents(fits if len(fits) > 1 else fits[names[0]], output, title)
    print(f"Wrote {', '.join(written)} to {out}")
