"""Whether two sampled fits, or a fit and a reference case, describe one posterior."""

import json

import numpy as np
import pandas as pd

import sae_jax as sae
from sae_jax.engine.diagnostics import rhat_and_bulk_ess


def _mean_and_error(values):
    return values.mean((0, 1)), values.std((0, 1)) / np.sqrt(rhat_and_bulk_ess(values)[1])


def agreement_scores(first, second):
    """z scores by name for the means and mean absolute deviations of two mappings of draws.

    Variances are compared on the log scale. Pass the result to `calibration.beyond_chance`.
    """
    scores = {}
    for name in first.keys() & second.keys():
        pair = [np.reshape(draws[name], (*draws[name].shape[:2], -1)) for draws in (first, second)]
        pair = [np.log(x) for x in pair] if name.endswith("_variance") else pair
        centre = pair[1].mean((0, 1))
        (a, error_a), (b, error_b) = (_mean_and_error(np.dstack([x, np.abs(x - centre)])) for x in pair)
        scores[name] = (a - b) / np.hypot(error_a, error_b)
    assert "theta" in scores
    return scores


def reference_case(shared, name):
    """The model of a case, and its description."""
    case = next(c for c in json.loads((shared / "reference/cases.json").read_text()) if c["name"] == name)
    options = dict(case["options"])
    options |= {key: shared / "data" / options[key] for key in ("population", "neighbours") if key in options}
    return getattr(sae, case["model"])(case["formula"], shared / "data" / case["data"], **options), case


def reference_faults(shared, case, fit):
    """What lies outside a case's tolerance, with its error."""
    expected = pd.read_csv(shared / "reference" / f"{case['name']}.csv", dtype={"area": str})
    keys = [key for key in ("area", "time", "indicator", "response") if key in expected]
    found = expected[keys].merge(fit.estimates.astype({"area": str}), how="left")
    sampled = case["call"] == "sample"
    errors = {
        "estimate": (found["estimate"] - expected["estimate"]) / expected["se" if sampled else "estimate"]
    }
    if "tolerance" in expected:
        gap = found["estimate"] - expected["estimate"]
        errors["estimate"] = gap / expected["tolerance"] * case["tolerance"]
    if "se_tolerance" in expected:
        errors["se"] = (found["se"] - expected["se"]) / expected["se_tolerance"] * case["tolerance"]
    elif "se" in expected:
        errors["se"] = found["se"] / expected["se"] - 1
    for name, value in case["parameters"].items():
        estimate = fit.parameters.loc[name, "estimate"]
        errors[name] = (estimate - value["mean"]) / value["sd"] if sampled else estimate / value - 1
    worst = {name: np.abs(np.asarray(error)).max() for name, error in errors.items()}
    return {name: error for name, error in worst.items() if not error <= case["tolerance"]}
