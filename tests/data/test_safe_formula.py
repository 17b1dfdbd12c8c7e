import pytest

from sae_jax.data.formulas import build_design
from sae_jax.data.safe_formula import TRANSFORMS, check_formula_is_safe
from sae_jax.errors import InputError

ARGUMENTS = {
    **dict.fromkeys(["np.maximum", "np.minimum", "np.power", "poly"], "x, 2"),
    **dict.fromkeys(["bs", "cr", "cc"], "x, df=4"),
    "np.clip": "x, 0.2, 0.8",
    "np.where": "g == 'a', x, 0",
    "C": "k",
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_listed_transform_works(areas, labels, name):
    is_contrast = name.startswith("contr.") or (name[0].isupper() and len(name) > 1)
    formula = f"y ~ C(g, {name}())" if is_contrast else f"y ~ {name}({ARGUMENTS.get(name, 'x')})"
    check_formula_is_safe(formula)
    assert build_design(formula, areas, labels).matrix.shape[1] > 1


@pytest.mark.parametrize(
    "formula",
    [
        "log(y) ~ `tax rate` + sqrt(`tax rate`) + {x**2 / (1 + z)} - 1",
        "y ~ (x + z + n)**2 + x*g + I((x > 0.5) & (g == 'a')) + I(x**(1/3))",
        "y ~ C(g, contr.treatment(base='b'), levels=['c', 'b', 'a']) + C(k, contr.sum)",
        "y ~ " + " + ".join(["x:z", "n*k"] * 40),
    ],
)
def test_allowed(areas, labels, formula):
    check_formula_is_safe(formula)
    build_design(formula, areas, labels)


@pytest.mark.parametrize(
    "term",
    [
        *("print(x)", "{print(x)}", "I(`print`(x))", "I(x.real)", "np.load('a')", "I(x[0])", "Q('x')"),
        *("I([v for v in x])", "{(lambda: 1)()}", "I(f'{x}')", "I(__name__)", "{(a := x)}", "I(*x)"),
        *("np.log(x, z)", "np.log(x, out=z)", "center(x, _state=z)", "I('a' * 9)", "I([1] * 9)"),
        *("I(x**99)", "I(2**x)", "I((9**9)**9)", "I(1 << 99)", "np.power(x, 99)", "poly(x, 999)"),
        *("bs(x, df=9*999)", "center(g == 'a\"b')", "(x + z)**99", "*".join("abcdefghijklmnop")),
        "((a + b + c + d)**4)**4",
    ],
)
def test_refused(term):
    for formula in (f"y ~ {term}", f"{term} ~ x"):
        with pytest.raises(InputError):
            check_formula_is_safe(formula)


def test_nothing_is_evaluated(capsys):
    with pytest.raises(InputError, match="not allowed"):
        check_formula_is_safe("y ~ {print('ran')}")
    assert capsys.readouterr().out == ""
