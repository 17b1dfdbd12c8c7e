import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.data.levels import level_names
from sae_jax.data.random_terms import split_formula
from sae_jax.data.safe_formula import check_formula_is_safe


@pytest.mark.parametrize(
    ("formula", "fixed", "terms"),
    [
        ("y ~ x + (1|g)", "y ~ x", ["(1 | g)"]),
        ("y ~ (1 | g)", "y ~ 1", ["(1 | g)"]),
        ("y ~ (1 + x | `a b`) + x - 1", "y ~ x - 1", ["(1 + x | a b)"]),
        ("y ~ x + (0 + log(x) | a:b) + z", "y ~ x + z", ["(0 + log(x) | a:b)"]),
        ("y ~ x + (1 | a/b/c)", "y ~ x", ["(1 | a)", "(1 | a:b)", "(1 | a:b:c)"]),
        (
            "I(a | b) ~ I((x > 1) | (z == '+(1|g)')) + (1 | g)",
            "I(a | b) ~ I((x > 1) | (z == '+(1|g)'))",
            ["(1 | g)"],
        ),
        ("y ~ I(a | b) + `(c|d)`", "y ~ I(a | b) + `(c|d)`", []),
    ],
)
def test_terms_are_split_off(formula, fixed, terms):
    found = split_formula(formula)
    assert (found[0], list(map(str, found[1]))) == (fixed, terms)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (x || g)", r"\(0 \+ x \| group\)"),
        ("y ~ ( | g)", "must have the form"),
        ("y ~ (1 | a + b)", "two terms"),
        ("y ~ (1 | f(g))", "must come a column"),
        ("y ~ x + (1 + open(x) | g)", "not allowed"),
        ("y ~ x - (1 | g)", "cannot be read|several parts"),
    ],
)
def test_faults_are_named(formula, message):
    with pytest.raises(sae.InputError, match=message):
        check_formula_is_safe(formula)


def test_what_takes_no_random_term_says_so():
    with pytest.raises(sae.InputError, match=r"random term \(1 \| major_area\), which has no meaning"):
        sae.selection.stepwise("direct ~ n + (1 | major_area)", sae.datasets.milk(), se="se")


def test_combined_levels_stay_apart():
    frame = pd.DataFrame({"a": ["p:q", "p", "p", "p"], "b": ["r", "q:r", 1.0, "1"]})
    assert list(level_names(frame.iloc[:3], ("a", "b"))) == [r"p\:q:r", r"p:q\:r", "p:1"]
