import numpy as np
import pytest

from sae_jax.data.formulas import build_design
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError

FITTED = np.arange(12) < 10


@pytest.mark.parametrize("right", ["1", "x + g", "0 + x + z", "0 + x + g", "x + I(x + 1e-7*z)"])
def test_the_basis(areas, labels, right):
    design = build_design(f"y ~ {right}", areas, labels)
    basis = whiten(design, FITTED, labels)
    inside = basis.matrix[FITTED]
    np.testing.assert_allclose(inside.T @ inside / 10, np.eye(len(design.names)), atol=1e-13)
    np.testing.assert_allclose(design.matrix @ basis.to_coefficients, basis.matrix, atol=1e-7)
    np.testing.assert_allclose(basis.apply(design.matrix), basis.matrix, atol=1e-7)


@pytest.mark.parametrize("right", ["x + g", "0 + x + g"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (1e12, 1), (0, 1e-7), (0, 1e9)])
def test_units_do_not_matter(areas, labels, right, shift, scale):
    def least_squares(x):
        design = build_design(f"y ~ {right}", areas.assign(x=x), labels)
        basis = whiten(design, FITTED, labels)
        b = basis.matrix[FITTED].T @ design.response[FITTED] / 10
        return basis.apply(design.matrix) @ b, (basis.to_coefficients @ b)[design.names.index("x")]

    fitted, slope = least_squares(areas["n"] * scale + shift)
    expected, expected_slope = least_squares(areas["n"])
    np.testing.assert_allclose(fitted, expected, rtol=1e-11)
    np.testing.assert_allclose(slope * scale, expected_slope, rtol=1e-11)


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda d: 2 * d["x"], "'x', 'w' are"),
        (lambda d: 1e-7 * d["x"] - 3e-7 * d["z"], "'x', 'z', 'w' are"),
        (lambda d: 1 - d["x"], "'Intercept', 'x', 'w' are"),
        (lambda d: d["x"] + 1e9, "'Intercept', 'x', 'w' are"),
        (lambda d: 0.1, "'Intercept', 'w' are"),
        (lambda d: ~FITTED, "'w' of the design are 0"),
    ],
)
def test_collinear_columns_are_named(areas, labels, make, names):
    design = build_design("y ~ x + z + n + w", areas.assign(w=make), labels)
    with pytest.raises(InputError, match=rf"(covariates|Column\(s\)) {names}"):
        whiten(design, FITTED, labels)


@pytest.mark.parametrize("level", ["Z", "zz"])  # the first sorts first, and is the reference level
def test_a_level_outside_the_fit(areas, labels, level):
    areas.loc[11, "g"] = level
    with pytest.raises(InputError, match=rf"C\(g\).*'{level}' only for area\(s\) 112"):
        whiten(build_design("y ~ C(g)", areas, labels), FITTED, labels)


def test_too_few_rows_or_columns(areas, labels):
    with pytest.raises(InputError, match="Too few areas: 2"):
        whiten(build_design("y ~ x + z", areas, labels), labels < 103, labels)
    with pytest.raises(InputError, match="no terms"):
        whiten(build_design("y ~ 0", areas, labels), FITTED, labels)
