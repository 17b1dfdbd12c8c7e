"""The survey's side of the parametric bootstrap: new area effects, a sample with them, and a fit to that."""

from typing import Any

import numpy as np

from sae_jax.data.households import ranking, scales_of
from sae_jax.engine.tasks import Arrays, Runner, Task
from sae_jax.models.poverty.prediction import SURVEYS, Bootstrap
from sae_jax.models.poverty.prepare import PreparedPovertyMap
from sae_kernels.poverty.worlds import Fitted

_REPLICATES = 8  # in a task


def refits(
    model: PreparedPovertyMap, fitted: Fitted, replicates: int, seed: int, runner: Runner
) -> Bootstrap:
    design, area = model.design.matrix[model.answered], model.records.area
    order = ranking(design, model.weights[model.answered], scales_of(design))
    place = np.argsort(
        order[np.argsort(area[order], kind="stable")]
    )  # whatever the order of the survey's rows
    centre, area_sd = design @ fitted.beta[0], model.data.units.scale * model.reml.fitted.area_variance**0.5

    def replicate(number: int) -> list[np.ndarray]:
        random = np.random.default_rng([SURVEYS, number, 0, seed])
        effect = area_sd * random.standard_normal((1, len(model.count)))
        values = centre + effect[0, area] + fitted.unit_sd[0] * random.standard_normal(len(area))[place]
        return [effect, *model.estimator.refitted(values, model.transform, model.limits, replicates)]

    def task(numbers: range) -> Task:
        def work(device: Any) -> Arrays:
            return dict(zip(names, map(np.vstack, zip(*map(replicate, numbers), strict=True)), strict=True))

        return Task(f"{SURVEYS}/{numbers.start}-{numbers.stop}", len(numbers), work)

    names = ["true_effect", *Fitted._fields]
    tasks = [task(range(replicates)[i : i + _REPLICATES]) for i in range(0, replicates, _REPLICATES)]
    found = list(runner.run("refits", tasks, fitted, "Refitting to simulated surveys"))
    effect, *others = (np.vstack([each[name] for each in found]) for name in names)
    return Bootstrap(effect, Fitted._make(others))
