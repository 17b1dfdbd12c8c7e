import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from sae_jax.data.formulas import build_design
from sae_jax.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "right",
    [
        *("1", "z + x", "0 + x", "x - 1 + n", "z:x + n", "x*z*n", "(x + z + n)**2", "x/z", "flag + x:flag"),
        *("`tax rate` + x:`tax rate`", "log(`tax rate`)", "g", "0 + g", "C(k)*x", "2:x", "C(flag)"),
        *("center(x) + poly(z, 2)", "bs(x, df=4)", "C(g, contr.sum)", "Q('tax rate')"),
    ],
)
def test_agrees_with_formulaic(areas, labels, right):
    design = build_design(f"y ~ {right}", areas, labels)
    expected = model_matrix(f"y ~ {right}", areas).rhs
    assert design.names == tuple(expected.columns)
    assert list(design.terms.items()) == [
        (str(t), tuple(i)) for t, i in expected.model_spec.term_indices.items()
    ]
    np.testing.assert_array_equal(design.matrix, expected.to_numpy(dtype=float))
    np.testing.assert_array_equal(design.response, areas["y"])
    np.testing.assert_allclose(design.matrix_for(areas.iloc[4:6], labels[4:6]), design.matrix[4:6])


def test_traps_in_formulaic_are_avoided(areas, labels):
    areas = areas.assign(big=areas["n"] * 10**9, scale=areas["x"])
    design = build_design("y ~ 0 + exp(`x`) + exp10(z) + I(big**3) + scale", areas, labels)
    expected = [np.exp(areas["x"]), 10 ** areas["z"], (areas["n"] * 1e9) ** 3, areas["x"]]
    np.testing.assert_allclose(design.matrix.T, expected)
    assert design.variables == ("x", "z", "big", "scale")


@pytest.mark.parametrize(("left", "function"), [("y", float), ("log(y)", np.log), ("I(y > 0)", np.sign)])
def test_a_missing_response_keeps_its_row(areas, labels, left, function):
    frame = areas.assign(y=["..", *map(str, areas["y"][1:])])
    design = build_design(f"{left} ~ x", frame, labels)
    np.testing.assert_allclose(design.response, [np.nan, *map(function, areas["y"][1:])])
    assert (design.response_name, design.matrix.shape) == (left, (12, 2))


@pytest.mark.parametrize(
    ("formula", "name", "value"),
    [
        *(("y ~ x", "x", value) for value in (np.nan, np.inf, "..", "N", "0.5 est.")),
        *((formula, "x", 0.0) for formula in ("y ~ log(x)", "y ~ I(1/x)", "log(x) ~ z")),
        *(("y ~ g", "g", value) for value in (None, "", "..")),
        ("sqrt(y) ~ x", "y", -1.0),
        ("y ~ x", "y", np.inf),
        ("y ~ C(k)", "k", "x"),
        ("y ~ scale(x)", "x", np.nan),
        ("y ~ C(g, levels=['a', 'b', 'c'])", "g", "d"),
    ],
)
def test_a_bad_cell_is_named(areas, labels, formula, name, value):
    frame = areas.assign(**{name: [*areas[name][:2], value, *areas[name][3:]]})
    with pytest.raises(InputError, match=rf"\b{name}\b.*area\(s\) 103\b[.,] [A-Za-z]"):
        build_design(formula, frame, labels)


def test_types_of_columns(areas, labels):
    frame = areas.assign(
        g=pd.Categorical(areas["g"], categories=["unused", "c", "b", "a"]),
        s=pd.array(["NA", "EU"] * 6, dtype="string"),
        code=["01", "02", "03", "NA"] * 3,
        x=areas["x"].astype(str),
        n=areas["n"].astype("Int64"),
    )
    with (
        pytest.warns(InputWarning, match="'code' has 'NA'"),
        pytest.warns(InputWarning, match="leading zeros"),
    ):
        names = build_design("y ~ g + s + code + x + n", frame, labels).names
    assert names[1:] == ("g[T.b]", "g[T.a]", "s[T.NA]", "code[T.02]", "code[T.03]", "code[T.NA]", "x", "n")


@pytest.mark.parametrize("term", ["g", "C(g)", "x:g"])
def test_new_rows_with_an_unseen_level(areas, labels, term):
    design = build_design(f"y ~ {term}", areas, labels)
    with pytest.raises(InputError, match=r"'q' for row\(s\) 102"):
        design.matrix_for(areas[:2].assign(g=["a", "q"]), labels[:2], noun="row")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ flg", "Did you mean 'flag'"),
        ("y ~ log(`tax rat`)", "Did you mean 'tax rate'"),
        ("y ~ labels", "'labels', which the data do not have"),
        ("y ~ nothing(x)", "cannot be evaluated"),
        ("y ~ I(g * 3)", "must hold numbers"),
        *((formula, "cannot be read") for formula in ("y ~ (x", "y ~ x +", "y ~ I(x +)", "y ~ tax rate")),
        *((formula, "no left side") for formula in ("x", "~ x", "")),
        ("y ~ x | g", "several parts"),
        ("y / n ~ x", "inside I"),
        ("C(g) ~ x", "one number"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(areas, labels, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, areas, labels)


@pytest.mark.parametrize("style", ["{},5", "{}%", "${},000"])
def test_formatted_numbers_do_not_become_levels(areas, labels, style):
    with pytest.raises(InputError, match="'k' has numbers written as text"):
        build_design("y ~ k", areas.assign(k=areas["k"].map(style.format)), labels)


@pytest.mark.parametrize("other", ["CAFÉ", "café ", "cafe\u0301"])
def test_levels_that_look_alike_warn(areas, labels, other):
    with pytest.warns(InputWarning, match="separate levels"):
        build_design("y ~ g", areas.assign(g=["café", other, "tea"] * 4), labels)


def test_new_rows_may_hold_levels_in_another_type(areas, labels):
    design = build_design("y ~ C(k) + g", areas, labels)
    other = areas.assign(k=areas["k"].astype(float), g=pd.Categorical(areas["g"], categories=list("cba")))
    np.testing.assert_array_equal(design.matrix_for(other, labels), design.matrix)
