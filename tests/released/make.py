"""Write the fixtures of a release, with that release on the path: python -m tests.released.make NAME.zip

Names of cases may follow, to write only those.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sae_jax as sae
from tests.released import cases


def invented_tables():
    rng, ids = np.random.default_rng(7), [f"A{i:02}" for i in range(16)]
    x, n, people = rng.normal(size=16), rng.integers(8, 60, 16), rng.integers(200, 900, 16)
    se = np.sqrt(30 / n * rng.chisquare(n - 1) / (n - 1))
    areas = pd.DataFrame({"area": ids, "region": ["north", "south"] * 8, "x": x, "n": n, "people": people})
    areas["y"], areas["se"] = 10 + 2 * x + rng.normal(0, np.hypot(1, se)), se
    areas["count"] = rng.poisson(people * np.exp(-3 + 0.3 * x + rng.normal(0, 0.3, 16))).astype(float)
    areas.loc[15, ["y", "se", "count"]] = np.nan

    panel = pd.DataFrame({"area": np.repeat(ids[:8], 4), "month": [f"2005-0{t}" for t in (1, 2, 3, 4)] * 8})
    panel["x"], panel["se"] = rng.normal(size=32), rng.uniform(0.004, 0.008, 32)
    rate = 0.08 * np.exp(0.1 * panel["x"] + rng.normal(0, 0.15, 8).repeat(4) + rng.normal(0, 0.1, 32))
    panel["y"] = rng.normal(rate, panel["se"])

    census = pd.DataFrame({"area": np.repeat(ids[:12], 40), "sex": rng.choice(["f", "m"], 480)})
    census["age"] = rng.integers(20, 60, 480) + np.arange(12).repeat(40)
    effect = rng.normal(size=12).repeat(40)
    census["income"] = 200 + 20 * census["age"] + 50 * (census["sex"] == "m") + rng.normal(90 * effect, 100)
    census["poor"] = (rng.logistic(size=480) < 2 - 0.05 * census["age"] - effect) * 1
    survey = census[:440].groupby("area").sample(14, random_state=1).assign(weight=rng.uniform(2, 4, 154))
    return {"areas": areas, "panel": panel, "census": census, "survey": survey}


def fit_named(folder, name):
    if name == "direct":
        return sae.as_fit(sae.direct("income", cases.table(folder, "survey"), area="area", weights="weight"))
    if name == "benchmarked":
        return sae.benchmark(fit_named(folder, "fay-herriot-mcmc"), 160.0)
    model, _, how = name.rpartition("-")
    built = cases.model(folder, model)
    return built.fit() if how == "fit" else built.sample(**cases.RUN | {"draws": 50})


def write_fit(fit, stem):
    """Beside the file, what the release itself said of the fit, in forms that need no sae-jax."""
    fit.save(f"{stem}.nc")
    frames = {"estimates": fit.estimates, "parameters": fit.parameters.reset_index(), "tests": fit.tests}
    about = {name: None if frame is None else frame.to_dict("list") for name, frame in frames.items()}
    about |= {"settings": fit.settings, "statistics": fit.statistics, "warnings": fit.warnings}
    about["converged"] = fit.convergence.converged
    about["draws"] = {name: [x.shape, x.mean(), x.std()] for name, x in (fit.draws or {}).items()}
    if fit.draws is not None and "adjustments" not in fit.settings:
        about["log_cpo"] = sae.checks.cpo(fit)["log_cpo"].tolist()
    Path(f"{stem}.json").write_text(json.dumps(about))


def write_checkpoint(model, folder):
    """What a run leaves if it is killed after its first piece of draws, and the result of the whole run."""
    fit = model.sample(**cases.RUN, checkpoint=folder, checkpoint_every=0)
    _, *later = sorted(folder.glob("checkpoint-0*.npz"))
    assert later
    for path in later:
        path.unlink()
    fit.estimates.to_csv(f"{folder}.csv", index=False)


def write_study(folder, name):
    """The first of two shards, its result, and the result of the whole study."""
    out = folder / "studies" / name
    cases.study(folder, name, out=out, shard="1/2").summary.to_csv(f"{out}-half.csv")
    cases.study(folder, name).summary.to_csv(f"{out}-whole.csv")


def main(target, only):
    def chosen(names):
        return [name for name in names if name in only or not only]

    if target.exists():
        raise SystemExit(f"{target} stands for files that users hold. Never write it again.")
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        (folder / "data").mkdir()
        for name, frame in invented_tables().items():
            frame.round(4).to_csv(folder / "data" / f"{name}.csv", index=False)
        for name in chosen(cases.FITS):
            write_fit(fit_named(folder, name), folder / "fits" / name)
        for name in chosen(cases.MODELS):
            write_checkpoint(cases.model(folder, name), folder / "checkpoints" / name)
        for name in chosen(cases.STUDIES):
            write_study(folder, name)
        shutil.make_archive(str(target.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
