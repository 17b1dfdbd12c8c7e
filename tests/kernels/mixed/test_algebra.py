"""The sparse algebra of spatial and multilevel effects, beside dense matrices."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from sae_jax.models.mixed.graphs import bym2_graph, sar_graph
from sae_kernels.core.coordinates import normalising
from sae_kernels.core.newton import derivatives
from sae_kernels.core.priors import VariancePrior
from sae_kernels.effects.bym2 import Bym2
from sae_kernels.effects.correlated import Correlated
from sae_kernels.effects.sar import Sar
from sae_kernels.mixed.gaussian import condition
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Placement, Rows
from sae_kernels.mixed.sites import Sites
from sae_kernels.mixed.structure import Form
from tests.support.maps import broken_pairs, icar_covariance, lattice_pairs, sar_covariance

RANDOM = np.random.default_rng(0)
MAPS = {
    "one pair": (np.array([[0, 1]]), 2),
    "an island and two components": (broken_pairs(23), 23),
    "many components": (np.vstack([lattice_pairs(1, 3) + 4 * i for i in range(12)]), 48),
    "shuffled lattice": (np.sort(RANDOM.permutation(99)[lattice_pairs(9, 11)]), 99),
    "wide blocks": (np.array([(0, i) for i in range(1, 110)]), 110),
}


def prior_of(kind, pairs, areas):
    if kind == "bym2":
        return Bym2(), bym2_graph(pairs, areas), {"spatial_share": 0.7}, icar_covariance(pairs, areas)
    return Sar(), sar_graph(pairs, areas), {"spatial_correlation": -0.6}, sar_covariance(pairs, areas, -0.6)


def field_of(effect, values, graph, weight):
    field, whitened = effect.field(values, graph, weight, np.eye(len(weight)) + 0 * weight)
    gain = field.log_determinant - effect.prior(values, graph).log_determinant
    return field.coloured(whitened), field.variances(), gain


@pytest.mark.parametrize("kind", ["bym2", "sar"])
@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("size", [0, 1e-12, 1, 1e6])
def test_a_field_has_its_dense_covariance_and_determinant(kind, name, size, x64):
    """The second half of the areas have no data, and with them whole components."""
    pairs, areas = MAPS[name]
    effect, graph, values, prior = prior_of(kind, pairs, areas)
    weight = size * np.linspace(1, 2, areas) * (np.arange(areas) <= areas // 2)
    grown = np.eye(areas) + prior * weight
    found = [field_of(effect, values, graph, weight)]
    if size == 1 and name in ("many components", "wide blocks"):
        found.append(jax.jit(field_of, static_argnums=0)(effect, values, graph, weight))
    for covariance, variances, gain in found:
        assert_allclose(covariance, np.linalg.solve(grown, prior), atol=1e-8)
        assert_allclose(variances, np.diag(covariance), atol=1e-10)
        assert gain == pytest.approx(np.linalg.slogdet(grown)[1], abs=1e-6)


@pytest.mark.parametrize("kind", [None, "bym2", "sar"])
def test_all_effects_have_their_dense_distribution(kind):
    """With slopes for areas and for one of two crossed groupings. Some areas have one record or none."""
    random, areas, count, pairs = np.random.default_rng(1), 14, 40, broken_pairs(14)
    area, first, second = (random.integers(0, n, count) for n in (areas - 2, 3, 4))
    design = np.column_stack([np.ones(count), random.normal(size=count)])
    weight, response = random.lognormal(size=count) * (np.arange(count) > 2), random.normal(size=count)
    effect, graph, values, field = prior_of(kind or "sar", pairs, areas)
    local, sloped = Correlated("area_variance", ("b",), ("c",)), Correlated("d", ("e",), ("f",))
    form = Form(areas, (local,), (1.0, 0.0), kind and effect, (sloped, Correlated("g")), (3, 5), True)
    values |= {
        "area_variance": 0.8,
        "b": 0.3,
        "c": -0.5,
        "d": 0.2,
        "e": 0.6,
        "f": 0.4,
        "g": 1.5,
        "unit_variance": 0.7,
    }
    placement = Placement(
        design, np.column_stack([2 * first, 2 * first + 1, 6 + second]), design[:, [0, 1, 0]]
    )
    rows, sites = Rows(design, area, placement), Sites(weight, response)
    problem = Problem(form, graph, rows, sites, None, None, {}, {}, 0.1, 1.0)
    given = condition(problem, sites.summary(rows, form), form.scales(values))

    def matrix(first, second, correlation):
        return np.array([[first, (cross := correlation * (first * second) ** 0.5)], [cross, second]])

    own, spatial = {None: (0.8, 0), "bym2": (0.24, 0.56), "sar": (0, 0.8)}[kind]
    prior = linalg.block_diag(
        np.kron(np.eye(areas), matrix(own, 0.3, -0.5)) + np.kron(spatial * field, np.diag([1, 0])),
        np.kron(np.eye(3), matrix(0.2, 0.6, 0.4)),
        1.5 * np.eye(5),
        10 * np.eye(2),
    )
    blocks = [linalg.khatri_rao(np.eye(n)[:, level], design.T).T for n, level in ((areas, area), (3, first))]
    whole, used = np.hstack([*blocks, np.eye(5)[second], design]), weight > 0
    variance = whole[used] @ prior @ whole[used].T + np.diag(0.7 / weight[used])
    gain = np.linalg.solve(variance, whole[used] @ prior).T
    mean, covariance = gain @ response[used], prior - gain @ whole[used] @ prior

    def flat(effects):
        return np.append(effects.local, effects.shared)

    root = np.array([flat(given.draw(normals)) - mean for normals in np.eye(given.size)])
    assert_allclose(flat(given.mean()), mean, atol=1e-9)
    assert_allclose(root.T @ root, covariance, atol=1e-9)
    assert_allclose(rows.variances(given.covariance()), np.diag(whole @ covariance @ whole.T), atol=1e-9)
    assert given.quadratic == pytest.approx(response[used] @ np.linalg.solve(variance, response[used]))
    constant = (
        np.log(weight[used]).sum()
        + 2 * np.log(0.1)
        + (effect.prior(values, graph).log_determinant if kind else 0)
    )
    assert given.log_determinant == pytest.approx(np.linalg.slogdet(variance)[1] + constant)


def test_all_correlation_matrices_are_equally_likely():
    """The prior of the free values is then their Jacobian, up to a constant."""
    names = tuple(f"r{i}{j}" for i, j in itertools.combinations(range(4), 2))
    effect, gaps = Correlated("a", ("b", "c", "d"), names), []
    for point in np.random.default_rng(2).normal(size=(4, 6)):

        def free(values):
            return dict.fromkeys("abcd", np.float64(0)) | dict(zip(names, values, strict=True))

        slopes = derivatives(
            lambda x: np.array([effect.constrain(free(x))[name] for name in names]), point
        ).gradient
        assert np.isfinite(effect.root(effect.constrain(free(point)))).all()
        gaps.append(effect.log_prior(free(point), VariancePrior()) - np.linalg.slogdet(slopes)[1])
    assert np.ptp(gaps) < 1e-4


def test_coordinates_make_a_long_tail_about_normal():
    """Of the log of a χ² on one degree of freedom, beside a normal value that depends on it."""

    def log_density(point):
        return point[0] / 2 - np.exp(point[0]) / 2 - (point[1] - np.tanh(point[0])) ** 2 / 2

    coordinates = normalising(
        lambda points: np.array([log_density(x) for x in points]),
        np.zeros(2),
        derivatives(log_density, np.zeros(2)).hessian,
    )
    zeta = np.random.default_rng(3).standard_t(5, (40_000, 2))
    points, jacobian = coordinates.place(zeta)
    weights = np.exp(log_density(np.minimum(points, 50).T) + jacobian + 3 * np.log1p(zeta**2 / 5).sum(1))
    assert weights.sum() ** 2 / (weights**2).sum() > 0.8 * len(zeta)
    assert np.average(points[:, 0], weights=weights) == pytest.approx(-1.2704, abs=0.04)
