"""``sae-jax ranks``."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sae_jax.cli.output import check_destination, deliver_table
from sae_jax.cli.session import start

FILE = "ranks.csv"


def ranks(
    saved: Annotated[Path, Argument(metavar="FIT.nc", help="A fit sampled by MCMC.")],
    time: Annotated[str | None, Option(help="One period; by default each is ranked by itself.")] = None,
    indicator: Annotated[str | None, Option(help="Likewise, one indicator of a poverty map.")] = None,
    level: Annotated[float, Option(help="The probability of the rank intervals.")] = 0.95,
    top: Annotated[int | None, Option(help="Add the probability of being among this many largest.")] = None,
    bottom: Annotated[int | None, Option(help="Likewise, among this many smallest.")] = None,
    above: Annotated[float | None, Option(help="Add the probability of exceeding this value.")] = None,
    out: Annotated[Path | None, Option(help=f"A folder for {FILE}.")] = None,
) -> None:
    """Rank the areas of a saved fit (1 is the smallest), with triple-goal estimates."""
    check_destination(out, [saved], (FILE,))
    start()
    from sae_jax.analysis import ensemble
    from sae_jax.results import indicators
    from sae_jax.results.fit import load

    fit = indicators.some(load(saved), indicator)
    for message in fit.warnings:
        print(f"Warning from the fit: {message}", file=sys.stderr)
    table = ensemble.triple_goal(fit, time=time, level=level)
    table["constrained_bayes"] = ensemble.constrained_bayes(fit, time=time)["estimate"]
    for side, k in (("top", top), ("bottom", bottom)):
        if k is not None:
            found = ensemble.probability_top(fit, k, largest=side == "top", time=time)
            table[f"probability_{side}_{k}"] = found["probability"]
    if above is not None:
        found = ensemble.probability_above(fit, above, time=time)
        table[f"probability_above_{above:.15g}"] = found["probability"]
    deliver_table(table, table, out, FILE)
