"""What a model makes of its input, without a fit."""

from sae_jax.analysis import likelihoods
from sae_jax.errors import collecting
from sae_jax.models.base import prepared
from sae_jax.models.likelihood import pointwise


def kernel_data(model, sampler="auto"):
    return prepared(model).job(sampler, "float64").data


def posterior_warnings(model, tails=False):
    """Those that `sample` gives before it starts; with `tails`, about missing moments too."""
    with collecting() as warnings:
        (prepared(model).check_sampling if tails else prepared(model).check_posterior)()
    return warnings


def pointwise_of(fit):
    """The log likelihood of each draw, computed afresh from the fit's arrays."""
    return pointwise(likelihoods.kind_of(fit._record), fit._record)
