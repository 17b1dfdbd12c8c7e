"""The indicators, their linearisation and the work on tiles, against their definitions."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sae_kernels.poverty import indicators, influence, tiles
from sae_kernels.poverty.transforms import Transform
from sae_kernels.poverty.worlds import Worlds
from tests.support.households import LINE, NAMES, by_definition
from tests.support.lowering import faults

RNG = np.random.default_rng(0)
CASES = [
    ("log", Transform(0.0, 0.0), 3.0, 0.5),
    ("log", Transform(0.0, 20.0), 3.6, 0.3),
    ("none", Transform(0.0, 0.0), 20.0, 8.0),
    ("box-cox", Transform(0.4, 2.0), 5.5, 1.5),
    ("box-cox", Transform(-0.3, 0.0), 1.9, 0.2),
]


@pytest.mark.parametrize("n", [1, 2, 6, 11, 47, 1001])
def test_equal_weights_give_the_usual_figures(n):
    y = np.random.default_rng(n).lognormal(3, 0.6, (5, n))
    assert list(indicators.NAMES) == NAMES
    assert_allclose(indicators.of_area(y[0], np.full(n, 0.3), LINE), by_definition(y[0]), atol=1e-12)
    expected, single = by_definition(y)[:, 4:], 2e-7 * (n > 256)
    assert_allclose(indicators.ordered(y.copy(), np.ones(n)), expected, rtol=1e-12 + single, atol=1e-12)


def test_incomes_that_hardly_vary_are_sorted_in_double_precision():
    y = 1e9 + RNG.normal(size=(3, 500))
    assert_allclose(
        indicators.ordered(y.copy(), np.ones(500))[:, 2:] - 1e9, by_definition(y)[:, 6:] - 1e9, atol=1e-6
    )


def test_incomes_at_a_bound_are_all_on_one_side_of_a_quintile():
    y = RNG.lognormal(3, 0.6, (4, 50)).clip(15, 30)
    assert_allclose(indicators.ordered(y.copy(), np.ones(50)), by_definition(y)[:, 4:])


def test_weights_count_as_people():
    y, w = RNG.lognormal(3, 0.6, 3000), RNG.integers(1, 7, 3000)
    y *= w**-0.5
    found, repeated = indicators.of_area(y, 1.0 * w, LINE), by_definition(np.repeat(y, w))
    assert_allclose(found[:5], repeated[:5])
    assert_allclose(found[5:], repeated[5:], rtol=3e-3)  # one household's width
    assert found[4] == pytest.approx(w @ abs(y - y[:, None]) @ w / (2 * w.sum() * (w @ y)))
    assert_allclose(indicators.ordered(y[None].copy(), 1.0 * w)[0], found[4:])


def test_the_order_of_equal_incomes_changes_nothing():
    y, w, order = RNG.integers(10, 20, 60) * 1.0, RNG.uniform(1, 9, 60), RNG.permutation(60)
    assert_allclose(indicators.of_area(y, w, LINE), indicators.of_area(y[order], w[order], LINE))


@pytest.mark.parametrize(("n", "tolerance"), [(400, 0.1), (30, 0.3)])
def test_linearised_errors_are_those_of_repeated_samples(n, tolerance):
    rng = np.random.default_rng(1)
    w = rng.uniform(1, 4, n)
    found = [influence.linearised(y, w, LINE) for y in rng.lognormal(3, 0.5, (1500, n))]
    errors = np.sqrt([((z * w / w.sum()) ** 2).sum(1) * n / (n - 1) for _, z in found])
    assert_allclose(np.sqrt((errors**2).mean(0)), np.std([x for x, _ in found], axis=0), rtol=tolerance)


@pytest.mark.parametrize("power", [-1, -1e-9, 0, 0.5, 2])
def test_box_cox_and_its_inverse(power):
    y, transform = RNG.lognormal(3, 1, 50), Transform(power, 2.0)
    values = transform.forward("box-cox", y)
    assert_allclose(values, special.boxcox(y + 2, power), rtol=1e-6)
    assert_allclose(transform.inverse("box-cox", values, 1e9), y, rtol=1e-7)
    slope = (transform.forward("box-cox", y + 1e-4) - transform.forward("box-cox", y - 1e-4)) / 2e-4
    assert_allclose(transform.log_slope("box-cox", y), np.log(slope), atol=1e-5)


@np.errstate(divide="ignore")
def test_values_that_box_cox_cannot_reach_get_its_bounds():
    assert Transform(0.5, 2.0).inverse("box-cox", np.array(-5.0), 100) == -2
    assert Transform(-0.5, 2.0).inverse("box-cox", np.array([1.99, 5.0]), 100).tolist() == [100, 100]


def tile_and_worlds(transform, centre, sd, p=8):
    rng = np.random.default_rng(2)
    tile = tiles.Tile(rng.normal(size=(p, tiles.HOUSEHOLDS)), rng.uniform(0, 2, tiles.HOUSEHOLDS))
    beta, shape = rng.normal(0, sd / p, (tiles.WORLDS, p)), (tiles.WORLDS, tiles.STRIPS)
    worlds = Worlds.of(beta, transform, rng.normal(centre, sd / 3, shape), sd * rng.uniform(0.8, 1.2, shape))
    return (
        tile,
        worlds,
        beta @ tile.design + worlds.effect.repeat(tiles.STRIP, 1),
        worlds.sd.repeat(tiles.STRIP, 1),
    )


@pytest.mark.parametrize(("family", "transform", "centre", "sd"), CASES)
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_closed_forms_are_integrals(family, transform, centre, sd, x64):
    tile, worlds, centres, sds = tile_and_worlds(transform, centre, sd)
    names, threshold = tiles.CLOSED[family], worlds.transform.forward(family, np.array(LINE))
    found = jax.jit(tiles.expected, static_argnums=(0, 1))(family, len(names), tile, worlds, LINE, threshold)
    (nodes, weights), expected = np.polynomial.legendre.leggauss(80), dict.fromkeys(names, 0)
    centres, sds = centres[3, : tiles.STRIP, None], sds[3, 0]
    limit = (threshold[0, 0] - centres) / sds
    for low, high in ((-10, limit), (limit, 10)):
        z = low + (high - low) * (nodes + 1) / 2
        y, mass = (
            transform.inverse(family, centres + sds * z, 1e9),
            stats.norm.pdf(z) * weights * (high - low) / 2,
        )
        fgt = [(y < LINE) * (1 - y / LINE) ** power for power in range(3)]
        for name, term in zip(NAMES, [y, *fgt], strict=False):
            if name in names:
                expected[name] += tile.weights[: tiles.STRIP] @ (term * mass).sum(1)
    assert_allclose([sums[3, 0] for sums in found], list(expected.values()), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "transform", "centre", "sd", "p"), [*((*x, 8) for x in CASES[1:]), (*CASES[1], 40)]
)
def test_simulated_incomes_follow_the_model(family, transform, centre, sd, p, x64):
    tile, worlds, centres, sds = tile_and_worlds(transform, centre, sd, p)
    run = jax.jit(tiles.realised, static_argnums=(0, 1, 2))
    sums, y = jax.device_get(run(family, 4, True, tile, worlds, np.array([LINE, 1e30]), np.uint32([1, 2])))
    with np.errstate(divide="ignore"):
        z = (transform.forward(family, y) - centres) / sds
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(z) - np.eye(len(z))).max() < 0.05
    terms = [y, *((y < LINE) * (1 - y / LINE) ** power for power in range(3))]
    assert_allclose(
        sums, (np.array(terms) * tile.weights).reshape(4, len(y), -1, tiles.STRIP).sum(-1), atol=1e-12
    )


@pytest.mark.parametrize(("family", "transform", "centre", "sd"), CASES[1:4])
def test_the_tiles_lower_for_cuda(family, transform, centre, sd, x64):
    tile, worlds, *_ = tile_and_worlds(transform, centre, sd)
    simulate = functools.partial(tiles.realised, family, 4, True)
    assert not faults(simulate, tile, worlds, np.array([LINE, 1e9]), np.uint32([1, 2]))
    closed = functools.partial(tiles.expected, family, len(tiles.CLOSED[family]))
    assert not faults(closed, tile, worlds, np.array(LINE), worlds.shift)
