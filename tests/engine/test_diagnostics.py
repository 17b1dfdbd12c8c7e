import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from sae_jax.engine import diagnostics
from sae_jax.engine.moments import Moments


def awkward_draws(chains, length):
    """Independent, slow, antithetic, tied, heavy-tailed, shifted and unequally spread columns."""
    z = np.random.default_rng(length).normal(size=(7, chains, length))
    chain = np.arange(chains)[:, None]
    slow, antithetic = lfilter([1], [1, -0.95], z[1]), lfilter([1], [1, 0.6], z[2])
    return np.stack(
        [z[0], slow, antithetic, (2 * z[3]).round(), z[4] / z[0], z[5] + chain, z[6] * 2**chain], -1
    )


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (3, 101), (2, 20), (1, 300)])
def test_the_figures_are_those_of_arviz(chains, length):
    import arviz as az

    draws = awkward_draws(chains, length)
    columns = list(draws.transpose(2, 0, 1))
    rhat, bulk = diagnostics.rhat_and_bulk_ess(draws)
    if chains > 1:  # ArviZ gives no R-hat for one chain
        np.testing.assert_allclose(rhat, [az.rhat(x) for x in columns], rtol=1e-9)
    np.testing.assert_allclose(bulk, [az.ess(x, method="bulk") for x in columns], rtol=1e-9)
    tails = [az.ess(x, method="tail", prob=(0.05, 0.95)) for x in columns]
    np.testing.assert_allclose(diagnostics.tail_ess(draws), tails, rtol=1e-9)


def test_chunks_keep_the_columns_in_order(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(2, 50, 30))
    whole = diagnostics.rhat_and_bulk_ess(draws)
    monkeypatch.setattr(diagnostics, "_CHUNK_VALUES", 1)
    np.testing.assert_allclose(diagnostics.rhat_and_bulk_ess(draws), whole)


def moments_of(draws):
    """Fed in uneven blocks, over a run that is doubled twice."""
    moments, position = Moments(len(draws), draws.shape[2]), 0
    for total in 100, 200, 400:
        moments.extend(total)
        for first in range(position, total, 37):
            moments.add(slice(None), first, draws[:, first : min(first + 37, total)])
        position = total
    return moments


@pytest.mark.parametrize("offset", [0, 1e8])
def test_running_moments_against_the_textbook_formulas(offset):
    x = awkward_draws(4, 400)
    moments = moments_of(x + offset)
    mean, deviation = moments.pooled()
    np.testing.assert_allclose(mean - offset, x.mean((0, 1)), atol=1e-7)
    np.testing.assert_allclose(deviation, x.std((0, 1), ddof=1), rtol=1e-7)

    halves = np.concatenate([x[:, :200], x[:, 200:]])
    within = halves.var(1, ddof=1).mean(0)
    split = np.sqrt((199 / 200 * within + halves.mean(1).var(0, ddof=1)) / within)
    np.testing.assert_allclose(moments.split_rhat(), split, rtol=1e-7)

    m, n = 4, 400
    for column, found in zip(x.transpose(2, 0, 1), moments.gelman_rubin(), strict=True):
        means, s2 = column.mean(1), column.var(1, ddof=1)
        w, b = s2.mean(), n * means.var(ddof=1)
        v = (n - 1) / n * w + (m + 1) / (m * n) * b
        covariance = np.cov(s2, means**2)[0, 1] - 2 * means.mean() * np.cov(s2, means)[0, 1]
        variance = (
            ((n - 1) / n) ** 2 * s2.var(ddof=1) / m
            + ((m + 1) / (m * n)) ** 2 * 2 * b**2 / (m - 1)
            + 2 * (m + 1) * (n - 1) / (m * n**2) * n / m * covariance
        )
        d = 2 * v**2 / variance
        assert found == pytest.approx(np.sqrt((d + 3) / (d + 1) * v / w), rel=1e-7)


def test_batch_ess_errs_on_the_low_side():
    x = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(4, 400, 300)), axis=1)
    ratio = moments_of(x).batch_ess() / (1600 / 3)
    assert np.quantile(ratio, 0.85) < 1
    assert np.median(ratio) > 0.5


@pytest.mark.parametrize(
    "change",
    [
        lambda z: 1e15 + 8 * z,
        lambda z: np.where(z > 0, 1 + 2.0**-52 * (50 * z).round(), z),
        lambda z: np.where(z > 1, 0.0, np.where(z < -1, -0.0, z)),
        lambda z: 1e-310 * z,
        lambda z: np.where(z > 2, np.inf, np.where(z < -2, -np.inf, z)),
        lambda z: np.exp(60 * z),
        lambda z: z.astype(np.float32),
        np.zeros_like,
    ],
    ids=["far", "last bits", "zeros", "subnormal", "infinite", "wide", "single", "constant"],
)
def test_ranks_are_exact_however_close_the_values(change):
    draws = change(np.random.default_rng(1).normal(size=(4, 64, 5)))
    ranks = stats.rankdata(draws.reshape(-1, 5), axis=0).reshape(draws.shape)
    expected = stats.norm.ppf((ranks - 3 / 8) / (256 + 1 / 4))
    np.testing.assert_allclose(diagnostics.normal_scores(draws), expected, atol=1e-12)
