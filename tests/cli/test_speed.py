"""``sae-jax speed``."""

import pandas as pd
import pytest
import typer

import sae_jax as sae
from sae_jax import cli
from sae_jax.models.registry import MODELS

SPEED = ["speed", "fay-herriot", "milk.csv", "--area", "area", "--se", "se", "--formula", "direct ~ 1"]


@pytest.fixture
def run(invoke, monkeypatch):
    monkeypatch.setattr(cli.speed, "start", lambda: None)
    for name in ("milk.csv", "speed.csv"):
        sae.datasets.milk().to_csv(name, index=False)
    return invoke


def test_it_prints_and_writes_the_comparison(run):
    options = ["--samplers", "gibbs,auto", "--dtype", "float32", "--device", "cpu", "--draws", "250"]
    with pytest.warns(sae.ConvergenceWarning, match="'gibbs'"):
        code, out, _ = run(*SPEED, *options, "--out", "new")
    table = pd.read_csv("new/speed.csv", index_col="sampler")
    assert code == 0 and list(table.index) == ["gibbs", "auto"] and set(table["dtype"]) == {"float32"}
    gibbs, auto = out.splitlines()[1:3]
    assert "NOT CONVERGED" in gibbs and f"{table.loc['gibbs', 'largest_gap']:.1f}" in gibbs.split()
    assert f"{table.loc['auto', 'ess_per_second']:,.0f}" in auto.split()
    assert "posterior means of auto" in out and "Wrote speed.csv to new" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*SPEED, "--samplers", "auto,stan"], "not 'stan'"),
        ([*SPEED, "--samplers", ""], "samplers is empty"),
        ([*SPEED, "--device", "abacus"], "device must be"),
        ([*SPEED, "--formula", "direct ~ I(open('ran', 'w').write('x'))"], "not allowed"),
        ([*SPEED[:2], "speed.csv", *SPEED[3:], "--out", "."], "would overwrite the input"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, message):
    code, out, error = run(*arguments)
    assert (code, out) == (2, "") and message in error


@pytest.mark.parametrize("definition", MODELS, ids=lambda each: each.name)
def test_it_takes_the_flags_of_every_model(definition):
    command = typer.main.get_command(cli.app).commands["speed"].commands[definition.name]
    wanted = {option.name for option in (*definition.options, *definition.further_flags)}
    assert wanted | {"data", "samplers", "device", "dtype"} <= {each.name for each in command.params}
