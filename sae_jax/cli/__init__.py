"""The command line. JAX and pandas are imported inside the commands, so that help is instant."""

import sys

import typer

from sae_jax.cli import adjust, cache, design_based, fit, ranks, report, speed, studies
from sae_jax.cli.session import start
from sae_jax.errors import InputError, OutOfMemoryError
from sae_jax.models.registry import MODELS
from sae_jax.version import __version__

app = typer.Typer(
    help="Small area estimation with fast, exact MCMC.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_models = typer.Typer(help="Fit a model to a file.", no_args_is_help=True)
_speeds = typer.Typer(help="Compare the samplers of a model on this machine.", no_args_is_help=True)
for _definition in MODELS:
    _models.command(_definition.name, help=_definition.summary)(fit.command(_definition))
    _speeds.command(_definition.name, help=_definition.summary)(speed.command(_definition))
app.add_typer(_models, name="fit")
app.add_typer(_speeds, name="speed")
app.command()(design_based.direct)
app.command()(design_based.greg)
app.command()(ranks.ranks)
app.command()(report.report)
app.command()(adjust.benchmark)
app.command()(adjust.rake)
app.command()(adjust.split)
app.command()(adjust.aggregate)
app.command()(studies.study)
app.command()(studies.merge)
app.command()(cache.cache)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sae-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    pass


@app.command()
def demo() -> None:
    """Fit the Fay-Herriot model to milk expenditure in 43 US areas."""
    start()
    from sae_jax.datasets import milk
    from sae_jax.models.fay_herriot.model import FayHerriot

    print("Milk expenditure in 43 US areas (Arora and Lahiri 1997)\n")
    print(FayHerriot("direct ~ C(major_area)", milk(), area="area", se="se").sample(seed=1).summary(None))


def main() -> None:
    """Run the command line. Bad input exits with 2 and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sae-jax")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OutOfMemoryError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
