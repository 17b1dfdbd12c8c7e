"""The reference and the twin both catch a sampler whose acceptance ratio lacks a term.

Calibration is shown to catch it in tests/kernels.
"""

from dataclasses import replace

import jax.numpy as jnp
import pytest

from sae_kernels.variances import conjugate, gibbs, log_linear, means
from tests.support.agreement import reference_case, reference_faults
from tests.support.twins import twin_faults

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")]


def renewed(monkeypatch, module, **changes):
    """A kernel that no compiled program stands for yet."""
    kernel = module.kernel
    monkeypatch.setattr(module, "kernel", replace(kernel, init=lambda *a: kernel.init(*a), **changes))


def without_the_log_normal_kernel(monkeypatch):
    def always(key, data, steps):
        cycle, (gamma, log_uniform, line) = gibbs.variates(key, data, steps)
        return cycle, (gamma, log_uniform - jnp.inf, line)

    renewed(monkeypatch, gibbs, variates=always)


def without_the_degrees_of_freedom(monkeypatch):
    density = log_linear._density
    monkeypatch.setattr(log_linear, "_density", lambda *a: density(*a[:-1], a[-1]._replace(degrees=0)))
    renewed(monkeypatch, log_linear)


def without_the_residuals(monkeypatch):
    deviance = means._deviance
    monkeypatch.setattr(means, "_deviance", lambda a, v, squares, mask: deviance(a, v, 0 * squares, mask))
    renewed(monkeypatch, conjugate)


@pytest.mark.parametrize(
    ("kind", "sampler", "damage"),
    [
        ("yllm", "gibbs", without_the_log_normal_kernel),
        ("yllm", "auto", without_the_degrees_of_freedom),
        ("stkm", "auto", without_the_residuals),
    ],
)
@pytest.mark.parametrize("check", ["twin", "reference"])
def test_a_broken_sampler_is_caught(request, monkeypatch, kind, sampler, damage, check):
    damage(monkeypatch)
    if check == "twin":
        assert twin_faults(kind, sampler)
    else:
        shared = request.getfixturevalue("shared")
        model, case = reference_case(shared, f"simulated-{kind}")
        assert reference_faults(shared, case, model.sample(sampler=sampler, draws=10_000))
