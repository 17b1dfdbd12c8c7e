"""The command that shows and clears the cache of compiled programs."""

from typing import Annotated

import typer

from sae_jax.engine import cache as programs
from sae_jax.errors import InputError


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Delete them. Fits will compile again.")] = False,
) -> None:
    """Show where compiled programs are kept, and how much room they take."""
    if (folder := programs.folder()) is None:
        print(f"The cache is turned off. To turn it on, name a folder in {programs.VARIABLE}.")
        return
    if clear:
        try:
            programs.clear(folder)
        except OSError as error:
            raise InputError(f"Could not clear {folder}: {error.strerror or error}.") from error
    sizes = [status.st_size for status in programs.entries(folder).values()]
    print(f"Folder:   {folder}")
    print(f"Programs: {len(sizes):,}, {sum(sizes) / 1e6:,.1f} MB of at most {programs.LIMIT / 1e6:,.0f} MB")
    if fault := programs.fault(folder):
        print(f"It is ignored, because {fault}. Delete it, or name another in {programs.VARIABLE}.")
    else:
        print(f"Set {programs.VARIABLE} to another folder to move it, or to 'off'.")
