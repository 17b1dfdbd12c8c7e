"""What the commands under ``sae-jax fit`` share. Each model's command has its own file."""

from typing import Any

from sae_jax.cli.groups import Dialect, Output, Sampling, Table
from sae_jax.cli.output import check_destination
from sae_jax.cli.session import start
from sae_jax.cli.signatures import given
from sae_jax.errors import InputError


def read(table: Table, dialect: Dialect, output: Output, *other_ids: str | None) -> Any:
    """Check the formula and the destination, then read the data."""
    start()
    from sae_jax.data.safe_formula import check_formula_is_safe
    from sae_jax.data.tables import read_table

    check_formula_is_safe(table.formula)
    check_destination(output.out, [table.data])
    ids = [name for name in (table.area, *other_ids) if name is not None]
    return read_table(table.data, text=ids, **given(dialect))


def estimate(model: Any, method: str, seed: int, sampling: Sampling, classical: dict[str, Any]) -> Any:
    """Sample or fit, and refuse the options of the other kind rather than ignore them."""
    unused = classical if method == "mcmc" else {k: v for k, v in given(sampling).items() if k != "progress"}
    if unused:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in unused)
        raise InputError(f"{flags} has no meaning with --method {method}.")
    if "replicates" in classical and classical.get("mse", "analytic") == "analytic":
        raise InputError("--replicates has no meaning without --mse bootstrap.")
    if method == "mcmc":
        return model.sample(seed=seed, **given(sampling))
    return model.fit(method, seed=seed, **classical)


def number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
