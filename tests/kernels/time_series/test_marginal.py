"""With the effects integrated out, a panel's algebra is that of dense matrices, by either way to whiten."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from sae_kernels.core.priors import Prior
from sae_kernels.time_series.data import Data, Form, Survey
from sae_kernels.time_series.marginal import Band, Given, Normals, Panel

PERIODS, AREAS, RNG = 11, 3, np.random.default_rng(0)
SEEN = RNG.random((PERIODS, AREAS)) < 0.85
CORRELATION = linalg.toeplitz([1, 0.4, 0.2, *[0] * 8])
DIRECT, DESIGN, VARIANCE = (
    RNG.normal(size=SEEN.shape),
    RNG.normal(size=(2, *SEEN.shape)),
    RNG.uniform(0.2, 1, SEEN.shape),
)
FORMS = [
    Form("identity", "random", "local-linear", True, 4),
    Form("identity", "fixed", "local-linear", False, 3),
    Form("identity", "random", "ar1", False),
    Form("identity", "fixed", None, False),
]


def given(form, lags, parameters):
    data = Data(form, Survey(SEEN * DIRECT, SEEN, None, VARIANCE), DESIGN, 0 * DIRECT, Prior(), None)
    panel = Panel(data, Band(lags), np.linalg.cholesky(CORRELATION))
    return Given.at(parameters, panel.own_sites(), panel), panel


def dense(form, parameters):
    """Over all cells, area by area: the covariances of the effects and of the data, and the regressors."""
    roots = [effect.root(parameters, PERIODS) for effect in form.effects]
    effects = np.kron(np.eye(AREAS), sum((root @ root.T for root in roots), np.zeros(CORRELATION.shape)))
    errors = linalg.block_diag(*(np.outer(own, own) ** 0.5 * CORRELATION for own in VARIANCE.T))
    columns = np.hstack([DESIGN.T.reshape(-1, 2), np.kron(np.eye(AREAS), form.flat(PERIODS))])
    return effects, (effects + errors)[np.ix_(*[SEEN.T.ravel()] * 2)], columns


def values(form, seed):
    return dict(zip(form.parameters, np.random.default_rng(seed).uniform(0.05, 0.9, 9), strict=False))


@pytest.mark.parametrize("lags", [2, 17], ids=["filter", "dense"])
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_likelihood_of_the_parameters(form, lags):
    gaps, y = [], DIRECT.T[SEEN.T]
    for parameters in (values(form, seed) for seed in range(3)):
        _, whole, columns = dense(form, parameters)
        x = columns[SEEN.T.ravel()]
        information = x.T @ np.linalg.solve(whole, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(whole, y))
        density, mean, root = given(form, lags, parameters)[0].marginal
        assert mean == pytest.approx(beta[:2]) and root.T @ root == pytest.approx(
            np.linalg.inv(information)[:2, :2]
        )
        gaps.append(
            density
            - stats.multivariate_normal.logpdf(y, x @ beta, whole)
            + np.linalg.slogdet(information)[1] / 2
        )
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("lags", [2, 17], ids=["filter", "dense"])
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_draws_have_the_mean_and_the_covariance_of_the_posterior(form, lags):
    parameters, seen = values(form, 0), SEEN.T.ravel()
    found, panel = given(form, lags, parameters)
    widths = [effect.root(parameters, PERIODS).shape[1] for effect in form.effects]

    def eta(normals):
        *own, errors = np.split(normals[2:].reshape(-1, AREAS), np.cumsum(widths, dtype=int))
        return found.draw(
            found.marginal.draw(normals[:2]), Normals(tuple(own), errors), panel.own_sites(), panel
        )[0].T.ravel()

    axes = np.eye(2 + (sum(widths) + PERIODS) * AREAS)
    mean = eta(0 * axes[0])
    root = np.array([eta(axis) - mean for axis in axes])

    effects, whole, columns = dense(form, parameters)
    gain = np.linalg.solve(whole, effects[seen]).T
    left, weighted = columns - gain @ columns[seen], np.linalg.solve(whole, columns[seen])
    of_beta = np.linalg.inv(columns[seen].T @ weighted)
    assert mean == pytest.approx((gain + left @ of_beta @ weighted.T) @ DIRECT.T[SEEN.T])
    assert root.T @ root == pytest.approx(effects - gain @ effects[seen] + left @ of_beta @ left.T, abs=1e-9)


def test_the_filter_gives_the_same_in_jax(x64):
    parameters = values(FORMS[0], 0)
    found, panel = given(FORMS[0], 2, parameters)
    again = jax.jit(lambda own, panel: Given.at(own, panel.own_sites(), panel).marginal)(parameters, panel)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-12), found.marginal, again)
